"""Fits the folds of a cross-validation, side by side where that is faster."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dfwlearn.base.parameters import has_automatic_delta
from dfwlearn.choice.grid import Scored
from dfwlearn.engine.base import Call, Engine
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.summary import DataSummary, Fold, summarise_folds
from dfwlearn.kernels import gram
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.delta import with_chosen_delta
from dfwlearn.models.linear.radii import RadiusPath
from dfwlearn.models.linear.representation import CHEAP_SIDE
from dfwlearn.models.linear.route import Form, choose_route
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.normal_equations import NormalEquations
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options

_MOST_LOOSENING = 1000  # times tol, so that whoever asks for a very tight fit gets tight scores too


def _in_task(path: RadiusPath, mus: Array, is_last: bool) -> tuple[RadiusPath, list[History]]:
    """Return a path as the fits at `mus` leave it, and their runs."""
    runs = list(path.fits(mus))
    if is_last:
        path.solver.forget()
    return path, runs


def _normal_equations(start: int, X: Any, y: Any, w: Any, makers: list[Call]) -> tuple[Any, ...]:
    return tuple(gram.normal_equations(make(start, X, y, w), False) for make in makers)


def fold_paths(
    context: FitContext[Any],
    engine: Engine,
    whole: DataSummary,
    folds: Sequence[Fold],
    options: Options,
    seeds: Iterable[int],
    chooses_delta: bool = False,
) -> list[RadiusPath]:
    """Set up the training rows of each fold. Each has a seed, so that none waits for another."""
    draft = context.draft
    try:
        summaries = summarise_folds(engine, whole, folds, draft.standardize)
    except ValueError as error:
        raise ValueError(f"In the training rows of one fold of cv: {error}") from None
    if chooses_delta:
        summaries = [
            with_chosen_delta(engine, s, draft.representation, options.max_rank) for s in summaries
        ]
    routes = [choose_route(s.problem, engine, options, draft.representation) for s in summaries]
    sums: Sequence[NormalEquations | None] = [None] * len(folds)
    is_small = max(whole.problem.shape) <= CHEAP_SIDE
    if is_small and all(route.form is Form.NORMAL_EQUATIONS for route in routes):
        makers = [summary.chunk_maker(engine) for summary in summaries]
        sums = [NormalEquations(*own) for own in engine.scan(_normal_equations, makers)]
    paths = []
    for summary, route, own, seed in zip(summaries, routes, sums, seeds, strict=True):
        seeded = replace(options, rng=np.random.RandomState(seed))
        paths.append(RadiusPath(summary, LinearSolver(engine, summary.problem, seeded, route, own)))
    return paths


class FoldFits:
    """Scores radii on every fold. `solver` is that of all the rows.

    ``score(summaries, models)`` takes each fold's summary and models. These are many, so they
    have only the summary's columns. Nothing that was learned from a fold's test rows may reach its
    fits, so they share no start and no sample.
    """

    def __init__(
        self,
        context: FitContext[Any],
        solver: LinearSolver,
        whole: DataSummary,
        folds: list[Fold],
        score: Callable[[list[DataSummary], list[list[Any]]], Sequence[list[float]]],
    ) -> None:
        self._context, self._solver, self._score = context, solver, score
        draft, engine = context.draft, solver.engine
        # The gap is first-order in the distance to the optimum, and the loss second-order. So a
        # score has settled long before the gap reaches the tolerance of the final model.
        loose = context.options()
        if solver.route.shares_folds:
            tol = whole.tol_for_every_target(min(draft.tol**0.5, _MOST_LOOSENING * draft.tol))
            loose = replace(loose, tol=max(draft.tol, tol), is_certified=False)
        self._tol = loose.tol
        seeds = loose.rng.randint(2**31 - 1, size=len(folds))
        chooses_delta = has_automatic_delta(context.parameters)
        self._paths = fold_paths(context, engine, whole, folds, loose, seeds, chooses_delta)
        self._is_free_to_go = loose.is_corrective and not context.progress.needs_epochs

    def _begin(self, summary: DataSummary) -> History:
        return self._context.record(self._solver.engine, summary, is_final=False)

    def _adopted(self, path: RadiusPath, runs: list[History]) -> Iterator[History]:
        for run in runs:
            history = self._begin(path.summary)
            history.adopt(run)
            yield history

    def _runs(self, mus: Array, is_last: bool) -> Iterator[Iterator[History]]:
        """Yield each fold's runs, which become the context's current one as they are read."""
        solver, paths = self._solver, self._paths
        if self._is_free_to_go and solver.suits_tasks(len(paths)):
            results = solver.engine.in_tasks([Call(_in_task, path, mus, is_last) for path in paths])
            self._paths = [path for path, _ in results]
            yield from (self._adopted(*result) for result in results)
        else:
            for path in paths:
                yield path.fits(mus, self._begin)
                if is_last:
                    path.solver.forget()

    def score(self, mus: Array, is_last: bool = False) -> list[Scored]:
        """Fit and score every fold at these increasing radii; keep nothing if they are the last."""
        models: list[list[Any]] = []
        is_inactive = np.ones(len(mus), bool)
        narrow = [path.summary.without_unused_columns() for path in self._paths]
        for runs, summary in zip(self._runs(mus, is_last), narrow, strict=True):
            models.append([])
            for index, history in enumerate(runs):
                models[-1].append(self._context.result(self._tol, summary))
                is_inactive[index] &= history.penalty.is_inactive(history.iterate.norm)
        scores = self._score([path.summary for path in self._paths], models)
        return list(map(Scored, np.array(scores).T, is_inactive.tolist()))
