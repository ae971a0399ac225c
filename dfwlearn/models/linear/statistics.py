"""The sufficient statistics of least squares, which stand for rows that are not held."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from dfwlearn.engine.base import Watcher, add_all
from dfwlearn.engine.partition import Source, stack
from dfwlearn.engine.session import sum_streaming
from dfwlearn.fitting.summary import DataSummary, Measures, measure
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.targets import Targets
from dfwlearn.kernels.comoments import Comoments
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.moments import Moments, Ranges, column_moments
from dfwlearn.kernels.sample_size import FEW_ROWS, SampleSize
from dfwlearn.objectives.normal_equations import NormalEquations
from dfwlearn.objectives.problem import Problem

COMPLETE = 0
"""The pattern of the rows without a gap. Bit j of a pattern is set if target j is missing."""


@dataclass(frozen=True)
class SufficientStatistics:
    """All that least squares needs of some rows; ``+`` pools two sets of rows."""

    measures: Measures
    by_pattern: dict[int, Comoments]
    """Of the rows that lack the same targets."""
    n_rows: int

    @classmethod
    def of(
        cls, X: Matrix, y: Matrix, w: Array | None, targets: Targets, names: Names
    ) -> SufficientStatistics:
        """Check some rows, and sum them up."""
        if not targets.loss.is_masked:
            found = measure(X, y, w, targets, names)
            return cls(found, {COMPLETE: Comoments.of(X, y, w, found.of_X, found.of_y)}, X.shape[0])
        observed = np.diff(np.append(0, np.cumsum(2**y.indices))[y.indptr])
        parts = []
        for bits in np.flatnonzero(np.bincount(observed)):
            rows = np.flatnonzero(observed == bits)
            own_X, own_y, own_w = X[rows], y[rows], None if w is None else w[rows]
            found, Y = measure(own_X, own_y, own_w, targets, names), own_y.toarray()
            sums = Comoments.of(own_X, Y, own_w, found.of_X, column_moments(Y, own_w))
            parts.append(cls(found, {2 ** y.shape[1] - 1 - int(bits): sums}, len(rows)))
        return add_all(*parts)

    @classmethod
    def of_fit(
        cls, summary: DataSummary, sums: NormalEquations, n_rows: int
    ) -> SufficientStatistics:
        """Return those of the rows whose normal equations a fit has formed."""
        design, of_X, of_y = summary.problem.design, summary.moments, summary.of_targets
        assert sums.yy is not None
        products = np.block([[sums.xx, sums.xy], [sums.xy.T, sums.yy]])
        centres = design.centre, summary.problem.null.centre
        mean = np.append(of_X.mean, of_y.mean)
        comoments = Comoments.from_products(products, design.weight, mean, *centres)
        entries = np.full(2, design.density * n_rows * len(of_X.mean))
        doubles = int(design.dtype != np.float32)
        measures = Measures(of_X, of_y, entries, doubles, design.size, 0, summary.ranges)
        return cls(measures, {COMPLETE: comoments}, n_rows)

    def __add__(self, other: SufficientStatistics) -> SufficientStatistics:
        by_pattern = dict(self.by_pattern)
        for pattern, sums in other.by_pattern.items():
            by_pattern[pattern] = by_pattern[pattern] + sums if pattern in by_pattern else sums
        measures = self.measures + other.measures
        return SufficientStatistics(measures, by_pattern, self.n_rows + other.n_rows)

    def normal_equations(self, problem: Problem) -> NormalEquations:
        """Return those of the rows without a gap, centred and scaled as the problem has them."""
        centres = problem.design.centre, problem.null.centre
        return NormalEquations(*self.by_pattern[COMPLETE].about(*centres))

    def saved(self) -> tuple[Any, ...]:
        """Return them as tuples of numbers and arrays, in which a model is saved."""
        found = self.measures
        parts = map(astuple, (found.of_X, found.of_y, found.size, self.by_pattern[COMPLETE]))
        ranges = () if found.ranges is None else astuple(found.ranges)
        return *parts, found.entries, found.doubles, self.n_rows, *ranges

    @classmethod
    def restored(cls, saved: tuple[Any, ...]) -> SufficientStatistics:
        """Undo `saved`."""
        of_X, of_y, size, comoments, entries, doubles, n_rows, *ranges = saved  # none in format 3
        measures = Measures(Moments(*of_X), Moments(*of_y), entries, doubles, SampleSize(*size))
        measures = replace(measures, ranges=Ranges(*ranges) if ranges else None)
        return cls(measures, {COMPLETE: Comoments(*comoments)}, n_rows)


class _FewRows:
    """The rows themselves for as long as they are few, so that they need not be read again."""

    def __init__(self, pieces: list[tuple[Any, ...]] | None) -> None:
        is_few = pieces is not None and sum(piece[0].shape[0] for piece in pieces) <= FEW_ROWS
        self.pieces = pieces if is_few else None

    def __add__(self, other: _FewRows) -> _FewRows:
        return _FewRows(self.pieces and other.pieces and self.pieces + other.pieces)


def _read_piece(X: Matrix, y: Matrix, w: Array | None, *args: Any) -> tuple[Any, ...]:
    return SufficientStatistics.of(X, y, w, *args), _FewRows([(X, y, w)])


def read_statistics(
    sources: Sequence[Source], targets: Targets, watcher: Watcher | None
) -> tuple[SufficientStatistics | None, Sequence[Source]]:
    """Sum lazy X, y and weights up as they are read; return that and the sources to go on with.

    There are no statistics if the sources are not cut alike, or if they turn out to have few rows.
    In the second case, the sources that are returned hold those rows.
    """
    found = sum_streaming(sources, _read_piece, targets, sources[0].names, watcher=watcher)
    if found is None:
        return None, sources
    statistics, few = found
    if few.pieces is None:
        return statistics, sources
    return None, [
        replace(source, data=None if source.data is None else stack(pieces, 0))
        for source, pieces in zip(sources, zip(*few.pieces, strict=True), strict=True)
    ]
