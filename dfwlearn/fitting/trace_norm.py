"""Runs the trace-norm solver that the options name, on rows that have been summarised."""

from __future__ import annotations

import copy
import dataclasses
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Self

import numpy as np

from dfwlearn.engine.base import Engine
from dfwlearn.engine.cluster.parcel import can_travel
from dfwlearn.engine.cores import lent_to_driver
from dfwlearn.objectives.base import Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.oracles.operator import Domain
from dfwlearn.solvers.certificate import certify, conclude
from dfwlearn.solvers.corrective.choice import PenaltySearch
from dfwlearn.solvers.corrective.correction import Correction
from dfwlearn.solvers.corrective.remote import finish_in_tasks
from dfwlearn.solvers.corrective.solver import CorrectiveRun
from dfwlearn.solvers.corrective.tall import SampledRun, is_tall
from dfwlearn.solvers.dfw_trace.solver import solve_dfw_trace
from dfwlearn.solvers.history import History, Outcome, Trial
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.penalty import Penalty, Terms

ROUGH_TOL = 1e-2  # the loss is second-order in the error, so it has settled at this gap


class TraceNormSolver(ABC):
    """One problem, ready to be solved at any radius or penalty."""

    domain = Domain.GENERAL
    may_sample = False
    """Whether epochs may work on a sample of the rows."""
    may_keep_mu = False
    """Whether a warm start gains by not choosing mu again."""

    def __init__(self, engine: Engine, problem: Problem, options: Options) -> None:
        self.engine, self.problem, self.options = engine, problem, options
        self._correction = Correction()

    @property
    def terms(self) -> Terms:
        """What every penalty of this problem is made from."""
        # No model can exceed the lesser side, so such a cap is none.
        cap, most = self.options.max_rank, min(self.problem.shape[0], self._free_outputs)
        return Terms(domain=self.domain, max_rank=None if cap is None or cap >= most else int(cap))

    @property
    def _free_outputs(self) -> int:
        return self.problem.shape[1] - self.problem.loss.n_flat

    @abstractmethod
    def _make_objective(self) -> Objective:
        """Return the loss, in the representation that suits the options."""

    @cached_property
    def objective(self) -> Objective:
        """The loss, with whatever it has learned of its curvature."""
        return self._make_objective()

    def forget(self) -> None:
        """Free what has been learned of the loss."""
        vars(self).pop("objective", None)
        self._correction = Correction()

    def as_pilot(self) -> Self:
        """Return a rough corrective solver whose results depend on the data alone."""
        objective = self.objective  # refuses what cannot fit, before the pilot's work
        pilot = copy.copy(self)
        options = Options.for_pilot(self.options.max_rank)
        pilot.options = dataclasses.replace(options, tol=ROUGH_TOL, is_certified=False)
        pilot.objective = objective if self.options.sees_all_rows else pilot._make_objective()
        return pilot

    def carry_on_from(self, pilot: Self) -> None:
        """Take the pilot's state, which may have come back from a task."""
        self._correction = pilot._correction
        if self.options.sees_all_rows:
            self.objective = pilot.objective

    def loss_at(self, at: Iterate) -> float:
        """Return the loss of a model, from one pass."""
        return self.objective.evaluate(at.point, self.objective.fastest_dtype)[0]

    def trial(self, penalty: Penalty, start: Iterate) -> Trial:
        """Solve out of the user's sight."""
        history = History(self.engine)
        self.solve(penalty, start, history)
        at, entry = history.iterate, history.entry
        loss = max(entry["objective"] - penalty.alpha * at.norm, 0.0)
        bound = self.objective.loose_bound(None, entry["objective"])
        return Trial(
            at, at.norm, at.rank, loss, entry["gap"], bound, history.inner, entry["power_iter"]
        )

    @property
    def has_sampled(self) -> bool:
        """Whether any epoch has worked on a sample of the rows."""
        return self._correction.in_rows.draws > 0

    @property
    def has_listed(self) -> bool:
        """Whether any step has worked on shortlists of the outputs."""
        return self._correction.in_lists.draws > 0

    @property
    def is_small(self) -> bool:
        """Whether a cluster's round would take longer than the work that it shares out."""
        objective = self.objective
        return not objective.is_on_driver and self.suits_tasks(1)

    def suits_tasks(self, count: int) -> bool:
        """Return whether so many runs should each go to a task that has all the rows."""
        may_go = self.engine.is_local or can_travel(self.options.power_iter)
        return may_go and self.engine.suits_tasks(self.objective.flops, count)

    def _cores(self) -> AbstractContextManager[None]:
        """Return the context in which the driver and the rounds take turns on the same cores."""
        shares_cores = self.engine.is_local and not self.objective.is_on_driver
        return lent_to_driver(self.engine.threads) if shares_cores else nullcontext()

    def _correct(
        self,
        penalty: Penalty,
        start: Iterate,
        history: History,
        search: PenaltySearch | None = None,
    ) -> tuple[CorrectiveRun, Outcome]:
        """Finish a corrective run, with what the last one has learned."""
        objective, options = self.objective, self.options
        is_sampled = self.may_sample and is_tall(objective, options, start)
        kind = SampledRun if is_sampled else CorrectiveRun
        run = kind(objective, penalty, start, options, history, self._correction, search)
        if self.is_small and not is_sampled:
            run, outcome = finish_in_tasks(self.engine, run)
        else:
            outcome = run.finish()
        self.objective, self._correction = run.objective, run.correction
        return run, outcome

    def choose(self, search: PenaltySearch, history: History) -> tuple[PenaltySearch, Iterate]:
        """Return a search as it has ended, and the point from which its run can go on."""
        pilot, first = self.as_pilot(), self.terms.with_alpha(search.alpha)
        with pilot._cores():
            run, _ = pilot._correct(first, self.problem.zero, history, search)
        self.carry_on_from(pilot)
        assert run.search is not None
        return run.search, run.iterate

    def certify_trial(self, history: History) -> None:
        """End a fit that was stopped while it chose mu, with the gap at its last trial's radius."""
        objective, penalty, at = self.objective, history.penalty, history.iterate
        target = self.options.tol * self.problem.null.scale
        with self._cores():
            point = objective.linearize(at, np.float64)
            proof = certify(objective, penalty, point, target, at.V[:, :0], final=True)
            conclude(objective, penalty, proof, target, history, final=True)
        history.outcome = Outcome.STOPPED

    def solve(self, penalty: Penalty, start: Iterate, history: History) -> None:
        """Fill `history` with epochs from `start`."""
        problem = self.problem
        history.penalty, history.scale = penalty, problem.null.scale
        if problem.is_trivial:
            history.record(problem.zero, problem.null.value, 0.0, 0, 0, bound=0.0)
            history.outcome = Outcome.CONVERGED
            return
        objective, options = self.objective, self.options
        start = penalty.project(start)
        with self._cores():
            if options.is_corrective:
                outcome = self._correct(penalty, start, history)[1]
            else:
                outcome = solve_dfw_trace(objective, penalty, start, options, history)
            can_go_on = outcome is Outcome.STALLED and len(history) < options.max_iter
            if can_go_on and (precise := objective.more_precise()):
                outcome = CorrectiveRun(
                    precise, penalty, history.iterate, options, history, Correction()
                ).finish()
        history.outcome = outcome
