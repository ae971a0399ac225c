"""Applies the rule for ``mu="auto"`` that a route names."""

from __future__ import annotations

from typing import Any

from dfwlearn.choice.calibration import radius_by_calibration
from dfwlearn.choice.doubts import Estimate, doubt_of, doubt_of_model
from dfwlearn.choice.few_rows import radius_by_folds
from dfwlearn.choice.gcv import radius_by_gcv
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.models.linear.cv.check import checked_radius
from dfwlearn.models.linear.route import Rows, Rule
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import NormalEquationsObjective
from dfwlearn.solvers.history import History


def _on_ridge_path(solver: LinearSolver) -> tuple[float, Iterate]:
    if solver.route.rule is Rule.RIDGE_FOLDS:
        return radius_by_folds(solver.engine, solver.problem)
    objective = solver.as_pilot().objective
    assert isinstance(objective, NormalEquationsObjective)
    return radius_by_gcv(objective)


def _estimate(solver: LinearSolver, history: History) -> tuple[Rule, Estimate]:
    """Return the rule that has chosen, and its choice. A path of ridges cannot follow a cap."""
    if solver.route.rule is Rule.CALIBRATION:
        return Rule.CALIBRATION, radius_by_calibration(solver, history)
    radius, pilot = _on_ridge_path(solver)
    if solver.terms.project(pilot).rank == pilot.rank:
        doubt = None if pilot.rank else doubt_of_model(solver.problem, 0.0)
        return solver.route.rule, Estimate(radius, pilot, doubt)
    radius, pilot, doubt = radius_by_calibration(solver, history)
    return Rule.CALIBRATION, Estimate(radius, pilot, doubt_of(solver.problem, False) or doubt)


def automatic_radius(
    context: FitContext[Any],
    summary: DataSummary,
    solver: LinearSolver,
    history: History | None = None,
) -> tuple[float, Iterate]:
    """Return the radius, and a rough fit near it. Trials are recorded in any `history`."""
    context.source_of_mu = f"chosen by {solver.route.rule.value}"
    if solver.problem.is_trivial:
        return 1.0, solver.problem.zero
    history = History(solver.engine) if history is None else history
    rule, (radius, pilot, doubt) = _estimate(solver, history)
    context.source_of_mu = source = f"chosen by {rule.value}"
    doubt = solver.route.doubt or doubt
    if history.is_stopped or doubt is None or solver.route.rows is not Rows.HELD:
        return radius, pilot
    checked = checked_radius(context, summary, solver, Estimate(radius, pilot, doubt))
    if checked is not None:
        source = f"{source} and confirmed" if checked == radius else "chosen"
        context.source_of_mu = f"{source} on real folds, because {doubt.value}"
    return checked or radius, pilot
