"""Chooses the Huber loss's `delta` from the residuals, and warns of one that never acts.

As in iterated M-estimation (Huber, 1981, section 7.8), a robust fit and the spread of its residuals
take turns. Each turn takes off most of the pull that the outliers had left. The first turns fit
only the intercept, and so do not read X. The later ones choose a mu of their own, so that delta
depends on the data alone, and the models of a path all have the same loss.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dfwlearn.choice.calibration import radius_by_calibration
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.inputs.targets import RealTargets
from dfwlearn.inputs.warn import warn
from dfwlearn.kernels.error_sizes import ErrorSizes, error_sizes
from dfwlearn.kernels.losses.base import NullFit, Visit
from dfwlearn.kernels.losses.huber import Huber
from dfwlearn.kernels.moments import Moments
from dfwlearn.models.linear.route import choose_route
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options

UNCHOSEN = 1e100
"""Stands for "auto" until the rows are read. No error reaches it, so its null fit takes a pass."""

_SPREADS = 1.345  # Huber's choice, which is 95% as efficient as least squares on normal errors
_SETTLED = 0.8  # of the last delta: the efficiency hardly changes over such a step
_MOST_INTERCEPTS = 40  # each gains a digit on 5% of outliers, and a factor of 2 on 20%
_MOST_FITS = 6  # which reach _LEAST if each gains a factor of 3
_TIED = 1e-9  # of the standard deviation: a smaller spread is the error of the intercept
_LEAST = 1e-3  # of the targets' own delta: without noise, a smaller one only slows the solver
_LEAST_FREEDOM = 0.25  # of the residuals: a fit that leaves less hides the noise from them
_OUTLIER = 8  # spreads, which neither normal nor mildly uneven errors reach
_FAR = 10  # times the targets' own size: such a delta was meant for other units

Fit = Callable[[float], tuple[Problem, Iterate]]
"""Fits roughly at a delta, and leaves that problem's chunks bound."""


def _errors(engine: Engine, problem: Problem, at: Iterate, varies: Any = True) -> ErrorSizes:
    assert isinstance(problem.loss, Huber)
    unit = problem.loss.cancelled(problem.null)[1]
    return engine.sum(error_sizes, at.point, unit, np.full(problem.shape[1], varies))


def _without_features(moments: Moments, null: NullFit, visit: Visit) -> tuple[float, bool]:
    """Return the delta of an intercept alone, and whether the targets have a robust spread."""
    varies = moments.variance > 0
    if not varies.any():
        return 1.0, False
    first = delta = _SPREADS * math.sqrt(np.mean(null.centre.scaled(moments.scale)[varies] ** 2))
    for _ in range(_MOST_INTERCEPTS):
        null = Huber(delta).settled(null, moments, visit)
        sizes = visit(partial(error_sizes, at=None, unit=delta, varies=varies), null)
        last, delta = delta, _SPREADS * sizes.spread
        if delta <= _TIED * first:
            break
        if delta > _SETTLED * last:
            return delta, True
    return first, False  # most values are equal, and the others must not all count as outliers


def choose_delta(
    engine: Engine, moments: Moments, null: NullFit, visit: Visit, fit: Fit, varies: Any = True
) -> float:
    """Return the delta for targets with these `moments`; `null` is a guess at their null fit."""
    delta, has_spread = _without_features(moments, null, visit)
    least = _LEAST * delta
    for _ in range(_MOST_FITS * has_spread):
        problem, at = fit(delta)
        d, m = int(np.count_nonzero(problem.design.mean_squares)), problem.shape[1]
        n_values = problem.design.size.observations * m * problem.observed
        freedom = 1 - at.rank * (d + m - at.rank) / n_values
        if problem.is_trivial or freedom < _LEAST_FREEDOM:
            break
        # As in generalised cross-validation, this stands for the residuals of left-out rows.
        spread = _errors(engine, problem, at, varies).spread / freedom
        last, delta = delta, min(max(_SPREADS * spread, least), delta)
        if delta > _SETTLED * last:
            break
    return delta


def with_chosen_delta(
    engine: Engine, summary: DataSummary, representation: str, max_rank: int | None
) -> DataSummary:
    """Return a summary with the delta of its own training rows. No chunks are left bound to it."""
    targets, moments, problem = summary.targets, summary.of_targets, summary.problem
    assert isinstance(targets, RealTargets)
    guess = Huber(UNCHOSEN).null_fit(moments, problem.design.has_intercept, targets.standardize)
    visit = summary.visitor(engine)

    def at_delta(delta: float) -> DataSummary:
        loss = Huber(delta).masked(problem.loss.is_masked)
        null = loss.settled(guess, moments, visit)
        return replace(
            summary,
            problem=replace(problem, loss=loss, null=null),
            targets=targets.with_loss(loss),
            encoding=replace(summary.encoding, loss=loss, null=null),
        )

    def fit(delta: float) -> tuple[Problem, Iterate]:
        own, options = at_delta(delta), Options.for_pilot(max_rank)
        if own.problem.is_trivial:
            return own.problem, own.problem.zero
        own.bind_chunks(engine)
        route = choose_route(own.problem, engine, options, representation)
        solver = LinearSolver(engine, own.problem, options, route)
        return own.problem, radius_by_calibration(solver, History(engine))[1]

    return at_delta(choose_delta(engine, moments, guess, visit, fit, moments.variance > 0))


def warn_of_idle_delta(engine: Engine, problem: Problem, at: Iterate, varies: Any = True) -> None:
    """Warn if no residual reaches delta, although some are outliers or all are far below it."""
    if type(problem.loss) is not Huber or problem.is_trivial:
        return
    delta, sizes = problem.loss.parameter, _errors(engine, problem, at, varies)
    has_outliers = sizes.largest > _OUTLIER * sizes.spread
    if sizes.largest < delta and (has_outliers or delta > _FAR * sizes.unit):
        warn(
            f"delta={delta:g} never acts, so this fit is least squares and resists no outlier: a "
            f"typical residual is {sizes.spread:.2g}, and the largest {sizes.largest:.2g}. Set "
            "delta='auto', or a number near the typical residual."
        )
