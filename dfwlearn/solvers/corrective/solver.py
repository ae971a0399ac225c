"""Corrective block Frank-Wolfe, the default solver. docs/mathematics.md describes its steps."""

from __future__ import annotations

import math
from dataclasses import replace

from numpy.typing import DTypeLike

from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.certificate import certify, conclude
from dfwlearn.solvers.corrective.block_step import BlockStep
from dfwlearn.solvers.corrective.choice import PenaltySearch
from dfwlearn.solvers.corrective.correction import Correction
from dfwlearn.solvers.corrective.propose import DirectionSearch, Proposal
from dfwlearn.solvers.corrective.safeguard import Safeguard
from dfwlearn.solvers.corrective.schedule import GOAL, Schedule
from dfwlearn.solvers.history import History, Outcome, Trial
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.penalty import Penalty

_WORSE_THAN_ZERO = 1.5  # times the loss at W = 0; a batch's estimate of that can exceed 1


class CorrectiveRun:
    """The state between two epochs. It can be pickled, and so go on where the rows are.

    With a `search`, the penalty moves after each epoch, and the run ends once that has a radius.
    """

    def __init__(
        self,
        objective: Objective,
        penalty: Penalty,
        start: Iterate,
        options: Options,
        history: History,
        correction: Correction,
        search: PenaltySearch | None = None,
    ) -> None:
        self.objective, self.options, self.history = objective, options, history
        self.correction, self.search = correction, search
        self.value = self.gap = math.inf
        """The objective and the estimated gap after the last epoch."""
        self._epochs, self._value_before_swap = 0, math.inf
        self.penalty, self._start = penalty, start
        self._directions = DirectionSearch(objective, options, penalty.domain, penalty.max_rank)
        self._safeguard = Safeguard(objective)
        self._has_begun = False

    @property
    def iterate(self) -> Iterate:
        """The best model so far."""
        return self._point.at

    @property
    def _is_last(self) -> bool:
        return self.history.is_stopped or len(self.history) >= self.options.max_iter

    def _linearize(self, at: Iterate, dtype: DTypeLike) -> Linearization:
        return self.objective.linearize(at, dtype)

    def _propose(self, point: Linearization, epochs_ahead: int, previous: Array) -> None:
        """Move to `point`, and find new directions there by block power iterations."""
        self._point = point
        self._proposal = self._directions.propose(point, self._epochs + epochs_ahead, previous)

    def _begin(self) -> None:
        objective, options, problem = self.objective, self.options, self.objective.problem
        objective.rows.resample(options.batch(1), options.rng)
        point = self._linearize(self._start, objective.fastest_dtype)
        # A model of other data can saturate the loss, where there is no curvature to go by.
        if not point.loss <= _WORSE_THAN_ZERO * problem.null.value:
            point = self._linearize(problem.zero, point.dtype)
        self._schedule = Schedule(objective, options.tol, point)
        self._propose(point, 1, self._start.V[:, :0])
        self._has_begun = True

    def _step(self, point: Linearization) -> tuple[Linearization, bool]:
        """Return the next point, and whether the correction led to it."""
        is_rough = self.search is not None and self.search.radius is None
        plan = self._schedule.plan(self.penalty, self._proposal.atom.sigma, is_rough)
        refined = self.correction.improve(self.objective, point, self._proposal, plan)
        corrected = point if refined is None else self._linearize(refined, point.dtype)
        chosen, is_corrected = self._safeguard.choose(
            point, corrected, self._proposal, self.penalty
        )
        self.correction.in_lists.is_proven &= is_corrected  # its last steps may have misled
        return chosen, is_corrected

    def _gap(self, point: Linearization, proposal: Proposal) -> float:
        """Return the estimate of the gap that the directions found at `point` give."""
        loss = self.objective.loss
        sigma = point.own_sigma if self.penalty.is_at_cap(point.at) else proposal.atom.sigma
        return self.penalty.gap(loss, point.loss, point.inner, point.at.norm, sigma)

    def _epoch(self) -> None:
        objective, options = self.objective, self.options
        proposal, is_corrected = self._proposal, False
        point = self._schedule.at_working_precision(self._point)
        if proposal.V.size:
            point, is_corrected = self._step(point)
        is_new_batch = objective.rows.resample(options.batch(self._epochs + 2), options.rng)
        point = objective.linearize(point.at, point.dtype) if is_new_batch else point
        # The directions of the next epoch also estimate the gap of this one.
        self._propose(point, 2, proposal.block)
        self._epochs += 1
        self.gap = self._gap(point, self._proposal)
        self.value = self.penalty.objective(point.loss, point.at.norm)
        self._record(point, proposal.iterations)
        if not is_new_batch:
            self._schedule.observe(point, self.value, self.gap, is_corrected)

    def _record(self, point: Linearization, iterations: int) -> None:
        at, history = point.at, self.history
        if self.search is None:
            history.inner, bound = point.inner, self.objective.loose_bound(point, self.value)
            history.record(at, self.value, self.gap, at.rank, iterations, bound=bound)
        else:  # the moving penalty is none of the user's, so it is no part of their objective
            bound = self.objective.loose_bound(point, point.loss)
            figures = point.loss, self.gap, bound, point.inner, iterations
            history.record_trial(Trial(at, at.norm, at.rank, *figures))

    def _move_penalty(self, search: PenaltySearch) -> Outcome | None:
        sigma, is_settled = self._proposal.atom.sigma, self.correction.is_settled
        search.observe(self.objective, self._point, sigma, is_settled)
        self.penalty = self.penalty.with_alpha(search.alpha)
        self._schedule.restart()
        return None if search.radius is None else Outcome.CONVERGED

    def _may_swap(self) -> bool:
        """Return whether a model at its cap, though optimal, should try another direction.

        That is tried for as long as it gains more than the tolerance.
        """
        point, before = self._point, self._value_before_swap
        if not self.penalty.is_at_cap(point.at) or self.value > before - self._schedule.target:
            return False
        self._value_before_swap = self.value
        terms = self.penalty.eased(max(self.penalty.alpha, point.multiplier, TINY))
        step = BlockStep(self.objective, point, self._proposal, terms).propose()
        return not step.is_used[: point.at.rank].all()

    def _judge(self) -> Outcome | None:
        """Return why the run ends. A certificate is attempted once the estimated gap is small."""
        objective, options, point = self.objective, self.options, self._point
        penalty, target = self.penalty, self._schedule.target
        is_small = self.gap <= (target if options.is_certified else GOAL * target)
        is_hopeful = options.tol > 0 and is_small and not objective.rows.sampled
        is_hopeful = is_hopeful and (self._is_last or not self._may_swap())
        if is_hopeful and not options.is_certified:
            return Outcome.CONVERGED
        is_stuck = options.tol > 0 and self._schedule.is_stuck
        is_last = is_stuck or self._is_last
        if not (is_hopeful or is_last):
            return None
        if objective.rows.resample(math.inf, options.rng):
            point = objective.linearize(point.at, point.dtype)
        proof = certify(objective, penalty, point, target, self._proposal.block, final=is_last)
        if proof.misses_by_rounding(target):
            is_stuck = is_last = True
        if conclude(objective, penalty, proof, target, self.history, final=is_last, stuck=is_stuck):
            return Outcome.CONVERGED
        if not is_last:  # the certificate found stronger directions than the estimate
            self._schedule.correct_gap(min(proof.gap, proof.own_gap))
            self._propose(replace(proof.point, dtype=point.dtype), 1, proof.vectors)
            return None
        if self.history.is_stopped:
            return Outcome.STOPPED
        return Outcome.STALLED if is_stuck else Outcome.MAX_ITER

    def advance(self) -> Outcome | None:
        """Return why the last epoch ends the run; or else run another."""
        self.objective.rows.engine.check_wanted()
        if not self._has_begun:
            self._begin()
        elif self.search and self.history.is_stopped:
            return Outcome.STOPPED
        elif outcome := self._move_penalty(self.search) if self.search else self._judge():
            return outcome
        self._epoch()
        return None

    def finish(self) -> Outcome:
        """Run epochs until the certified gap is within the tolerance."""
        while (outcome := self.advance()) is None:
            pass
        return outcome
