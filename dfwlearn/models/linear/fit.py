"""The course of a linear fit: validate, read, summarise, choose a route, and follow it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from dfwlearn.base.parameters import has_automatic_delta, is_automatic
from dfwlearn.engine import settings
from dfwlearn.engine.base import Engine
from dfwlearn.engine.local import SummedRows
from dfwlearn.engine.partition import Source
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.course import choose_and_solve
from dfwlearn.fitting.memory import smallest_memory
from dfwlearn.fitting.summary import DataSummary, summarise
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.targets import Targets, validate_for_fit
from dfwlearn.models.linear.automatic import automatic_radius
from dfwlearn.models.linear.base import E
from dfwlearn.models.linear.coreset import load_coreset
from dfwlearn.models.linear.delta import with_chosen_delta
from dfwlearn.models.linear.diagnosis import diagnose
from dfwlearn.models.linear.representation import FORCED, check_dense_fits
from dfwlearn.models.linear.route import Rows, choose_route, rows_to_try
from dfwlearn.models.linear.size import check_fit_is_held
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.models.linear.statistics import SufficientStatistics, read_statistics
from dfwlearn.objectives.normal_equations import NormalEquationsObjective
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options

_MOST_KEPT_COLUMNS = 512  # of X and y together, whose products add 2 MB to a saved model


def fit_linear_model(estimator: E, X: Any, y: Any, sample_weight: Any) -> E:
    """Fit a linear model at one radius or penalty."""
    with FitContext(estimator) as context:
        context.tell_callbacks(X, y, sample_weight)
        options = context.options()
        targets, sources = _validate(context, options, X, y, sample_weight)
        set_up = partial(summary_and_solver, context, options, targets, sources[0].names)

        def solve(summary: DataSummary, solver: LinearSolver) -> History:
            previous = estimator._previous(summary) if context.is_warm else None
            _keep_statistics(context.draft, summary, solver)
            choose = partial(automatic_radius, context, summary, solver)
            return choose_and_solve(context, solver, summary, previous, choose)

        rows = rows_to_try(sources[0].data, targets, options, estimator.representation)
        if rows is not Rows.HELD:
            statistics, sources = read_statistics(sources, targets, context.watcher)
            if statistics is not None:
                rows = rows if statistics.measures.gaps else Rows.STATISTICS
                summary, solver = set_up(statistics, rows)
                # The sums square the condition number, so the rows may get past a stall.
                if solver.route.rows is rows and solve(summary, solver).outcome != Outcome.STALLED:
                    return finish(context, summary, solver)
        summary, solver = set_up(context.load(sources))
        solve(summary, solver)
        return finish(context, summary, solver)


def finish(context: FitContext[E], summary: DataSummary, solver: LinearSolver) -> E:
    """Warn of what the last run neglects, and make the estimator its model."""
    diagnose(context, summary, solver)
    return context.store(lambda model: model._calibrate(solver.engine, summary))


def load_and_summarise(
    context: FitContext[E], X: Any, y: Any, sample_weight: Any, metadata: Sequence[Source] = ()
) -> tuple[DataSummary, LinearSolver]:
    """Validate the inputs, hold them and summarise them; return a solver for all the rows."""
    options = context.options()
    targets, sources = _validate(context, options, X, y, sample_weight)
    engine = context.load([*sources, *metadata])
    return summary_and_solver(context, options, targets, sources[0].names, engine)


def _validate(
    context: FitContext[E], options: Options, X: Any, y: Any, sample_weight: Any
) -> tuple[Targets, Sequence[Source]]:
    draft = context.draft
    targets = draft._targets(y)
    draft._expect_targets(y, context.is_warm)
    sources = validate_for_fit(draft, X, y, sample_weight, targets, context.is_warm)
    shape = draft.n_features_in_, targets.n_outputs
    check_dense_fits(FORCED[draft.representation], options, *shape, smallest_memory())
    return targets, sources


def summary_and_solver(
    context: FitContext[E],
    options: Options,
    targets: Targets,
    names: Names,
    data: Engine | SufficientStatistics,
    rows: Rows = Rows.HELD,
) -> tuple[DataSummary, LinearSolver]:
    """Set the problem up from rows that an engine holds, or from their statistics."""
    draft, sums = context.draft, None
    if isinstance(data, Engine):
        engine, measures = data, None
    elif rows is Rows.CORESET:
        engine, measures = load_coreset(data)
    else:
        engine, measures = SummedRows(data.n_rows), data.measures
    may_narrow = isinstance(data, Engine) and settings.shortcuts()
    summary = summarise(
        engine, targets, draft.fit_intercept, names, draft.standardize, measures, may_narrow
    )
    check_fit_is_held(summary, engine, options, is_automatic(context.parameters))
    if has_automatic_delta(context.parameters):
        summary = with_chosen_delta(engine, summary, draft.representation, options.max_rank)
    summary.bind_chunks(engine)
    problem, is_chosen = summary.problem, is_automatic(context.parameters)
    n_rows = None if isinstance(data, Engine) else data.measures.size.n_rows
    route = choose_route(problem, engine, options, draft.representation, rows, is_chosen, n_rows)
    if isinstance(data, SufficientStatistics) and rows is not Rows.CORESET:
        sums = data.normal_equations(problem)
    solver = LinearSolver(engine, problem, options, route, sums)
    context.follow_route(partial(_describe, solver))
    return summary, solver


def _describe(solver: LinearSolver) -> str:
    columns = solver.problem.design.columns
    if columns.used is None:
        return solver.describe()
    unused = f"{columns.width - len(columns.used):,} of {columns.width:,}"
    return f"{solver.describe()} The columns of zeros, {unused}, were left out."


def _keep_statistics(draft: Any, summary: DataSummary, solver: LinearSolver) -> None:
    """Keep what `partial_fit` needs to go on from this fit, if that is at hand and small."""
    vars(draft).pop("_sums", None)
    width = draft.n_features_in_ + summary.problem.shape[1]
    if not (summary.problem.loss.is_uniform and width <= _MOST_KEPT_COLUMNS):
        return
    if isinstance(objective := solver.objective, NormalEquationsObjective):
        statistics = SufficientStatistics.of_fit(summary, objective.sums, solver.engine.n_rows)
        draft._sums = statistics.saved()
