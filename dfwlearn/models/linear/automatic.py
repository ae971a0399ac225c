"""Applies the rule for ``mu="auto"`` that a route names."""

from __future__ import annotations

from typing import Any

from dfwlearn.choice.calibration import radius_by_calibration
from dfwlearn.choice.few_rows import radius_by_folds
from dfwlearn.choice.gcv import radius_by_gcv
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.models.linear.cv.check import checked_radius
from dfwlearn.models.linear.route import Rule
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import NormalEquationsObjective
from dfwlearn.solvers.history import History


def automatic_radius(
    context: FitContext[Any],
    summary: DataSummary,
    solver: LinearSolver,
    history: History | None = None,
) -> tuple[float, Iterate]:
    """Return the radius, and a rough fit near it. Trials are recorded in any `history`."""
    problem, route = solver.problem, solver.route
    context.source_of_mu = f"chosen by {route.rule.value}"
    if problem.is_trivial:
        return 1.0, problem.zero
    if route.rule is Rule.GCV:
        objective = solver.as_pilot().objective
        assert isinstance(objective, NormalEquationsObjective)
        return radius_by_gcv(objective)
    if route.rule is Rule.RIDGE_FOLDS:
        return radius_by_folds(solver.engine, problem)
    history = History(solver.engine) if history is None else history
    radius, pilot = radius_by_calibration(solver, history)
    if history.is_stopped:
        return radius, pilot
    if route.checks_mu and (checked := checked_radius(context, summary, solver, radius, pilot)):
        context.source_of_mu = "chosen on real folds"
        return checked, pilot
    return radius, pilot
