"""Fits the folds of a cross-validation, side by side where that is faster."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfwlearn.choice.grid import Scored
from dfwlearn.engine.base import Call
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.summary import DataSummary, Fold, summarise_folds
from dfwlearn.kernels import gram
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.cv.fold_samples import FoldSamples, suits_one_sample
from dfwlearn.models.linear.representation import CHEAP_SIDE, LinearSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import NormalEquations, NormalEquationsObjective
from dfwlearn.solvers.history import History

_MOST_LOOSENING = 1000  # times tol, so that whoever asks for a very tight fit gets tight scores too
_SAMPLED_TOL = 1e-2  # that of the folds by default; whoever asks for less gets all the rows


@dataclass
class _FoldPath:
    """One fold's solver, with what it has learned of the curvature, and its last solution."""

    summary: DataSummary
    solver: LinearSolver
    last: Iterate | None = None

    def fits(self, mus: Array, begin: Callable[[DataSummary], History]) -> Iterator[History]:
        """Yield the run at each of these increasing radii, recorded in what `begin` returns."""
        self.summary.bind_chunks(self.solver.engine)
        start = self.last
        if start is None or start.norm > mus[0]:
            start = self.summary.problem.zero
        for mu in mus:
            history = begin(self.summary)
            self.solver.solve(self.solver.terms.with_radius(mu), start, history)
            self.last = start = history.iterate
            yield history

    def in_task(self, mus: Array, is_last: bool) -> tuple[_FoldPath, list[History]]:
        """Return this path as the fits at `mus` leave it, and their runs."""
        runs = list(self.fits(mus, lambda _: History(self.solver.engine)))
        if is_last:
            self.solver.forget()
        return self, runs


def _normal_equations(start: int, X: Any, y: Any, w: Any, makers: list[Call]) -> tuple[Any, ...]:
    return tuple(gram.normal_equations(make(start, X, y, w), False) for make in makers)


class FoldFits:
    """Scores radii on every fold. `solver` is that of all the rows.

    ``score(models)`` takes each fold's models, and ``pilot()`` returns the automatic model.
    """

    def __init__(
        self,
        context: FitContext[Any],
        solver: LinearSolver,
        whole: DataSummary,
        folds: list[Fold],
        score: Callable[[list[list[Any]]], Sequence[list[float]]],
        pilot: Callable[[], Iterate | None],
    ) -> None:
        self._context, self._solver, self._score = context, solver, score
        draft, engine = context.draft, solver.engine
        # The gap is first-order in the distance to the optimum, and the loss second-order. So a
        # score has settled long before the gap reaches the tolerance of the final model.
        self._tol = max(draft.tol, min(draft.tol**0.5, _MOST_LOOSENING * draft.tol))
        loose = replace(context.options(), tol=self._tol, is_certified=False)
        seeds = loose.rng.randint(2**31 - 1, size=len(folds))  # so that no fold waits for another
        try:
            summaries = summarise_folds(engine, whole, folds, draft.standardize)
        except ValueError as error:
            raise ValueError(f"In the training rows of one fold of cv: {error}") from None
        self._paths = []
        for summary, seed, sums in zip(summaries, seeds, self._sums(summaries), strict=True):
            options = replace(loose, rng=np.random.RandomState(seed))
            own = LinearSolver(engine, summary.problem, options, draft.representation, sums)
            self._paths.append(_FoldPath(summary, own))

        self._is_free_to_go = loose.is_corrective and not context.progress.needs_epochs
        self._samples, self.start = None, whole.problem.zero
        """Where the final fit is to begin. No fold has a say in that."""
        may_sample = self._is_free_to_go and self._tol >= _SAMPLED_TOL
        is_ample = may_sample and suits_one_sample(solver, self.start)
        if is_ample and (at := pilot()) is not None and suits_one_sample(solver, at):
            self._samples, self.start = FoldSamples(solver, whole, summaries, at, loose), at

    def _sums(self, summaries: list[DataSummary]) -> Sequence[NormalEquations | None]:
        """Return the folds' normal equations from one pass, if they will be used and are small."""
        solver, engine = self._solver, self._solver.engine
        is_small = max(solver.problem.shape) <= CHEAP_SIDE
        if not (is_small and isinstance(solver.objective, NormalEquationsObjective)):
            return [None] * len(summaries)
        makers = [summary.chunk_maker(engine) for summary in summaries]
        return [NormalEquations(*sums) for sums in engine.scan(_normal_equations, makers)]

    def _begin(self, summary: DataSummary) -> History:
        return self._context.record(self._solver.engine, summary, is_final=False)

    def _adopted(self, path: _FoldPath, runs: list[History]) -> Iterator[History]:
        for run in runs:
            history = self._begin(path.summary)
            history.adopt(run)
            yield history

    def _runs(self, mus: Array, is_last: bool) -> Iterator[Iterator[History]]:
        """Yield each fold's runs, which become the context's current one as they are read."""
        solver, paths = self._solver, self._paths
        if self._samples is not None:
            for number, path in enumerate(paths):
                yield self._adopted(path, self._samples.runs(number, mus))
        elif self._is_free_to_go and solver.suits_tasks(len(paths)):
            results = solver.engine.in_tasks([Call(path.in_task, mus, is_last) for path in paths])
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
        for runs in self._runs(mus, is_last):
            models.append([])
            for index, history in enumerate(runs):
                models[-1].append(self._context.result(self._tol))
                is_inactive[index] &= history.penalty.is_inactive(history.iterate.norm)
        return list(map(Scored, np.array(self._score(models)).T, is_inactive.tolist()))
