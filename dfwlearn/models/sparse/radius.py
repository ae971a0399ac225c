"""The criterion behind ``mu="auto"`` for the Lasso and sparse logistic regression."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dfwlearn.choice.walk import Stop, walk_to_best_radius
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.kernels.sample_size import repeats_of
from dfwlearn.models.sparse.column_run import ColumnRun, Weights
from dfwlearn.models.sparse.losses import VectorLoss
from dfwlearn.solvers.history import History, Trial
from dfwlearn.solvers.newton import bracketed_newton, geometric_mean
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.penalty import INSIDE

_ROUGH_GAP = 0.03  # of the loss, at which the atoms in use have all but settled
_MOST_EPOCHS = 10  # at one radius, from the solution at the last
_LEVERAGE_RANGE = 1e12  # above its first-order value; beyond it, the rows are interpolated
_LEVERAGE_TOLERANCE = 1e-9
_EXACT = 1e-8  # of the empty model's loss, far below any tolerance that a fit is likely to be given
_TIGHT = 1e-14  # a tolerance that is far below that again
_SHORT_STEP = 0.99  # of Newton's, so that the bound still binds
_MOST_STEPS = 30  # of Newton's; each piece of the path takes one or two
_CLEAR_RISE = 1.1  # of the folds' least loss; a few heavy rows can make it rise by a few percent
_PROBE_FACTOR, _MOST_PROBES = 3, 5  # about two steps of the walk each, and two decades in all


def _left_out_loss(run: ColumnRun, repeats: Array) -> float:
    """Estimate the leave-one-out loss, giving every row the same leverage k.

    Each row stands for its `repeats`, which share its weight. Leaving one out moves its score by k
    times its slope. One with curvature h accounts for ``h k / (1 + h k)`` degrees of freedom, and k
    makes those add up to the model's. For least squares this is generalised cross-validation.
    """
    r, h = (np.divide(x, repeats, out=np.zeros_like(x), where=repeats > 0) for x in (run.r, run.h))
    freedom = run.degrees_of_freedom() + run.loss.has_intercept
    if freedom >= repeats @ (h > 0):
        return math.inf
    if not freedom:
        return run.value

    def surplus(k: float) -> tuple[float, float]:
        damped = h / (1 + h * k)
        return k * float(repeats @ damped) - freedom, float(repeats @ (damped / (1 + h * k)))

    least = freedom / (repeats @ h)
    leverage = bracketed_newton(
        surplus,
        least,
        (least, _LEVERAGE_RANGE * least),
        lambda left, _: abs(left) < _LEVERAGE_TOLERANCE * freedom,
        middle=geometric_mean,
    )
    return run.loss.derivatives(run.z + run.b + leverage * r)[0]


def _least_exact_radius(run: ColumnRun) -> tuple[float, list[Weights]]:
    """Raise the radius of a Lasso until it all but fits the rows exactly.

    Beyond that radius many models do, and the sparsest of them is the one to have. The norm of the
    residual is convex in the radius, so Newton's method finds its root from below (van den Berg
    and Friedlander, 2008).
    """
    run.look()
    for _ in range(_MOST_STEPS):
        for _ in range(_MOST_EPOCHS):
            if run.gap > run.target:
                run.correct()
        if run.value <= _EXACT * run.scale or run.norm < INSIDE * run.radius:
            break
        run.resize(run.radius + _SHORT_STEP * 2 * run.value / max(run.offer.scores[0], TINY))
        run.look()
    return run.radius, [run.model()]


def _past_false_minima(
    visit: Callable[[float, None], Stop[list[Weights]]], first: float
) -> tuple[float, Stop[list[Weights]]]:
    """Return the best of a few widely spaced radii, from which to walk.

    A small radius is spent on the heaviest rows, so the test loss can rise before the many light
    rows have a say, and only then fall. A walk would end at that first rise.
    """
    stops: dict[float, Stop[list[Weights]]] = {}
    for radius in (first * _PROBE_FACTOR**step for step in range(_MOST_PROBES)):
        stop = stops[radius] = visit(radius, None)
        if stop.is_last:
            return radius, stop
        if stop.is_inactive or stop.error > _CLEAR_RISE * min(s.error for s in stops.values()):
            break
    return min(stops.items(), key=lambda item: item[1].error)


def choose_radius(
    make_runs: Callable[[Options, float], list[ColumnRun]],
    folds: Sequence[tuple[Callable[[Options, float], ColumnRun], VectorLoss]],
    mean_squares: Array,
    wanted_spread: float,
    sample_weight: Array,
    history: History,
) -> tuple[float, list[Weights]]:
    """Return the radius with the least loss on left-out rows, and rough models near it.

    Each of the `folds` has what makes its run, and its test loss. Without any, that is estimated.
    """
    varying = mean_squares[mean_squares > 0]
    typical = math.exp(0.5 * np.log(varying).mean()) if varying.size else 1.0
    first = (wanted_spread or 1.0) / typical  # one typical feature could explain it all
    options = Options.for_pilot()
    runs = make_runs(options, first)
    tested = [(make_run(options, first), test) for make_run, test in folds]
    every_run = [*runs, *(run for run, _ in tested)]
    repeats = repeats_of(sample_weight)

    inexact: list[float] = []  # radii at which a Lasso leaves a residual
    exact: list[float] = []

    def visit(radius: float, _: object) -> Stop[list[Weights]]:
        for run in every_run:
            if run.norm >= INSIDE * min(run.radius, radius) or not run.norm:
                run.resize(radius)
                run.look()
            for _ in range(_MOST_EPOCHS):
                if run.gap <= max(_ROUGH_GAP * run.value, run.target):
                    break
                run.correct()
        if tested:
            error = sum(test.derivatives(run.z + run.b)[0] for run, test in tested)
        else:
            error = sum(_left_out_loss(run, repeats) for run in runs)
        is_inactive = all(run.norm < INSIDE * radius for run in runs)
        if runs[0].loss.form.is_quadratic:
            (exact if runs[0].value <= runs[0].target else inexact).append(radius)
        models, loss = [run.model() for run in runs], sum(run.value for run in runs)
        size, gap = sum(run.size for run in runs), sum(run.gap for run in runs)
        is_last = history.record_trial(Trial(models, radius, size, loss, gap, bound=loss))
        return Stop(error, is_inactive, models, is_last)

    if tested:
        first, stop = _past_false_minima(visit, first)
        if stop.is_last:
            return first, stop.solution
    radius, models = walk_to_best_radius(visit, first)
    if exact and inexact and radius > max(inexact) and not history.is_stopped:
        return _least_exact_radius(make_runs(replace(options, tol=_TIGHT), max(inexact))[0])
    return radius, models
