"""Runs the solver that the parameters name, on rows that have been surveyed."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from dfwlearn.base.context import E, FitContext
from dfwlearn.engine.base import Engine
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.kernels.sample import batch_of
from dfwlearn.models.linear import representation
from dfwlearn.objectives.base import Objective, Problem
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import NormalEquationsObjective
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.solvers.corrective.solver import solve_corrective
from dfwlearn.solvers.dfw_trace.solver import solve_dfw_trace
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization

AutoRadius = Callable[["TraceNormSolver"], tuple[float, Iterate | None]]


def options_from(parameters: Mapping[str, Any], epochs_before: int = 0) -> Options:
    """Return those of the parameters that a solver reads."""
    names = {field.name for field in dataclasses.fields(Options)} & parameters.keys()
    rng = check_random_state(parameters.get("random_state"))
    return Options(rng, epochs_before=epochs_before, **{name: parameters[name] for name in names})


def linear_objective(trainer: TraceNormSolver) -> Objective:
    """Return the loss of a linear model, in the representation that suits it."""
    problem, options = trainer.problem, trainer.options
    dense = representation.choose(trainer.parameters, problem, trainer.engine)
    rows = Batches(trainer.engine, problem.n_rows, batch_of)
    whole = options.solver == "corrective" and options.batch_size is None
    if whole and problem.loss.is_uniform and dense.gradient and dense.metric:
        return NormalEquationsObjective(problem, rows)
    return RowObjective(problem, rows, dense.gradient, dense.metric)


class TraceNormSolver:
    """One problem, ready to be solved at any radius or penalty."""

    def __init__(
        self,
        parameters: Mapping[str, Any],
        engine: Engine,
        problem: Problem,
        make: Callable[[TraceNormSolver], Objective] = linear_objective,
    ) -> None:
        self.parameters, self.engine, self.problem, self._make = parameters, engine, problem, make
        self.options = options_from(parameters)

    @cached_property
    def objective(self) -> Objective:
        """The loss, with whatever it has learned of its curvature."""
        return self._make(self)

    @property
    def zero(self) -> Iterate:
        """W = 0 with its best intercept."""
        return Iterate.zero(self.problem.shape[0], self.problem.intercept)

    def as_pilot(self, rough: bool = False) -> TraceNormSolver:
        """Return a corrective trainer whose results depend on the data and `tol` alone."""
        tol = 1e-2 if rough else min(1e-4, self.options.tol or 1e-4)
        fixed = {"solver": "corrective", "oracle": "power", "power_iter": "log", "tol": tol}
        fixed |= {"step": "line_search", "max_iter": 200, "random_state": 0}
        fixed |= {"power_init": "auto", "batch_size": None, "certified": not rough}
        pilot = TraceNormSolver({**self.parameters, **fixed}, self.engine, self.problem, self._make)
        objective = self.objective  # refuses what cannot fit, before the pilot's work
        if self.options.solver == "corrective" and self.options.batch_size is None:
            pilot.objective = objective
        return pilot

    def solve(
        self,
        regularization: Regularization,
        start: Iterate,
        history: History,
        epochs_before: int = 0,
    ) -> Outcome:
        """Fill `history` with epochs from `start`."""
        if not (self.problem.loss_at_zero > 0 and self.problem.mean_squares.any()):
            # There is nothing to explain, or nothing to explain it with.
            history.record(self.zero, self.problem.loss_at_zero, 0.0, 0, 0, bound=0.0)
            return "converged"
        objective, start = self.objective, regularization.project(start)
        options = dataclasses.replace(self.options, epochs_before=epochs_before)
        # Idle BLAS threads spin for a while, on the cores that the next round needs.
        in_rounds = self.engine.is_local and not isinstance(objective, NormalEquationsObjective)
        with tuned_for_kernels() if in_rounds else nullcontext():
            if options.solver == "corrective":
                return self._correctively(regularization, start, options, history)
            return solve_dfw_trace(objective, regularization, start, options, history)

    def _correctively(
        self, regularization: Regularization, start: Iterate, options: Options, history: History
    ) -> Outcome:
        outcome = solve_corrective(self.objective, regularization, start, options, history)
        gram = isinstance(self.objective, NormalEquationsObjective)
        if outcome == "stalled" and gram and len(history) < options.max_iter:
            # The normal equations square the condition number; the rows themselves do not.
            rows = RowObjective(self.problem, self.objective.rows, True, True)
            return solve_corrective(rows, regularization, history.iterate, options, history)
        return outcome


def fit_once(
    context: FitContext[E],
    trainer: TraceNormSolver,
    auto: AutoRadius | None,
    start: Iterate | None,
    store: Callable[[Regularization, E, Iterate], None],
    domain: str = "general",
) -> E:
    """Return the model at the job's `mu` or `alpha`, with a warning if it has not converged."""
    mu, alpha = context.parameters.get("mu"), context.parameters["alpha"]
    if alpha is None and mu == "auto":
        assert auto is not None
        mu, pilot = auto(trainer)
        start = start or (pilot if trainer.options.solver == "corrective" else None)
    regularization = (
        Regularization(float(mu or 0), 0.0, domain)
        if alpha is None
        else Regularization(math.inf, float(alpha), domain)
    )
    solve = partial(
        trainer.solve, regularization, start or trainer.zero, epochs_before=context.epochs_before
    )
    model, history = context.run(solve, partial(store, regularization))
    warn_unless_converged(context.parameters, history, trainer.problem.loss_at_zero, stacklevel=4)
    return model


def warn_unless_converged(
    parameters: Mapping[str, Any], history: History, at_zero: float, stacklevel: int = 3
) -> None:
    """Say how far a run that ended early is from the tolerance, and what to change."""
    tol, solver = parameters["tol"], parameters["solver"]
    if history.outcome not in ("max_iter", "stalled") or not tol:
        return
    scale = "its objective" if "C" in parameters else "the loss of the empty model"
    lower = f"a lower {'C' if 'C' in parameters else 'mu'}"
    lower = "a higher alpha" if parameters.get("alpha") else lower
    default = "alternating" if "graph" in parameters else "corrective"
    if history.outcome == "stalled":
        cause = f"made no more progress after {len(history)} epochs"
        advice = f"Standardise the features, regularise more ({lower}), or raise tol."
    else:
        cause = f"reached max_iter={parameters['max_iter']}"
        advice = "Raise max_iter or tol" + (
            f"; standardising the features or regularising more ({lower}) also helps."
            if solver == default
            else f", or use solver={default!r}, which needs far fewer epochs."
        )
    warnings.warn(
        f"The {solver} solver {cause}, with a gap of {history.entry['gap'] / at_zero:.2g} times "
        f"{scale}; tol is {tol:g}. {advice}",
        ConvergenceWarning,
        stacklevel=stacklevel,
    )
