"""The corrective solver for tall data: an epoch works on a sample, and makes one full pass.

That pass gives the exact gradient, which corrects the next sample's loss, and draws that sample.
Each epoch shrinks the error by a factor that depends on the sample's size and not on the number of
rows. Epochs that fail to do so enlarge the sample, and once that no longer pays the run goes on
with all the rows. The stopping rule and the certificate see only the whole loss.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfwlearn.engine.base import Engine, Kept
from dfwlearn.kernels import importance
from dfwlearn.kernels.losses import Logistic, Softmax
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.objectives.sampled import SampledObjective
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.corrective.schedule import ContinuationSchedule
from dfwlearn.solvers.corrective.solver import CorrectiveRun
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization

# The size of a sample.
_ROWS_PER_WEIGHT = 1.5  # with fewer, an epoch gains less than a factor of 3
_LEAST_RANK = 16  # that is allowed for, since a model starts at rank 0
_LEAST_ROWS = 8192  # on fewer, an evaluation is all overhead
_FREE_SHARE = 1 / 30  # an epoch's evaluations on this share of the rows cost as much as its pass,
_MOST_SURPLUS = 8  # so more rows than needed are taken, up to this factor
_MOST_SHARE = 0.25  # of the rows: a sample needs about twice as many evaluations as they all do
_MOST_TIME = 0.5  # of an evaluation on all the rows, where fewer threads work on the sample

# The work on one sample.
_INNER_EPOCHS = 3  # after these, the error of the sample outweighs that of its solution
_INNER_GAIN = 0.1  # of the gap, which is about what a sample can deliver
_AIM = 0.25  # of the tolerance, so that the last epoch ends well below it
_NEARLY_DONE = 30  # times the target: the next pass may be the last, so it is in double precision

# The leverages.
_PROBES = 16  # random directions, which estimate a squared length to within a third
_RIDGE = 1e-3  # of the mean curvature, so that a feature which one sample missed takes not all

_SHORTEST = 0.1  # of a step that overshot: a steep rise at its end says little of its beginning
_PROGRESS = 0.7  # of the best gap so far; an epoch that leaves more is a miss
_MOST_MISSES = 6  # so that all the rows take over before the schedule would give up
_DELIVERED = 0.5  # of the decrease that a sample promised; with less, it is too small
_ABOVE_NOISE = 10  # times the rounding: a smaller promise cannot be checked


def _sample_size(objective: Objective, rank: int) -> float:
    """Return the rows that determine the curvature of a model of about this rank."""
    problem, engine = objective.problem, objective.rows.engine
    d, m = problem.shape
    weights = min(max(rank, _LEAST_RANK), d, m) * (d + m)
    needed = max(_ROWS_PER_WEIGHT * weights, _LEAST_ROWS)
    free = _FREE_SHARE * problem.n_rows * engine.kept_threads / engine.threads
    larger = min(free, _MOST_SURPLUS * needed)
    return larger if larger > needed and _pays(objective, larger) else needed


def _pays(objective: Objective, size: float) -> bool:
    engine, share = objective.rows.engine, size / objective.problem.n_rows
    time = share * engine.threads / engine.kept_threads
    return share <= _MOST_SHARE and time <= _MOST_TIME and engine.may_keep(share)


def is_tall(objective: Objective, options: Options, start: Iterate) -> bool:
    """Return whether a `SampledRun` can solve this problem, and is likely to be faster."""
    return (
        isinstance(objective, RowObjective)
        and isinstance(objective.problem.loss, Softmax | Logistic)
        and objective.dense_gradient
        and options.batch_size is None
        and _pays(objective, _sample_size(objective, start.rank))
    )


class _InnerRun(CorrectiveRun):
    """The epochs on one sample, which start where the whole loss was linearised."""

    objective: SampledObjective

    def __init__(
        self,
        objective: SampledObjective,
        regularization: Regularization,
        whole: Linearization,
        options: Options,
        outer_schedule: ContinuationSchedule,
    ) -> None:
        super().__init__(
            objective, regularization, whole.at, options, History(objective.rows.engine)
        )
        self._whole, self._outer_schedule = whole, outer_schedule

    def _first_point(self) -> Linearization:
        # At W = 0 every residual is large, and a correction would add more noise than it removes.
        return self.objective.anchor_at(self._whole if self._start.rank else None, self._start)

    def _begin(self) -> None:
        super()._begin()
        self._schedule.learn_from(self._outer_schedule)


class _Improvement(NamedTuple):
    """Where the epochs on a sample ended, and what they learned on the way."""

    at: Iterate
    value: float
    """The objective there, according to the sample."""
    objective: SampledObjective
    schedule: ContinuationSchedule


def _improve(engine: Engine, run: _InnerRun) -> _Improvement:
    """Run a few epochs on the sample that `engine` holds."""
    run.objective.rows = Batches(engine)
    history = run.history
    target = run.options.tol * run.objective.problem.loss_at_zero
    for _ in range(_INNER_EPOCHS):
        run.advance()
        if history.entry["gap"] <= target:  # the next call would try to certify it
            break
    return _Improvement(history.iterate, history.entry["objective"], run.objective, run._schedule)


class SampledRun(CorrectiveRun):
    """Replaces steps 2 to 4 of an epoch with a few epochs on a sample, for as long as that pays."""

    objective: RowObjective
    _sample: Kept | None = None
    _whitener: Array | None = None
    _size = 0.0
    _inner_schedule: ContinuationSchedule | None = None
    _misses = _doublings = 0
    _gap = _best_gap = math.inf

    def _design(self, at: Iterate) -> importance.Design:
        problem, rng = self.objective.problem, self.options.rng
        features = self.objective.known_features
        if self._whitener is None and features is not None and at.rank:
            values = _PROBES * (features.values + _RIDGE * features.values.mean())
            noise = rng.standard_normal((len(values), _PROBES))
            self._whitener = features.synthesise(noise / np.sqrt(values + TINY)[:, None])
        assert problem.totals is not None
        seed = int(rng.randint(2**31 - 1))
        return importance.Design(seed, self._size, problem.weight, problem.totals, self._whitener)

    def _linearize(self, at: Iterate) -> Linearization:
        """Make a full pass, which also draws the next sample unless that no longer pays."""
        objective = self.objective
        self._sample = None
        self._size = _sample_size(objective, at.rank) * 2 ** max(self._doublings, self._misses // 2)
        if self._misses >= _MOST_MISSES or not _pays(objective, self._size):
            return objective.linearize(at)
        target = self.options.tol * objective.problem.loss_at_zero
        may_be_last = self.options.is_certified and self._gap < _NEARLY_DONE * target
        dtype = np.float64 if may_be_last else objective.dtype
        arguments = at.point, objective.couples_outputs, dtype, self._design(at)
        sums, self._sample = objective.rows.engine.sum_and_keep(
            importance.linearize_and_draw, importance.pool, *arguments
        )
        return replace(objective.linearization_of(at, sums), dtype=dtype)

    def _inner_run(self, point: Linearization) -> _InnerRun:
        objective, options = self.objective, self.options
        problem = replace(objective.problem, n_rows=int(self._size))
        inner = SampledObjective(problem, objective.rows, True, objective.dense_hessian)
        inner.dtype = point.dtype
        inner.learn_from(objective)
        tol = max(_INNER_GAIN * min(self._gap / problem.loss_at_zero, 1), _AIM * options.tol)
        epochs_before = options.epochs_before + len(self.history)
        options = replace(options, tol=tol, max_iter=_INNER_EPOCHS + 1, epochs_before=epochs_before)
        return _InnerRun(inner, self._regularization, point, options, self._schedule)

    def _step(self, point: Linearization, proposal: Proposal) -> tuple[Linearization, bool]:
        if self._sample is None:
            return super()._step(point, proposal)
        objective, regularization, norm = self.objective, self._regularization, point.at.norm
        self._gap = regularization.gap(False, point.loss, point.inner, norm, proposal.atom.sigma)
        self._misses += self._gap > _PROGRESS * self._best_gap
        self._best_gap = min(self._best_gap, self._gap)

        improved = self._sample.run(_improve, self._inner_run(point))
        objective.learn_from(improved.objective)
        self._inner_schedule = improved.schedule
        new = self._linearize(improved.at)
        if point.at.rank:  # the first sample is not corrected, so it promises nothing
            self._check_promise(point, improved.value, new)
        return self._shortened(point, new), True

    def _epoch(self) -> None:
        self._inner_schedule = None
        super()._epoch()
        if self._inner_schedule is not None:
            # Slow progress of the whole loss is the sample's fault, not that of short runs.
            self._schedule.learn_from(self._inner_schedule)

    def _check_promise(self, old: Linearization, promised_value: float, new: Linearization) -> None:
        """Enlarge the samples if this one misled, as a trust region would shrink."""
        before = self._regularization.objective(old.loss, old.at.norm)
        promised = before - promised_value
        delivered = before - self._regularization.objective(new.loss, new.at.norm)
        if promised > _ABOVE_NOISE * self.objective.rounding(old.at):
            self._doublings += (delivered < _DELIVERED * promised) + (delivered < 0)

    def _shortened(self, old: Linearization, new: Linearization) -> Linearization:
        """Return `new` if it is lower than `old`; or else a lower point between them, or `old`."""
        value_of, alpha = self._regularization.objective, self._regularization.alpha
        for is_last in (False, False, True):
            rise = value_of(new.loss, new.at.norm) - value_of(old.loss, old.at.norm)
            if rise <= self.objective.rounding(old.at):
                return new
            slope = old.slope_toward(new.at) + alpha * (new.at.norm - old.at.norm)
            if is_last or not slope < 0:
                break
            share = max(-slope / (2 * (rise - slope)), _SHORTEST)  # the minimum of the parabola
            new = self._linearize(old.at.toward(new.at, share))
        return old
