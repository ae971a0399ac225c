"""The corrective solver for tall data: an epoch works on a sample, and makes one full pass.

That pass gives the exact gradient, which corrects the next sample's loss, and draws that sample.
Each epoch shrinks the error by a factor that depends on the sample's size and not on the number of
rows. Epochs that fail to do so enlarge the sample, and once that no longer pays the run goes on
with all the rows. The oracle, the stopping rule and the certificate see only the whole loss.
"""

from __future__ import annotations

import math
from dataclasses import replace

from dfwlearn.engine.base import Engine, Kept
from dfwlearn.kernels import importance
from dfwlearn.kernels.losses import Logistic, Softmax
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.objectives.sampled import SampledObjective
from dfwlearn.solvers.corrective.correction import Correction
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.corrective.schedule import Plan
from dfwlearn.solvers.corrective.solver import CorrectiveRun
from dfwlearn.solvers.lbfgs import backtrack
from dfwlearn.solvers.options import Options

_ROWS_PER_WEIGHT = 1.5  # with fewer, an epoch gains less than a factor of 3
_LEAST_ROWS = 8192  # on fewer, an evaluation is all overhead
_FREE_SHARE = 1 / 30  # an epoch's evaluations on this share of the rows cost as much as its pass
_MOST_SHARE = 0.25  # of the rows: a sample needs about twice as many evaluations as they all do


def _sample_size(objective: Objective, rank: int) -> float:
    """Return the rows that determine the curvature of a model that may double this rank."""
    problem, engine = objective.problem, objective.rows.engine
    d, m = problem.shape
    needed = max(_ROWS_PER_WEIGHT * min(max(2 * rank, 16), d, m) * (d + m), _LEAST_ROWS)
    free = _FREE_SHARE * problem.n_rows * engine.kept_threads / engine.threads
    larger = math.sqrt(needed * free)  # more rows gain more, but ever less so
    return larger if larger > needed and _pays(objective, larger) else needed


def _pays(objective: Objective, size: float) -> bool:
    engine, share = objective.rows.engine, size / objective.problem.n_rows
    time = share * engine.threads / engine.kept_threads  # fewer threads may work on the sample
    return max(share, time / 2) <= _MOST_SHARE and engine.may_keep(share)


def is_tall(objective: Objective, options: Options, start: Iterate) -> bool:
    """Return whether a `SampledRun` can solve this problem, and is likely to be faster."""
    return (
        isinstance(objective, RowObjective)
        and isinstance(objective.problem.loss, Softmax | Logistic)
        and objective.dense_gradient
        and options.batch_size is None
        and _pays(objective, _sample_size(objective, start.rank))
    )


def _improve(
    engine: Engine,
    sample: SampledObjective,
    correction: Correction,
    whole: Linearization,
    proposal: Proposal,
    plan: Plan,
) -> tuple[Iterate | None, SampledObjective, Correction]:
    """Run a correction on the sample that `engine` holds; return it with what it has changed."""
    sample.rows = Batches(engine)
    return correction.improve(sample, sample.anchor_at(whole), proposal, plan), sample, correction


class SampledRun(CorrectiveRun):
    """Runs each epoch's correction on a sample, for as long as that pays."""

    objective: RowObjective
    _sample: Kept | None = None
    _size = 0.0

    def _linearize(self, at: Iterate) -> Linearization:
        """Make a full pass, which also draws the next sample unless that no longer pays."""
        objective = self.objective
        self._sample = None
        self._size = _sample_size(objective, at.rank) * 2**self.correction.doublings
        if not _pays(objective, self._size):
            return objective.linearize(at)
        design = objective.sampling_design(at, self._size, self.options.rng)
        arguments = at.point, objective.couples_outputs, objective.dtype, design
        sums, self._sample = objective.rows.engine.sum_and_keep(
            importance.linearize_and_draw, importance.pool, *arguments
        )
        return objective.linearization_of(at, sums)

    def _sampled_objective(self) -> SampledObjective:
        whole = self.objective
        problem = replace(whole.problem, n_rows=int(self._size))
        sample = SampledObjective(problem, whole.rows, True, whole.dense_hessian)
        sample.dtype = whole.dtype
        sample.learn_from(whole)
        return sample

    def _step(self, point: Linearization, plan: Plan) -> tuple[Linearization, bool]:
        if self._sample is None:
            return super()._step(point, plan)
        objective, value_of = self.objective, plan.eased.objective
        arguments = self._sampled_objective(), self.correction, point, self._proposal, plan
        refined, sample, self.correction = self._sample.run(_improve, *arguments)
        objective.learn_from(sample)
        if refined is None:
            self.correction.doublings += 1
            return self._linearize(point.at), True

        # Enlarge the samples if this one misled, as a trust region would shrink.
        new, noise = self._linearize(refined), objective.rounding(point.at)
        before = value_of(point.loss, point.at.norm)
        promised = before - value_of(sample.last_loss, refined.norm)
        delivered = before - value_of(new.loss, refined.norm)
        if promised > noise and point.at.rank:
            self.correction.doublings += (delivered < promised / 2) + (delivered < 0)
        return self._shortened(point, new), True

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
            new = self._linearize(old.at.toward(new.at, backtrack(slope, rise)))
        return old
