"""The corrective solver for tall data: an epoch works on a sample, and makes one full pass.

That pass gives the exact gradient, which corrects the next sample's loss, and draws that sample.
Each epoch shrinks the error by a factor that depends on the sample's size and not on the number of
rows. Epochs that fail to do so enlarge the sample, and once that no longer pays the run goes on
with all the rows. The stopping rule and the certificate see only the whole loss.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.base import Kept
from dfwlearn.kernels import importance
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.objectives.sampled import SampledObjective, sample_pays, sample_size
from dfwlearn.solvers.corrective.choice import PenaltySearch
from dfwlearn.solvers.corrective.on_sample import RunOnSample
from dfwlearn.solvers.corrective.solver import CorrectiveRun
from dfwlearn.solvers.history import Outcome
from dfwlearn.solvers.lbfgs import backtrack
from dfwlearn.solvers.options import Options

_INTERCEPT_SHARE = 0.1  # of tol squared, which moves a probability by about a third of a percent


def is_tall(objective: Objective, options: Options, start: Iterate) -> bool:
    """Return whether a `SampledRun` can solve this problem, and is likely to be faster."""
    problem, engine = objective.problem, objective.rows.engine
    return (
        isinstance(objective, RowObjective)
        and objective.dense_gradient
        and options.batch_size is None
        and sample_pays(problem, engine, sample_size(problem, engine, start.rank))
    )


class SampledRun(CorrectiveRun):
    """Leaves each epoch's work to a `RunOnSample`, for as long as that pays."""

    objective: RowObjective
    _sample: Kept | None = None
    _size = 0.0
    _ahead: Iterate | None = None

    @property
    def iterate(self) -> Iterate:
        return self._ahead or super().iterate

    def _linearize(self, at: Iterate, dtype: DTypeLike, may_be_last: bool = False) -> Linearization:
        """Make a full pass, which also draws the next sample unless that no longer pays.

        One that `may_be_last` is made in double precision, which saves the certificate a pass.
        """
        objective = self.objective
        problem, engine = objective.problem, objective.rows.engine
        finer = np.float64 if may_be_last else dtype
        self._sample = None
        self._size = sample_size(problem, engine, at.rank) * self.correction.in_rows.growth
        if not sample_pays(problem, engine, self._size):
            return objective.linearize(at, dtype)
        plan = objective.sampling_plan(at, self._size, self.options.rng)
        arguments = at.point, objective.couples_outputs, finer, plan
        sums, self._sample = engine.sum_and_keep(
            importance.linearize_and_draw, importance.pool, *arguments
        )
        return replace(objective.linearization_of(at, sums, finer), dtype=dtype)

    def _move_penalty(self, search: PenaltySearch) -> Outcome | None:
        if search.radius is not None:
            return Outcome.CONVERGED
        return super()._move_penalty(search) if self._sample is None else None

    def _judge(self) -> Outcome | None:
        # The estimated gap leaves the intercept out. A sample's error in it can move a score, and
        # without a certificate nothing would remove it. A gain is second-order, as a gap is not.
        objective, point = self.objective, self._point
        if not (self.options.is_certified or self._is_last or self._schedule.is_stuck):
            gain = point.grad_b @ objective.intercept_step(point.outputs, point.grad_b)
            if gain > _INTERCEPT_SHARE * self.options.tol * self._schedule.target:
                return None
        return super()._judge()

    def _step(self, point: Linearization) -> tuple[Linearization, bool]:
        if self._sample is None:
            return super()._step(point)
        objective = self.objective
        sample = SampledObjective.of(objective, self._size)
        run = RunOnSample(sample, self.penalty, self.options, self.correction, self.search)
        is_first = not (self._epochs or point.at.rank)
        run = self._sample.run(run.improve, point, self._proposal, is_first)
        objective.learn_from(run.objective)
        self.correction, self.search = run.correction, run.search
        trust = self.correction.in_rows
        trust.draws += 1
        if self.search is not None:
            self._schedule.restart()
            if self.search.radius is not None:  # the first pass of the next run will check it
                self._ahead = run.iterate
                return point, True
            self.penalty = run.penalty

        value_of, noise = self.penalty.objective, objective.rounding(point)
        new = self._linearize(run.iterate, point.dtype, run.is_final and self.options.is_certified)
        before = value_of(point.loss, point.at.norm)
        if not is_first:
            trust.judge(before - run.value, before - value_of(new.loss, new.at.norm), noise)
        trust.doublings += not run.has_moved
        return self._shortened(point, new), True

    def _shortened(self, old: Linearization, new: Linearization) -> Linearization:
        """Return `new` if it is lower than `old`; or else a lower point between them, or `old`."""
        value_of, alpha = self.penalty.objective, self.penalty.alpha
        for is_last in (False, False, True):
            rise = value_of(new.loss, new.at.norm) - value_of(old.loss, old.at.norm)
            if rise <= self.objective.rounding(old):
                return new
            slope = old.slope_toward(new.at) + alpha * (new.at.norm - old.at.norm)
            if is_last or not slope < 0:
                break
            between = old.at.toward(new.at, backtrack(slope, rise))
            new = self._linearize(between.leading(self.penalty.max_rank), old.dtype)
        return old
