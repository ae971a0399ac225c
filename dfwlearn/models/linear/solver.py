"""The solver of a linear model, which follows a `Route`."""

from __future__ import annotations

from dfwlearn.engine.base import Engine
from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.sample import batch_of
from dfwlearn.models.linear.coreset import CoresetObjective
from dfwlearn.models.linear.route import Form, Route, Rows
from dfwlearn.objectives.base import Objective
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.group_equations import GroupEquationsObjective
from dfwlearn.objectives.normal_equations import NormalEquations, NormalEquationsObjective
from dfwlearn.objectives.problem import Problem
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.solvers.options import Options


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
            return NormalEquationsObjective(problem, rows, sums, route.has_rows)
        kind = CoresetObjective if route.rows is Rows.CORESET else RowObjective
        return kind(problem, rows, *arrays)

    def describe(self) -> str:
        """Return how the model has been fitted so far, which begins `route_`."""
        samples = ", with samples of the rows between them" * self.has_sampled
        return f"Fitted on {self.route.rows.value}, {self.route.form.value}{samples}."
