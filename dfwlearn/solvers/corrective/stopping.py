"""Records each corrective epoch, and decides whether it is the last."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.solvers.certificate import Certificate, certify, conclude
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.corrective.schedule import ContinuationSchedule
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization


@dataclass
class Stopping:
    """A run ends with a certificate, which is attempted once the estimated gap is small enough."""

    objective: Objective
    regularization: Regularization
    options: Options
    schedule: ContinuationSchedule
    history: History

    def record(
        self,
        point: Linearization,
        proposal: Proposal,
        iterations: int,
        is_corrected: bool,
        is_new_batch: bool,
    ) -> bool:
        """Record an epoch with its estimated gap; return whether the observer asks to stop."""
        objective = self.objective
        at = point.at
        is_quadratic, sigma = objective.problem.loss.is_quadratic, proposal.atom.sigma
        value = self.regularization.objective(point.loss, at.norm)
        gap = self.regularization.gap(is_quadratic, point.loss, point.inner, at.norm, sigma)
        self.history.inner = point.inner
        bound = objective.loose_bound(at, value)
        is_stopped = self.history.record(at, value, gap, at.rank, iterations, bound=bound)
        if not is_new_batch:
            self.schedule.observe(point, value, gap, is_corrected)
        return is_stopped

    def judge(
        self, point: Linearization, proposal: Proposal, is_stopped: bool
    ) -> Outcome | Certificate | None:
        """Return why the run ends; or else the certificate that failed, if one was attempted."""
        objective, options, gap = self.objective, self.options, self.history.entry["gap"]
        is_hopeful = options.tol > 0 and gap <= self.schedule.target and not objective.rows.sampled
        if is_hopeful and not options.is_certified:
            return Outcome.CONVERGED
        is_stuck = options.tol > 0 and self.schedule.is_stuck
        is_last = is_stopped or is_stuck or len(self.history) >= options.max_iter
        if not (is_hopeful or is_last):
            return None
        return self._certify(point, proposal, is_last, is_stuck, is_stopped)

    def _certify(
        self,
        point: Linearization,
        proposal: Proposal,
        is_last: bool,
        is_stuck: bool,
        is_stopped: bool,
    ) -> Outcome | Certificate:
        objective, regularization = self.objective, self.regularization
        target = self.schedule.target
        if objective.rows.resample(math.inf, self.options.rng):
            point = objective.linearize(point.at)
        proof = certify(objective, regularization, point, target, proposal.block, final=is_last)
        if proof.misses_by_rounding(target):
            is_stuck = is_last = True
        if conclude(
            objective, regularization, proof, target, self.history, final=is_last, stuck=is_stuck
        ):
            return Outcome.CONVERGED
        if not is_last:
            self.schedule.correct_gap(proof.gap)
            return proof
        if is_stopped:
            return Outcome.STOPPED
        return Outcome.STALLED if is_stuck else Outcome.MAX_ITER
