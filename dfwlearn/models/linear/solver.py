"""The solver of a linear model, which follows a `Route`."""

from __future__ import annotations

from dataclasses import replace

from dfwlearn.choice.doubts import Doubt
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.kernels.losses.likelihoods import Likelihood
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.sample import batch_of
from dfwlearn.models.linear.coreset import CoresetObjective
from dfwlearn.models.linear.route import Form, Route, Rows
from dfwlearn.objectives.base import Objective
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.group_equations import GroupEquationsObjective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import NormalEquations, NormalEquationsObjective
from dfwlearn.objectives.problem import Problem
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.penalty import Penalty

_FINER = 1e-4  # times tol, which about doubles the margins that the default tolerance resolves
_FINEST = 1e-8  # beyond it, rounding stalls the solver


class LinearSolver(TraceNormSolver):
    """`sums` are the normal equations, of all the rows or of each group, if they are at hand."""

    def __init__(
        self,
        engine: Engine,
        problem: Problem,
        options: Options,
        route: Route,
        sums: NormalEquations | tuple[Array, Array] | None = None,
    ) -> None:
        super().__init__(engine, problem, options)
        self.route, self._sums = route, sums
        self.may_sample, self.may_keep_mu = route.samples_rows, route.may_keep_mu

    def _make_objective(self) -> Objective:
        problem, route, sums = self.problem, self.route, self._sums
        form, arrays = route.form, route.arrays
        if self.options.sees_all_rows:
            form, arrays = route.pilot_form, route.pilot_arrays
        rows = Batches(self.engine, problem.design.n_rows, batch_of)
        if form is Form.GROUP_EQUATIONS:
            assert sums is not None
            return GroupEquationsObjective(problem, rows, sums[0], sums[1])
        if form is Form.NORMAL_EQUATIONS:
            assert sums is None or isinstance(sums, NormalEquations)
            return NormalEquationsObjective(problem, rows, sums, route.has_rows, route.chooses_mu)
        kind = CoresetObjective if route.rows is Rows.CORESET else RowObjective
        objective = kind(problem, rows, *arrays)
        objective.may_list = route.lists_outputs and self.options.sees_all_rows
        return objective

    def solve(self, penalty: Penalty, start: Iterate, history: History) -> None:
        """Solve, and then go on to a finer tolerance if a few rows have been separated.

        Their whole loss is then below the tolerance, which any wider margin would meet too. But it
        takes the widest margin within the bound to be right, and confident, about new rows.
        """
        super().solve(penalty, start, history)
        asked, target = self.options, self.options.tol * history.scale
        is_few = self.route.doubt in (Doubt.SMALL_CLASSES, Doubt.FEW_ROWS)
        may_go_on = asked.is_corrective and asked.sees_all_rows and len(history) < asked.max_iter
        if not (is_few and may_go_on and isinstance(self.problem.loss, Likelihood)):
            return
        is_done = history.outcome is Outcome.CONVERGED and not history.is_stopped
        if is_done and history.entry["objective"] < target and asked.tol > _FINEST:
            self.options = replace(asked, tol=max(_FINER * asked.tol, _FINEST))
            super().solve(penalty, history.iterate, history)
            self.options = asked
            if history.entry["gap"] <= target and not history.is_stopped:
                history.outcome = Outcome.CONVERGED

    def describe(self) -> str:
        """Return how the model has been fitted so far, which begins `route_`."""
        drawn = ["samples of the rows"] * self.has_sampled + ["shortlists"] * self.has_listed
        samples = f", with {' and '.join(drawn)} between them" if drawn else ""
        return f"Fitted on {self.route.rows.value}, {self.route.form.value}{samples}."
