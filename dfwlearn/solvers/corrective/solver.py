"""Corrective block Frank-Wolfe, the default solver. docs/mathematics.md describes its steps."""

from __future__ import annotations

from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.operator import Domain
from dfwlearn.solvers.corrective.propose import DirectionSearch, Proposal
from dfwlearn.solvers.corrective.refine import GeneralCorrection
from dfwlearn.solvers.corrective.safeguard import Safeguard
from dfwlearn.solvers.corrective.schedule import ContinuationSchedule
from dfwlearn.solvers.corrective.stopping import Stopping
from dfwlearn.solvers.corrective.symmetric import SymmetricCorrection
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization

_WORSE_THAN_ZERO = 1.5  # times the loss at W = 0; a batch's estimate of that can exceed 1


class CorrectiveRun:
    """The state between two epochs. It can be pickled, and so go on where the rows are."""

    def __init__(
        self,
        objective: Objective,
        regularization: Regularization,
        start: Iterate,
        options: Options,
        history: History,
    ) -> None:
        self.objective, self.options, self.history = objective, options, history
        self.is_stopped = False
        """Whether the observer has asked to stop after the last epoch."""
        self._regularization, self._start = regularization, start
        self._has_begun = False

    def _first_point(self) -> Linearization:
        """Linearise the loss at the start, or at zero if that is clearly better.

        A model of other data can saturate the loss, where there is no curvature to go by.
        """
        point, problem = self._linearize(self._start), self.objective.problem
        if point.loss > _WORSE_THAN_ZERO * problem.loss_at_zero:
            return self._linearize(problem.zero)
        return point

    def _linearize(self, at: Iterate) -> Linearization:
        return self.objective.linearize(at)

    def _begin(self) -> None:
        objective, regularization, options = self.objective, self._regularization, self.options
        epoch = len(self.history) + 1
        objective.allow_float32()
        objective.rows.resample(options.batch(epoch), options.rng)
        self._point = self._first_point()
        self._search = DirectionSearch(objective, options, regularization.domain)
        self._schedule = ContinuationSchedule(objective, regularization, self._point, options)
        self._safeguard = Safeguard(objective, regularization)
        self._stopping = Stopping(objective, regularization, options, self._schedule, self.history)
        # 1. Find new directions by block power iterations.
        self._proposal = self._search.propose(self._point, epoch, self._start.V[:, :0])
        self._has_begun = True

    def _step(self, point: Linearization, proposal: Proposal) -> tuple[Linearization, bool]:
        """Return the next point, and whether the correction led to it."""
        objective, schedule = self.objective, self._schedule
        is_general = self._regularization.domain is Domain.GENERAL
        make_correction = GeneralCorrection if is_general else SymmetricCorrection
        refined = None
        if proposal.V.size:
            # 2. Size the new directions and resize the old ones, under a model of the Hessian.
            correction = make_correction(objective, point, proposal, schedule.eased(proposal))
            sized = correction.size_directions()
            # 3. Refine all the factors by L-BFGS.
            refined = sized and correction.refine(sized, schedule)
        # 4. Take a plain Frank-Wolfe step instead if that gains more.
        return self._safeguard.choose(point, refined, proposal)

    def _epoch(self) -> None:
        objective, options, proposal = self.objective, self.options, self._proposal
        point = self._schedule.at_working_precision(self._point)
        point, is_corrected = self._step(point, proposal)
        # Step 1 of the next epoch also estimates the gap of this one.
        following = len(self.history) + 2
        is_new_batch = objective.rows.resample(options.batch(following), options.rng)
        self._point = objective.linearize(point.at) if is_new_batch else point
        self._proposal = self._search.propose(self._point, following, proposal.block)
        self.is_stopped = self._stopping.record(
            self._point, self._proposal, proposal.iterations, is_corrected, is_new_batch
        )

    def advance(self) -> Outcome | None:
        """Return why the last epoch ends the run; or else run another."""
        if not self._has_begun:
            self._begin()
        else:
            verdict = self._stopping.judge(self._point, self._proposal, self.is_stopped)
            if isinstance(verdict, Outcome):
                return verdict
            if verdict is not None:  # the certificate found stronger directions than the estimate
                self._point = verdict.linearization
                following = len(self.history) + 1
                self._proposal = self._search.propose(self._point, following, verdict.vectors)
        self._epoch()
        return None

    def finish(self) -> Outcome:
        """Run epochs until the certified gap is within the tolerance."""
        while (outcome := self.advance()) is None:
            pass
        return outcome
