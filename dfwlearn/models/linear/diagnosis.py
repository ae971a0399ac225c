"""Warns of a fitted linear model that neglects its narrow columns or its small targets.

One bound shrinks the weights of a narrow column, or of a small target, far more than the others.
Whether that matters is a score test: the gradient at the solution tells how much loss one step on
those weights alone would take off. With many rows the bound hardly binds, and nothing is left.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dfwlearn.base.parameters import has_automatic_delta
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.inputs.scales import Finding, Table, mostly_narrow, narrow_columns, warn_of
from dfwlearn.inputs.targets import RealTargets
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.losses.base import ErrorLoss
from dfwlearn.kernels.losses.tweedie import Tweedie
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.models.linear.delta import warn_of_idle_delta
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.base import Objective
from dfwlearn.objectives.iterate import Iterate

# Ratios of spreads below which no pass is spent on the test. Embeddings reach about 4 in X.
_COLUMN_RATIO, _TARGET_RATIO = 8, 4
_MOSTLY_ZEROS = 0.05  # of X: columns then differ in spread by how often they occur, as words do
_ILL_CONDITIONED = 1e6  # a ratio whose square leaves the solver 4 digits, which tol asks for
_LOST = 0.02  # of the loss without a model: a change of R^2 that a user would notice
_SIGNIFICANT = 3  # standard deviations of the score statistic of pure noise
_MOST_OUTPUTS = 64  # that are tested, so that a pass costs about what one of the fit does
_PROBE = 1e-3  # of a useful score: a step over which the curvature is constant


class _ScoreTest:
    """Of the weights from the `columns` of a mask to some `picks`, directions of the outputs."""

    def __init__(self, objective: Objective, at: Iterate, columns: Array, picks: Array) -> None:
        self._objective, self._at = objective, at.point
        squares, self._picks = objective.design.mean_squares, picks
        d = len(squares)
        self._gradient = self._gradient_after(np.zeros((d, picks.shape[1])))
        inverses = np.divide(1, squares, out=np.zeros(d), where=columns & (squares > 0))
        self.n_columns = np.count_nonzero(inverses)
        self._step = -inverses[:, None] * self._gradient
        self.terms = -self._step * self._gradient
        """The squared gradient of each weight, over its column's mean square."""

    def _gradient_after(self, step: Array) -> Array:
        P, Q, b = self._at
        moved = Point(np.hstack([P, step]), np.hstack([Q, self._picks]), b)
        return self._objective.evaluate(moved, np.float64)[1][:, P.shape[1] :]

    def signal(self, statistic: Any, n_outputs: int) -> Any:
        """Return the share of a statistic that is not noise, for which each weight adds 1 to it."""
        noise = self.n_columns * n_outputs
        is_significant = statistic > noise + _SIGNIFICANT * math.sqrt(2 * noise)
        return is_significant * (1 - noise / np.maximum(statistic, noise))

    def along_step(self, summary: DataSummary) -> tuple[Array, Array]:
        """Return each output's slope and curvature along the step, from one more pass."""
        loss, design = summary.encoding.loss, self._objective.design
        useful = loss.noise(self._objective.null, design.weight, design.size.observations)[1]
        step = self._step * (_PROBE * useful / math.sqrt(self.terms.sum(axis=0).max()))
        change = self._gradient_after(step) - self._gradient
        return (step * self._gradient).sum(axis=0), (step * change).sum(axis=0)


def _picks(m: int, outputs: Array) -> Array:
    return (np.arange(m)[:, None] == outputs).astype(np.float64)


def _neglected_column(
    summary: DataSummary, solver: LinearSolver, at: Iterate, value: float
) -> Finding | None:
    problem = summary.problem
    ratio = _COLUMN_RATIO ** (2 if problem.design.density < _MOSTLY_ZEROS else 1)
    is_narrow = narrow_columns(summary.moments, ratio)
    if not is_narrow.any():
        return None
    design, null, m = problem.design, problem.null, problem.shape[1]
    table = Table("X", summary.moments, design.names, "standardize")
    if finding := mostly_narrow(table, _ILL_CONDITIONED):
        return finding
    if solver.terms.is_at_cap(at):  # what is lost in other directions is lost to the cap
        picks, share = at.V[:, :_MOST_OUTPUTS], min(_MOST_OUTPUTS / at.rank, 1)
    else:
        picks = _picks(m, np.arange(0, m, math.ceil(m / _MOST_OUTPUTS)))
        share = picks.shape[1] / m
    test = _ScoreTest(solver.objective, at, is_narrow, picks)
    n = design.size.observations
    noise = summary.encoding.loss.noise(null, design.weight, n)[0] * max(value / null.value, _LOST)
    signal = test.signal(test.terms.sum() / design.weight**2 * n / noise, picks.shape[1])
    if not signal:
        return None
    slope, curvature = (each.sum() for each in test.along_step(summary))
    if signal * slope**2 <= 2 * curvature * _LOST * null.scale * share:
        return None
    spreads, worst = np.sqrt(summary.moments.variance), int(test.terms.sum(axis=1).argmax())
    return Finding("X", "standardize", design.names, spreads, worst)


def _neglected_target(summary: DataSummary, solver: LinearSolver, at: Iterate) -> Finding | None:
    problem, moments, loss = summary.problem, summary.of_targets, summary.problem.loss
    if isinstance(loss, Tweedie):
        sizes, measure = moments.mean, "means"
        losses, curvatures = summary.target_losses, sizes ** (2 - loss.parameter)
        is_small = (losses > 0) & (_TARGET_RATIO**2 * curvatures <= curvatures.max())
    elif isinstance(loss, ErrorLoss):
        sizes, measure = np.sqrt(moments.variance), "standard deviations"
        losses, curvatures = summary.target_losses / 2, np.ones(len(sizes))
        is_small = (losses > 0) & narrow_columns(moments, _TARGET_RATIO)
    else:
        return None
    small = np.flatnonzero(is_small)
    if not small.size:
        return None
    small = small[np.argsort(sizes[small])[:_MOST_OUTPUTS]]
    design, losses = problem.design, losses[small]
    test = _ScoreTest(solver.objective, at, design.mean_squares > 0, _picks(len(sizes), small))
    squares = 2 * losses * curvatures[small]  # of the residuals without a model
    statistics = test.terms.sum(axis=0) / design.weight * design.size.observations / squares
    signals = test.signal(statistics, 1)
    if not signals.any():
        return None
    slopes, seconds = test.along_step(summary)
    lost = signals * slopes**2 / np.maximum(2 * seconds * losses, TINY)
    if lost.max() <= _LOST:
        return None
    worst = int(small[lost.argmax()])
    return Finding("y", "standardize_targets", summary.targets.names, sizes, worst, measure)


def diagnose(context: FitContext[Any], summary: DataSummary, solver: LinearSolver) -> None:
    """Give the warnings that the context's last run calls for. Its chunks must still be bound."""
    history, targets = context.history, summary.targets
    if history is None or history.is_stopped or summary.problem.is_trivial:
        return
    at, of_X, of_y = history.iterate, None, None
    if not context.draft.standardize:
        value = history.entry["objective"] - history.penalty.alpha * at.norm
        of_X = _neglected_column(summary, solver, at, value)
    if isinstance(targets, RealTargets):
        if not has_automatic_delta(context.parameters):
            warn_of_idle_delta(solver.engine, summary.problem, at, summary.of_targets.variance > 0)
        if not targets.standardize:
            of_y = _neglected_target(summary, solver, at)
    warn_of(of_X, of_y)
