"""Runs the solver that the parameters name, on rows that have been surveyed."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from dfwlearn.engine.base import Engine
from dfwlearn.engine.blas import single_threaded_blas
from dfwlearn.estimators import representation
from dfwlearn.estimators.survey import Survey
from dfwlearn.solvers.corrective import solve_corrective
from dfwlearn.solvers.form import Form
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.solvers.normal import GramObjective
from dfwlearn.solvers.objective import Objective
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.rows import RowObjective
from dfwlearn.solvers.vanilla import solve_vanilla


class Trainer:
    """One problem, ready to be solved at any radius or penalty."""

    def __init__(self, parameters: Mapping[str, Any], engine: Engine, survey: Survey) -> None:
        self.parameters, self.engine, self.survey = parameters, engine, survey
        self.problem = survey.problem
        self._dense = representation.choose(parameters, self.problem, engine)
        names = {field.name for field in dataclasses.fields(Options)} & parameters.keys()
        self.options = Options(
            check_random_state(parameters["random_state"]), **{n: parameters[n] for n in names}
        )

    @cached_property
    def objective(self) -> Objective:
        """The loss, with whatever it has learned of its curvature."""
        dense, corrective = self._dense, self.parameters["solver"] == "corrective"
        if corrective and self.problem.loss.quadratic and dense.gradient and dense.metric:
            return GramObjective(self.problem, self.engine)
        return RowObjective(self.problem, self.engine, dense.gradient, dense.metric)

    @property
    def zero(self) -> Iterate:
        """W = 0 with its best intercept."""
        return Iterate.zero(self.problem.shape[0], self.problem.intercept)

    def as_pilot(self) -> Trainer:
        """Return a corrective trainer whose results depend on the data and `tol` alone."""
        tol = min(1e-4, self.options.tol or 1e-4)
        fixed = {"solver": "corrective", "oracle": "power", "power_iter": "log", "tol": tol}
        fixed |= {"step": "line_search", "max_iter": 200, "random_state": 0}
        pilot = Trainer({**self.parameters, **fixed}, self.engine, self.survey)
        if self.parameters["solver"] == "corrective":
            pilot.objective = self.objective
        return pilot

    def solve(
        self, form: Form, start: Iterate, history: History, epochs_before: int = 0
    ) -> Outcome:
        """Fill `history` with epochs from `start`."""
        if not (self.problem.loss_at_zero > 0 and self.problem.mean_squares.any()):
            # There is nothing to explain, or nothing to explain it with.
            history.record(self.zero, self.problem.loss_at_zero, 0.0, 0, 0)
            return "converged"
        objective, start = self.objective, start.within(form.radius)
        options = dataclasses.replace(self.options, epochs_before=epochs_before)
        # Idle BLAS threads spin for a while, on the cores that the next round needs.
        in_rounds = self.engine.is_local and isinstance(objective, RowObjective)
        with single_threaded_blas() if in_rounds else nullcontext():
            if self.parameters["solver"] == "corrective":
                return self._correctively(form, start, options, history)
            assert isinstance(objective, RowObjective)
            return solve_vanilla(objective, form, start, options, history)

    def _correctively(
        self, form: Form, start: Iterate, options: Options, history: History
    ) -> Outcome:
        outcome = solve_corrective(self.objective, form, start, options, history)
        gram = isinstance(self.objective, GramObjective)
        if outcome == "stalled" and gram and len(history) < options.max_iter:
            # The normal equations square the condition number; the rows themselves do not.
            rows = RowObjective(self.problem, self.engine, True, True)
            return solve_corrective(rows, form, history.iterate, options, history)
        return outcome

    def warn_unless_converged(self, outcome: Outcome, history: History) -> None:
        """Say how far a run that ended early is from the tolerance, and what to change."""
        tol, solver = self.options.tol, self.parameters["solver"]
        if outcome not in ("max_iter", "stalled") or not tol:
            return
        if outcome == "stalled":
            cause = f"made no more progress after {len(history)} epochs"
            advice = "Standardise the features, lower mu (or raise alpha), or raise tol."
        else:
            cause = f"reached max_iter={self.options.max_iter}"
            advice = "Raise max_iter or tol" + (
                "; standardising the features or a smaller mu also helps."
                if solver == "corrective"
                else ", or use solver='corrective', which needs far fewer epochs."
            )
        share = history.entry["gap"] / self.problem.loss_at_zero
        warnings.warn(
            f"The {solver} solver {cause}, with a gap of {share:.2g} times the loss of the empty "
            f"model; tol is {tol:g}. {advice}",
            ConvergenceWarning,
            stacklevel=3,
        )
