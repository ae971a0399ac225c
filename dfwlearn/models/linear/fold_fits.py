"""Fits the folds of a cross-validation, side by side where that is faster."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dfwlearn.base.context import FitContext
from dfwlearn.base.summary import DataSummary, Fold, summarise
from dfwlearn.base.walk import INSIDE
from dfwlearn.engine.base import Call, Engine
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.grid import Scored
from dfwlearn.models.linear.representation import LinearSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization

_MOST_SLACK = 1000  # times tol, so that whoever asks for a very tight fit gets tight scores too


@dataclass
class _FoldPath:
    """One fold's solver, with what it has learned of the curvature, and its last solution."""

    engine: Engine
    summarise: Callable[[Engine], DataSummary]
    options: Options
    representation: str
    summary: DataSummary | None = None
    solver: LinearSolver | None = None
    last: Iterate | None = None

    def fits(self, mus: Array, begin: Callable[[DataSummary], History]) -> Iterator[History]:
        """Yield the run at each of these increasing radii, recorded in what `begin` returns."""
        if self.summary is None or self.solver is None:
            try:
                self.summary = self.summarise(self.engine)
            except ValueError as error:
                raise ValueError(f"In the training rows of one fold of cv: {error}") from None
            problem = self.summary.problem
            self.solver = LinearSolver(self.engine, problem, self.options, self.representation)
        self.summary.bind_chunks(self.engine)
        start = self.last
        if start is None or start.norm > mus[0]:
            start = self.summary.problem.zero
        for mu in mus:
            history = begin(self.summary)
            self.solver.solve(Regularization(float(mu)), start, history)
            self.last = start = history.iterate
            yield history

    def in_task(self, mus: Array, is_last: bool) -> tuple[_FoldPath, list[History]]:
        """Return this path as the fits at `mus` leave it, and their runs."""
        runs = list(self.fits(mus, lambda _: History(self.engine)))
        return (replace(self, solver=None) if is_last else self), runs


class FoldFits:
    """Scores radii on every fold. `solver` is that of all the rows."""

    def __init__(
        self,
        context: FitContext[Any],
        solver: LinearSolver,
        whole: DataSummary,
        folds: list[Fold],
        score: Callable[[Fold, list[Any]], list[float]],
    ) -> None:
        self._context, self._solver, self._folds, self._score = context, solver, folds, score
        draft = context.draft
        # The gap is first-order in the distance to the optimum, and the loss second-order. So a
        # score has settled long before the gap reaches the tolerance of the final model.
        self._tol = max(draft.tol, min(draft.tol**0.5, _MOST_SLACK * draft.tol))
        loose = replace(context.options(), tol=self._tol, is_certified=False)
        of_fold = partial(
            summarise,
            targets=whole.targets,
            fit_intercept=draft.fit_intercept,
            names=whole.names,
            standardize=draft.standardize,
        )
        seeds = loose.rng.randint(2**31 - 1, size=len(folds))  # so that no fold waits for another
        self._paths = [
            _FoldPath(
                solver.engine,
                partial(of_fold, fold=fold),
                replace(loose, rng=np.random.RandomState(seed)),
                draft.representation,
            )
            for fold, seed in zip(folds, seeds, strict=True)
        ]

    def _begin(self, summary: DataSummary) -> History:
        return self._context.record(self._solver.engine, summary, is_final=False)

    def _adopted(self, path: _FoldPath, runs: list[History]) -> Iterator[History]:
        assert path.summary is not None
        for run in runs:
            history = self._begin(path.summary)
            history.adopt(run)
            yield history

    def _runs(self, mus: Array, is_last: bool) -> list[Iterator[History]]:
        """Return each fold's runs, which become the context's current one as they are read."""
        solver, paths = self._solver, self._paths
        is_free_to_go = solver.options.is_corrective and not self._context.progress.needs_epochs
        if not (is_free_to_go and solver.suits_tasks(len(paths))):
            return [path.fits(mus, self._begin) for path in paths]
        results = solver.engine.in_tasks([Call(path.in_task, mus, is_last) for path in paths])
        self._paths = [path for path, _ in results]
        return [self._adopted(*result) for result in results]

    def score(self, mus: Array, is_last: bool = False) -> list[Scored]:
        """Fit and score every fold at these increasing radii; keep nothing if they are the last."""
        scores, is_free = [], np.ones(len(mus), bool)
        for number, runs in enumerate(self._runs(mus, is_last)):
            models = []
            for index, history in enumerate(runs):
                models.append(self._context.result(self._tol))
                is_free[index] &= history.iterate.norm < INSIDE * mus[index]
            scores.append(self._score(self._folds[number], models))
            if is_last:
                self._paths[number].solver = None
        return list(map(Scored, np.array(scores).T, is_free.tolist()))
