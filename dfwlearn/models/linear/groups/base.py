"""What the grouped regressor and classifier share: the course of a fit, and the fitted models."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.base.estimator import FrankWolfeEstimator
from dfwlearn.base.mixins import PredictionMixin
from dfwlearn.base.predictor import Predictor
from dfwlearn.engine.base import Engine
from dfwlearn.engine.partition import Source
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.course import choose_and_solve
from dfwlearn.inputs import read
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.ids import codes_of
from dfwlearn.inputs.targets import Targets, with_targets
from dfwlearn.kernels.matrix import Array, Matrix, to_dense
from dfwlearn.models.linear.groups.radius import nearest_radius
from dfwlearn.models.linear.groups.summary import GroupSummary
from dfwlearn.models.linear.groups.table import GroupColumn, as_table
from dfwlearn.models.linear.route import Rows, choose_route
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History


def _by_group(position: int, coef: Array, intercepts: Array, X: Matrix, common: Array) -> Array:
    """Apply to each row the model that its code at `position` names; 0 is the `common` one."""
    groups = to_dense(X[:, [position]])[:, 0].astype(np.intp) - 1
    weights = np.insert(coef[groups], position, intercepts[groups], axis=1)
    weights[groups < 0] = common.T
    own_intercepts = weights[:, position].copy()
    weights[:, position] = 0
    products = X.multiply(weights) if sp.issparse(X) else X * weights
    return (products @ np.ones(X.shape[1]) + own_intercepts)[:, None]


def solve(
    context: FitContext[Any], engine: Engine, summary: GroupSummary, previous: Iterate | None
) -> None:
    """Fit the groups' deviations. The engine must be bound to their chunks."""
    problem, options = summary.problem, context.options()
    route = choose_route(problem, engine, options, "auto", Rows.GROUPED)
    solver = LinearSolver(engine, problem, options, route, (summary.grams, summary.slopes))
    context.follow_route(solver.describe)

    def choose(_: History) -> tuple[float, Iterate]:
        context.source_of_mu = f"chosen by {route.rule.value}"
        if summary.unweighted_grams is not None:
            context.source_of_mu = (
                "chosen on a mixed model of the unweighted rows, "
                "because the heavier rows are no less noisy"
            )
            if summary.expected.rank and not problem.is_trivial:
                return nearest_radius(solver, summary.expected, summary.unweighted_grams)
        return summary.expected.norm or 1.0, summary.expected

    choose_and_solve(context, solver, summary, previous, choose)


class GroupedModel(PredictionMixin, FrankWolfeEstimator):
    """A common linear model, and each group's own."""

    group_column: str | int
    standardize: bool
    groups_: Array
    coef_: Array
    intercept_: Array
    common_coef_: Array
    common_intercept_: float
    rank_: int
    mu_: float
    route_: str
    _position: int
    """Of the column of ids."""

    def _load(
        self, context: FitContext[Any], X: Any, y: Any, sample_weight: Any, targets: Targets
    ) -> tuple[Engine, GroupColumn, Names]:
        """Validate the inputs, and hold the rows with their ids beside them."""
        draft, (X, names) = context.draft, as_table(X)
        read.check_columns(draft, X, names, reset=not context.is_warm)
        column = GroupColumn.find(self.group_column, X, draft.n_features_in_)
        column.check_others_are_numeric(X)
        features = read.source("X", X, column.features)
        sources = with_targets(self, features, y, sample_weight, targets)
        return context.load([*sources, read.source("the groups", X, column.ids)]), column, names

    def _store(self, history: History, summary: GroupSummary) -> None:
        common, at, position = summary.common, history.iterate, summary.position
        deviations = np.vstack([0 * common.weights, at.V * at.s @ (common.shape @ at.U).T])
        table = (common.weights + deviations) / common.centre.divisors
        intercepts = common.y_centre.mean[0] + table[:, position] - table @ common.centre.mean
        weights = np.delete(table, position, axis=1)
        self.groups_ = common.groups
        self.common_coef_, self.coef_ = weights[0], weights[1:]
        self.common_intercept_, self.intercept_ = float(intercepts[0]), intercepts[1:]
        self.mu_ = history.penalty.radius_at(at)
        self.rank_ = at.rank
        self._position = position

    def _table(self) -> Array:
        """Return the common model and then each group's, with intercepts in the ids' column."""
        weights = np.vstack([self.common_coef_, self.coef_])
        intercepts = np.append(self.common_intercept_, self.intercept_)
        return np.insert(weights, self._position, intercepts, axis=1)

    def _previous(self, summary: GroupSummary) -> Iterate:
        """Return the fitted deviations of the groups that are still there; new ones have none."""
        table, centre = self._table(), summary.common.centre
        deviations = table[1 + codes_of(summary.common.groups, self.groups_)] - table[0]
        deviations[:, self._position] += deviations @ centre.mean
        W = np.linalg.pinv(summary.common.shape) @ centre.unscaled(deviations.T)
        return Iterate.from_factors(np.eye(len(W)), W.T, summary.problem.null.intercept)

    def _features(self, X: Any) -> Source:
        X, names = as_table(X)
        read.check_columns(self, X, names, reset=False)
        column = GroupColumn.at(self._position, X)
        return read.source("X", X, partial(column.with_codes, self.groups_))

    def _predictor(self, is_single: bool, names: Names) -> Predictor:
        common = np.insert(self.common_coef_, self._position, self.common_intercept_)
        product = partial(_by_group, self._position, self.coef_, self.intercept_)
        return Predictor(common[:, None], None, np.zeros(1), names, product)
