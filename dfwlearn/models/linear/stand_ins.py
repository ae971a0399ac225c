"""Least squares with gaps in a few targets, from one reading of a large lazy input.

Among the rows that have the same gaps, the loss depends only on the means and products of the
columns. So a few weighted rows with the same means and products can stand in for them exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dfwlearn.engine import settings
from dfwlearn.engine.base import NOTHING, Watcher, add
from dfwlearn.engine.layout import Layout
from dfwlearn.engine.local import LocalEngine
from dfwlearn.engine.partition import Source
from dfwlearn.engine.session import sum_streaming
from dfwlearn.fitting.summary import Measures, measure
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.targets import Targets
from dfwlearn.kernels.comoments import Comoments
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.moments import column_moments
from dfwlearn.kernels.observed import without_nan
from dfwlearn.models.linear.one_reading import FewRows, is_large_and_narrow
from dfwlearn.models.linear.representation import LinearSolver
from dfwlearn.objectives.normal_equations import SummedObjective
from dfwlearn.objectives.rows import RowObjective

_MOST_TARGETS = 4  # each doubles the patterns of gaps, and so the sums


def suits_stand_ins(X: Any, targets: Targets) -> bool:
    """Return whether X may be large, and the sums of every pattern of gaps are small."""
    is_masked_squares = targets.loss.is_quadratic and targets.loss.is_masked
    return is_masked_squares and targets.n_outputs <= _MOST_TARGETS and is_large_and_narrow(X)


def _read_piece(X: Matrix, y: Matrix, w: Any, targets: Targets, names: Names) -> tuple[Any, ...]:
    """Return the measures, the rows if they are few, and the comoments of each pattern."""
    patterns = np.diff(np.append(0, np.cumsum(2**y.indices))[y.indptr])  # a bit for each target
    measures, by_pattern = NOTHING, [Comoments(0.0, np.zeros(0), np.zeros(0))] * 2 ** y.shape[1]
    for pattern in np.flatnonzero(np.bincount(patterns)):
        rows = np.flatnonzero(patterns == pattern)
        own_X, own_y, own_w = X[rows], y[rows], None if w is None else w[rows]
        own, Y = measure(own_X, own_y, own_w, targets, names), own_y.toarray()
        by_pattern[pattern] = Comoments.of(own_X, Y, own_w, own[0], column_moments(Y, own_w))
        measures = add(measures, own)
    return measures, FewRows([(X, y, w)]), tuple(by_pattern)


def _rows_like(sums: Comoments) -> Array:
    """Return equally weighted rows with these means and products: a pair on each principal axis."""
    sizes = np.sqrt(np.maximum(np.diag(sums.products), 0))
    divisors = np.where(sizes > 0, sizes, np.inf)
    values, axes = np.linalg.eigh(sums.products / np.outer(divisors, divisors))
    steps = (axes * np.sqrt(np.maximum(values, 0) * len(values) / sums.weight)).T * sizes
    return sums.mean + np.vstack([steps, -steps])


class StandIns(LocalEngine):
    """Holds those rows. Only the reading counts as a pass, or as a round."""

    def _count(self, rounds: int, floats: int, passes: float) -> None:
        return

    @classmethod
    def of(cls, by_pattern: Sequence[Comoments], m: int) -> StandIns:
        """Load the rows of all the patterns of gaps in `m` targets."""
        tables, weights = [], []
        for pattern, sums in enumerate(by_pattern):
            if sums.weight:
                rows = _rows_like(sums)
                rows[:, -m:][:, pattern >> np.arange(m) & 1 == 0] = np.nan
                tables.append(rows)
                weights.append(np.full(len(rows), sums.weight / len(rows)))
        X, Y = np.split(np.vstack(tables), [-m], axis=1)
        data = {"X": np.ascontiguousarray(X), "y": without_nan(Y), "w": np.concatenate(weights)}
        engine = cls([Source(name, each, np.asarray) for name, each in data.items()], 1, Layout)
        engine.kernels = settings.kernels()
        engine.load()
        engine.rounds, engine.passes = 1, 1.0
        return engine


class _FromSums(RowObjective):
    """It has the rounding of the sums that its rows were made from."""

    magnitude: Any = SummedObjective.magnitude
    gradient_magnitude: Any = SummedObjective.gradient_magnitude


class StandInSolver(LinearSolver):
    """Solves on `StandIns`."""

    def _make_objective(self) -> RowObjective:
        plain = super()._make_objective()
        return _FromSums(plain.problem, plain.rows, dense_gradient=True, dense_hessian=True)


def read_stand_ins(
    sources: Sequence[Source], targets: Targets, watcher: Watcher | None
) -> tuple[tuple[StandIns, Measures] | None, Sequence[Source]]:
    """Return the stand-ins with the measures of the real rows, or else sources to go on with."""
    found = sum_streaming(sources, _read_piece, targets, sources[0].names, watcher=watcher)
    if found is None:
        return None, sources
    (of_X, of_y, _, doubles, size), few, by_pattern = found
    if few.pieces is not None or not size.n_rows:
        return None, few.in_place_of(sources)
    engine = StandIns.of(by_pattern, targets.n_outputs)
    counts = np.full(2, float(engine.n_rows * len(of_X.mean)))
    return (engine, (of_X, of_y, counts, doubles, replace(size, n_rows=engine.n_rows))), sources
