"""Runs the trace-norm solver that the options name, on rows that have been summarised."""

from __future__ import annotations

import copy
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any, Self

from dfwlearn.engine.base import Engine
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.objectives.base import Objective, Problem
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.operator import Domain
from dfwlearn.solvers.corrective.solver import solve_corrective
from dfwlearn.solvers.dfw_trace.solver import solve_dfw_trace
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization

_PILOT = {"solver": "corrective", "max_iter": 200, "tol": 1e-4, "random_state": 0}  # the defaults
_ROUGH_TOL = 1e-2  # the loss is second-order in the error, so it has settled at this gap


def is_automatic(parameters: Mapping[str, Any]) -> bool:
    """Return whether the radius is to be chosen from the data."""
    return parameters["alpha"] is None and parameters["mu"] == "auto"


def regularization_of(mu: Any, alpha: Any, domain: Domain = Domain.GENERAL) -> Regularization:
    """Return the penalty `alpha` if there is one, and else the bound `mu`."""
    if alpha is None:
        return Regularization(float(mu), 0.0, domain)
    return Regularization(math.inf, float(alpha), domain)


def fitted_radius(history: History, at: Iterate) -> float:
    """Return `mu_`: the bound, or under a penalty the trace norm that it led to."""
    return at.norm if history.regularization.alpha else history.regularization.radius


class TraceNormSolver(ABC):
    """One problem, ready to be solved at any radius or penalty."""

    def __init__(self, engine: Engine, problem: Problem, options: Options) -> None:
        self.engine, self.problem, self.options = engine, problem, options

    @abstractmethod
    def _make_objective(self) -> Objective:
        """Return the loss, in the representation that suits the options."""

    @cached_property
    def objective(self) -> Objective:
        """The loss, with whatever it has learned of its curvature."""
        return self._make_objective()

    def as_pilot(self, is_rough: bool = False) -> Self:
        """Return a corrective solver whose results depend on the data and `tol` alone."""
        options = Options.of(_PILOT)
        tol = _ROUGH_TOL if is_rough else min(options.tol, self.options.tol or options.tol)
        objective = self.objective  # refuses what cannot fit, before the pilot's work
        pilot = copy.copy(self)
        pilot.options = dataclasses.replace(options, tol=tol, is_certified=not is_rough)
        is_shared = self.options.is_corrective and self.options.batch_size is None
        pilot.objective = objective if is_shared else pilot._make_objective()
        return pilot

    def start_from(self, previous: Iterate | None, pilot: Iterate | None = None) -> Iterate:
        """Return the previous model or else zero; only the corrective solver takes a pilot's."""
        return previous or (pilot if self.options.is_corrective else None) or self.problem.zero

    def trial(self, regularization: Regularization, start: Iterate) -> tuple[Iterate, float]:
        """Solve out of the user's sight; return the solution and its loss."""
        history = History(self.engine)
        self.solve(regularization, start, history)
        at = history.iterate
        return at, max(history.entry["objective"] - regularization.alpha * at.norm, 0.0)

    def solve(self, regularization: Regularization, start: Iterate, history: History) -> None:
        """Fill `history` with epochs from `start`."""
        problem = self.problem
        history.regularization, history.scale = regularization, problem.loss_at_zero
        if not (problem.loss_at_zero > 0 and problem.n_varying):
            # There is nothing to explain, or nothing to explain it with.
            history.record(problem.zero, problem.loss_at_zero, 0.0, 0, 0, bound=0.0)
            history.outcome = Outcome.CONVERGED
            return
        objective, options = self.objective, self.options
        solve = solve_corrective if options.is_corrective else solve_dfw_trace
        # Idle BLAS threads spin for a while, on the cores that the next round needs.
        shares_cores = self.engine.is_local and not objective.is_on_driver
        with tuned_for_kernels() if shares_cores else nullcontext():
            outcome = solve(
                objective, regularization, regularization.project(start), options, history
            )
            can_go_on = outcome is Outcome.STALLED and len(history) < options.max_iter
            if can_go_on and (precise := objective.more_precise()):
                outcome = solve(precise, regularization, history.iterate, options, history)
        history.outcome = outcome
