"""The last steps of every trace-norm fit: choose mu unless it is given, and solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dfwlearn.base.parameters import is_automatic
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.fingerprint import FitFingerprint
from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History

Choose = Callable[[], tuple[float, Iterate]]
"""Returns the radius for ``mu="auto"``, and a rough fit near it."""


def _kept_radius(
    context: FitContext[Any], solver: TraceNormSolver, previous: Iterate | None
) -> float | None:
    """Return the automatic mu of the last fit, if the data has changed little since."""
    before = context.draft._precedent
    if previous is None or before is None or not solver.may_keep_mu:
        return None
    objective = solver.as_pilot().objective
    loss = objective.evaluate(previous.point, objective.fastest_dtype)[0]
    now = FitFingerprint.of(context.parameters, solver.problem, loss)
    return context.draft.mu_ if FitFingerprint(*before).covers(now) else None


def choose_and_solve(
    context: FitContext[Any],
    solver: TraceNormSolver,
    facts: Any,
    previous: Iterate | None,
    choose: Choose | None = None,
) -> History:
    """Run the fit that ``context.store()`` then makes a model of, with these `facts`."""
    mu, alpha, start = context.parameters["mu"], context.parameters["alpha"], previous
    is_chosen = is_automatic(context.parameters)
    if is_chosen and (kept := _kept_radius(context, solver, previous)):
        mu, is_chosen = kept, False
        context.source_of_mu = "kept from the last fit, whose data was much the same"
    else:
        vars(context.draft).pop("_precedent", None)
    if is_chosen:
        assert choose is not None
        mu, pilot = choose()
        start = pilot if solver.options.is_corrective else previous
    history = context.record(solver.engine, facts)
    solver.solve(solver.terms.as_asked(mu, alpha), start or solver.problem.zero, history)
    if is_chosen and solver.may_keep_mu:
        loss = history.entry["objective"]
        fingerprint = FitFingerprint.of(context.parameters, solver.problem, loss)
        context.draft._precedent = tuple(fingerprint)
    return history
