"""The criteria behind ``mu="auto"`` for linear models; docs/choosing-mu.md gives an overview."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.base.trace_norm import Estimate, TraceNormSolver
from dfwlearn.kernels.losses import is_infinite
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.kernels.passes import left_out_loss
from dfwlearn.models.linear.gcv import radius_by_gcv
from dfwlearn.objectives.base import FLAT, Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import NormalEquationsObjective

_FIRST_LOGITS = 1.4  # by which each direction may move the scores at the first radius
_FIRST_SHARE = 0.5  # of the targets' spread, which the first radius could explain
_CONTESTED = 0.08  # p (1 - p) of a typical row that a classifier is not sure of
_FIXED_POINT_STEPS = 30  # the leverage settles to a few digits in ten
_SATURATED = 0.9  # of the weights, as degrees of freedom
_SEPARATED = 3e-3  # of the empty model's loss: a larger radius only sharpens certainties


def left_out_estimate(objective: Objective, point: Linearization) -> Estimate:
    """Estimate the leave-one-out loss, giving every row the leverage of a typical one.

    Leaving a row out moves its scores by its residual times ``x^T H^-1 x``. Under the Kronecker
    model of the Hessian H, direction j of W is a ridge regression on the features with the
    penalty ``multiplier / s_j``, and each output's loadings are one on the shared features.

    H should not include the row itself. Without it, and with the other rows as free to move, the
    curvature is lower by the factor ``1 + h k`` for a row's own curvature h and its leverage k.
    That is solved as a fixed point; for least squares it is generalised cross-validation.
    """
    problem, at = objective.problem, point.at
    features, outputs, loss = objective.features(point), point.outputs, problem.loss
    unit = problem.weight / problem.observations  # the weight of the row that is left out
    penalties = max(point.multiplier, TINY) / at.s
    along_V = np.diag(outputs.gram(at.V))
    along_U = np.diag(features.gram(at.U))
    by_output = outputs.basis**2 @ outputs.values if outputs.is_whole else outputs.values
    by_output = by_output + FLAT * by_output.max()
    outside_V = np.maximum(1 - (at.V**2).sum(axis=1), 0)
    by_intercept = problem.has_intercept / by_output

    def leverages(lowering: float) -> tuple[Array, Array]:
        e = features.values[:, None]
        in_V = (e / (e * along_V / lowering + penalties + TINY)).sum(axis=0)
        own = along_U / (np.outer(by_output, along_U) / lowering + penalties + TINY)
        return unit * in_V, unit * own.sum(axis=1) * outside_V

    def mean_leverage(lowering: float) -> float:
        in_V, own = leverages(lowering)
        return float(by_output @ (at.V**2 @ in_V + own) / by_output.sum())

    m = problem.shape[1]
    freedom = mean_leverage(1.0) * by_output.sum() / unit
    is_saturated = freedom > _SATURATED * problem.n_varying * (m - loss.is_shift_invariant)
    is_saturated |= not loss.is_quadratic and point.loss < _SEPARATED * problem.loss_at_zero
    # A contested row of a softmax moves two scores, in opposite directions.
    curvature = (
        1.0 if loss.is_quadratic else _CONTESTED * (2 * m / (m - 1) if loss.is_coupled else 1)
    )
    lowering = 1.0
    if loss.is_quadratic and features.is_whole:  # the rows' own spectrum holds each row exactly
        spare = 1 - mean_leverage(1.0)
        if spare <= 0:
            return Estimate(math.inf, True)
        in_V, own = (part / spare for part in leverages(1.0))
    else:
        for _ in range(_FIXED_POINT_STEPS):
            lowering = 1 + curvature * mean_leverage(lowering)
        in_V, own = leverages(lowering)
    error = objective.rows.sum(left_out_loss, at.point, at.V, in_V, own + unit * by_intercept)
    return Estimate(error, is_saturated)


def for_logits(solver: TraceNormSolver) -> tuple[float, Iterate]:
    """Return the radius with the least estimated leave-one-out loss, and a rough fit near it."""
    problem = solver.problem
    m = int(np.count_nonzero(~is_infinite(problem.intercept))) - problem.loss.is_shift_invariant
    first = _FIRST_LOGITS * math.sqrt(max(1, min(problem.n_varying, m))) / problem.typical_spread
    return solver.walk(left_out_estimate, first)


def for_least_squares(solver: TraceNormSolver) -> tuple[float, Iterate]:
    """Return the radius that generalised cross-validation picks, and a rough fit near it."""
    problem = solver.problem
    if not (problem.loss_at_zero > 0 and problem.n_varying):
        return 1.0, problem.zero
    objective = solver.as_pilot().objective
    if isinstance(objective, NormalEquationsObjective):
        return radius_by_gcv(objective)
    spread = math.sqrt(2 * problem.loss_at_zero / (problem.weight * problem.observed))
    return solver.walk(left_out_estimate, _FIRST_SHARE * spread / problem.typical_spread)
