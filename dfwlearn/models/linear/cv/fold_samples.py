"""Fits the folds of tall data on one sample, after one pass that they all share.

That pass finds each fold's exact gradient at the automatic model, which corrects the fold's loss on
the sample. With k rows for each weight, what a radius gains or loses beside that model is then
right to about one part in k. The scores still come from all the test rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.base import Call, Engine
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.kernels import importance, passes
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.matrix import Array, Centre, Matrix
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.base import Linearization
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.objectives.sampled import SampledObjective, sample_size
from dfwlearn.solvers.corrective.correction import Correction
from dfwlearn.solvers.corrective.solver import CorrectiveRun
from dfwlearn.solvers.corrective.tall import is_tall
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.penalty import Terms

_ROWS_PER_WEIGHT = 10  # the k above


def suits_one_sample(solver: LinearSolver, at: Iterate) -> bool:
    """Return whether a sample stands in well for all the rows, near this model."""
    objective = solver.objective
    if not (solver.options.is_corrective and is_tall(objective, solver.options, at)):
        return False
    assert isinstance(objective, RowObjective)
    sample = SampledObjective.of(objective, sample_size(solver.problem, solver.engine, at.rank))
    return solver.has_trusty_samples and sample.rows_per_weight(at.rank) >= _ROWS_PER_WEIGHT


def _linearize_folds(
    start: int,
    X: Matrix,
    y: Matrix,
    w: Array | None,
    whole: Call,
    folds: Sequence[tuple[Call, Point]],
    dtype: DTypeLike,
    plan: importance.Plan,
) -> tuple[Any, list[Chunk]]:
    """Return `passes.linearize` of each fold, and a sample with the weights of each."""
    curvatures, sums, weightings = np.zeros(X.shape[0]), [], []
    for make, at in folds:
        chunk = make(start, X, y, w)
        sums.append(passes.linearize(chunk, at, None, False, dtype, curvatures))
        weightings.append(chunk.w)
    chunk = whole(start, X, y, w)
    return tuple(sums), importance.draw(chunk, curvatures, plan, dtype, weightings)


def _as_fold(start: int, chunk: Chunk, number: int, centre: Centre, y_centre: Any) -> Chunk:
    assert chunk.w is not None
    w = np.ascontiguousarray(chunk.w[:, number])
    return replace(chunk, w=w, x_centre=centre, y_centre=y_centre, cache={})


@dataclass
class _FoldOnSample:
    """One fold's corrected loss, and what its last fit has left."""

    view: Call
    terms: Terms
    objective: SampledObjective
    options: Options
    anchor: Linearization
    correction: Correction
    is_anchored: bool = False

    def fits(self, engine: Engine, mus: Array) -> tuple[_FoldOnSample, list[History]]:
        """Return this fold as the fits at these increasing radii leave it, and their runs."""
        objective, runs = self.objective, []
        engine.bind(self.view)
        objective.rows = Batches(engine)
        if not self.is_anchored:
            objective.anchor_at(self.anchor)
            self.is_anchored = True
        for mu in mus:
            history, bound = History(engine), self.terms.with_radius(mu)
            history.penalty, history.scale = bound, objective.null.scale
            start = bound.project(self.anchor.at)
            run = CorrectiveRun(objective, bound, start, self.options, history, self.correction)
            history.outcome = run.finish()
            runs.append(history)
        return self, runs


class FoldSamples:
    """The sample, and each fold's view of it. `solver` and `whole` are those of all the rows."""

    def __init__(
        self,
        solver: LinearSolver,
        whole: DataSummary,
        folds: Sequence[DataSummary],
        at: Iterate,
        options: Options,
    ) -> None:
        engine, objective = solver.engine, solver.objective
        assert isinstance(objective, RowObjective)
        size = sample_size(solver.problem, solver.engine, at.rank)
        U, s, V, b = whole.problem.raw_model(at)
        starts = [fold.problem.iterate_of(U.T * s, V, b) for fold in folds]
        each = [(f.chunk_maker(engine), at.point) for f, at in zip(folds, starts, strict=True)]
        plan = objective.sampling_plan(at, size, options.rng)
        arguments = whole.chunk_maker(engine), each, objective.fastest_dtype, plan
        sums, self._sample = engine.scan_and_keep(_linearize_folds, importance.pool, *arguments)

        self._folds = []
        own = replace(Options.for_pilot(), tol=options.tol, is_certified=False)
        for number, fold in enumerate(folds):
            rows = RowObjective(fold.problem, objective.rows, True, objective.dense_hessian)
            view = Call(_as_fold, number, rows.design.centre, rows.null.centre)
            anchor = rows.linearization_of(starts[number], sums[number], objective.fastest_dtype)
            sample = SampledObjective.of(rows, size)
            self._folds.append(_FoldOnSample(view, solver.terms, sample, own, anchor, Correction()))

    def runs(self, number: int, mus: Array) -> list[History]:
        """Return a fold's runs at these increasing radii."""
        self._folds[number], runs = self._sample.run(self._folds[number].fits, mus)
        return runs
