"""The choice of mu at which a linear model's predictions for left-out rows are calibrated."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from dfwlearn.choice.doubts import Doubt, Estimate, doubt_of_model
from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.kernels.losses.base import ScoreLoss
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.hessian import FLAT, HessianFactor
from dfwlearn.objectives.problem import Problem
from dfwlearn.oracles.operator import Dense
from dfwlearn.solvers.corrective.choice import PenaltySearch
from dfwlearn.solvers.history import History
from dfwlearn.solvers.penalty import Terms

_OUTSIZED = 10  # times the median square: a larger column is fitted at any penalty that matters
_CLEAR = 3  # standard deviations, by which an overlooked gain must exceed what noise would give
_MUCH = 0.1  # of what the model has gained so far
_FIXED_POINT_STEPS = 15  # the leverage settles to a few digits in ten


def _loss(problem: Problem) -> ScoreLoss:
    assert isinstance(problem.loss, ScoreLoss)
    return problem.loss


def optimism(objective: Objective, point: Linearization, alpha: float) -> float:
    """Return the slope that leaving rows out adds along the scores, over the penalty's pull.

    It is 1 where predictions for left-out rows are calibrated, and more where they are too bold.

    Leaving a row out moves its scores by its residual times ``x^T H^-1 x``, and every row is given
    the leverage of a typical one. Under the Kronecker model of the Hessian H, direction j of W is
    a ridge regression on the features with the penalty ``alpha / s_j``, and each output's
    loadings are one on the shared features.

    H should not include the row itself. Without it, and with the other rows as free to move, the
    curvature is lower by the factor ``1 + h k`` for a row's own curvature h and its leverage k.
    That is solved as a fixed point; for least squares it is generalised cross-validation.
    """
    problem, at = objective.problem, point.at
    features, outputs, loss = objective.features(point), point.outputs, _loss(problem)
    unit = (
        problem.design.weight / problem.design.size.observations
    )  # the mean weight of a row that is left out
    penalties = alpha / at.s + TINY
    along_V, along_U = outputs.along(at.V), features.along(at.U)
    by_output = outputs.diagonal
    by_output = by_output + FLAT * by_output.max()
    outside_V = np.maximum(1 - (at.V**2).sum(axis=1), 0)
    in_features, in_loadings = np.outer(features.values, along_V), np.outer(by_output, along_U)

    def leverages(lowering: float) -> tuple[Array, Array]:
        in_V = features.values @ (1 / (in_features / lowering + penalties))
        own = 1 / (in_loadings / lowering + penalties) @ along_U
        return unit * in_V, unit * own * outside_V

    def mean_leverage(lowering: float) -> float:
        in_V, own = leverages(lowering)
        return float(by_output @ (at.V**2 @ in_V + own) / by_output.sum())

    if loss.is_quadratic and features.is_whole:  # the rows' own spectrum holds each row exactly
        spare = 1 - mean_leverage(1.0)
        if spare <= 0:
            return math.inf
        in_V, own = (part / spare for part in leverages(1.0))
    else:
        curvature, lowering = loss.row_curvature(problem.null, by_output), 1.0
        for _ in range(_FIXED_POINT_STEPS):
            lowering, before = 1 + curvature * mean_leverage(lowering), lowering
            if lowering < 1.001 * before:
                break
        in_V, own = leverages(lowering)
    slope = objective.left_out_slope(point, in_V, own)
    return (slope - point.inner) / (alpha * at.norm)


def overlooked(terms: Terms, objective: Objective, point: Linearization, is_proven: bool) -> float:
    """Return the penalty that would reach a signal in directions too faint for this one, or inf.

    Calibration says nothing of those. Under the Kronecker model, a ridge step from here has a
    known gain, and Stein's formula takes off what it would gain from noise alone. Until such a
    signal `is_proven`, the rest must be large, and beyond chance even if all the outputs are alike.
    """
    problem, outputs = objective.problem, point.outputs
    if not isinstance(point.G, Dense):
        return math.inf
    features, G = objective.features(point), point.G.matrix
    G = G - np.outer(point.pivot, point.grad_b)
    if terms.is_at_cap(point.at):  # no penalty would reach other directions of the outputs
        G, outputs = G @ point.at.V, HessianFactor.of(outputs.gram(point.at.V))
    is_curved = features.values > FLAT * features.values.max()
    e, h = features.values[is_curved], outputs.values + FLAT * outputs.values.max()
    slopes = outputs.analyse(features.analyse(G)[is_curved].T)
    decrements = (1 / h) @ slopes**2 / e
    dispersion = _loss(problem).dispersion(problem.null, point.loss, point.outputs.values)
    by_noise = dispersion * problem.design.weight / problem.design.size.observations * len(h)

    ridges = np.geomspace(e.min(), e.max(), 30)
    fitted = e / (e + ridges[:, None])
    now = point.multiplier * point.at.rank / (h.mean() * point.at.norm) if point.at.rank else np.inf
    freedom = fitted @ (1 - e / (e + now))
    gains = fitted * (1 - fitted / 2) @ decrements - by_noise * freedom
    best = gains.argmax()
    by_chance = _CLEAR * by_noise * math.sqrt(freedom[best] / 2)
    if gains[best] <= (
        0 if is_proven else max(by_chance, _MUCH * (problem.null.value - point.loss))
    ):
        return math.inf
    step = slopes / np.outer(h, e + ridges[best])
    return float(ridges[best] * h @ (step**2).sum(axis=1) / np.linalg.norm(step, "nuc"))


def _search(problem: Problem, terms: Terms) -> PenaltySearch:
    """Return a search that knows the gradient's spectral norm if the targets were all noise."""
    design, loss, spread = problem.design, _loss(problem), problem.design.typical_spread
    variance, score = loss.noise(problem.null, design.weight, design.size.observations)
    squares = np.minimum(design.mean_squares, _OUTSIZED * spread**2)
    sides = math.sqrt(squares.sum()) + math.sqrt(problem.shape[1]) * spread
    noise = sides * math.sqrt(variance * design.weight * (design.weight / design.size.observations))
    lower = partial(overlooked, terms)
    return PenaltySearch(optimism, lower, noise, score / spread, loss.is_quadratic)


def radius_by_calibration(solver: TraceNormSolver, history: History) -> Estimate:
    """Return the radius at which left-out predictions are calibrated."""
    search, pilot = solver.choose(_search(solver.problem, solver.terms), history)
    doubt = Doubt.UNSETTLED if search.has_run_out else None
    doubt = doubt or doubt_of_model(solver.problem, search.explained)
    return Estimate(search.radius or pilot.norm, pilot, doubt)
