"""The last steps of every trace-norm fit: choose mu unless it is given, and solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dfwlearn.base.parameters import is_automatic
from dfwlearn.engine import settings
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.fingerprint import FitFingerprint
from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History

Choose = Callable[[History], tuple[float, Iterate]]
"""Returns the radius for ``mu="auto"`` and a rough fit near it, and records its trials."""


def _keeps_mu(
    context: FitContext[Any], solver: TraceNormSolver, previous: Iterate | None, history: History
) -> bool:
    """Solve at the last fit's automatic mu if that may still be right; return whether it is."""
    if previous is None or context.last_fingerprint is None or not solver.may_keep_mu:
        return False
    if not settings.shortcuts() or solver.problem.is_trivial:
        return False
    last = FitFingerprint(*context.last_fingerprint)
    if not last.is_of_a_problem_like(context.parameters, solver.problem):
        return False
    if not last.still_holds(solver.problem, solver.loss_at(previous)):
        return False
    context.source_of_mu = "kept from the last fit, whose data was much the same"
    context.draft._fingerprint = tuple(last)  # so that small changes add up
    solver.solve(solver.terms.with_radius(last.mu), previous, history)
    now = FitFingerprint.of(context.parameters, solver.problem, history)
    if history.is_stopped or last.is_of_a_solution_like(now):
        return True
    del context.draft._fingerprint
    solver.forget()
    return False


def choose_and_solve(
    context: FitContext[Any],
    solver: TraceNormSolver,
    facts: Any,
    previous: Iterate | None,
    choose: Choose | None = None,
) -> History:
    """Run the fit that ``context.store()`` then makes a model of, with these `facts`."""
    parameters, options, problem = context.parameters, solver.options, solver.problem
    history = context.record(solver.engine, facts)
    if not is_automatic(parameters):
        penalty = solver.terms.as_asked(parameters["mu"], parameters["alpha"])
        solver.solve(penalty, previous or problem.zero, history)
        return history
    if _keeps_mu(context, solver, previous, history):
        return history

    assert choose is not None
    # The other solvers do not go on from the trials, which are therefore no epochs of theirs.
    history.begin_trials(options.max_iter if options.is_corrective else 0)
    history.penalty, history.scale = solver.terms.with_radius(0), problem.null.scale
    mu, pilot = choose(history)
    if history.is_stopped:
        context.source_of_mu = "that of the epoch at which the fit was stopped"
        solver.certify_trial(history)
        return history
    start = pilot if options.is_corrective else previous
    solver.solve(solver.terms.with_radius(mu), start or problem.zero, history)
    if solver.may_keep_mu and not (history.is_stopped or problem.is_trivial):
        context.draft._fingerprint = tuple(FitFingerprint.of(parameters, problem, history))
    return history
