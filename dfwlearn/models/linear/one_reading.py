"""Least squares on a large lazy input from one reading, which neither holds nor writes the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.choice.gcv import FEW_ROWS
from dfwlearn.engine.base import Watcher
from dfwlearn.engine.partition import Source, is_lazy, is_lazy_frame, stack
from dfwlearn.engine.session import sum_streaming
from dfwlearn.fitting.summary import DataSummary, Measures, measure
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.read import width
from dfwlearn.inputs.targets import Targets
from dfwlearn.kernels.comoments import Comoments
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.moments import Moments
from dfwlearn.kernels.sample_size import SampleSize
from dfwlearn.models.linear.representation import CHEAP_SIDE, LinearSolver
from dfwlearn.objectives.normal_equations import (
    FEW_TARGETS,
    NormalEquations,
    NormalEquationsObjective,
)

_MOST_KEPT_COLUMNS = 512  # of X and y together, whose products add 2 MB to a saved model
_FEWEST_PIECES = 8  # fewer fit in memory, where holding them costs nothing


class FewRows:
    """The rows themselves for as long as they are few, since the choice of mu then reads them."""

    def __init__(self, pieces: list[tuple[Any, ...]] | None) -> None:
        is_few = pieces is not None and sum(piece[0].shape[0] for piece in pieces) <= FEW_ROWS
        self.pieces = pieces if is_few else None

    def __add__(self, other: FewRows) -> FewRows:
        return FewRows(self.pieces and other.pieces and self.pieces + other.pieces)

    def in_place_of(self, sources: Sequence[Source]) -> Sequence[Source]:
        """Return sources that hold these rows, if they are few."""
        if self.pieces is None:
            return sources
        return [
            replace(source, data=None if source.data is None else stack(pieces, 0))
            for source, pieces in zip(sources, zip(*self.pieces, strict=True), strict=True)
        ]


class Reading(NamedTuple):
    """All that least squares needs of some rows."""

    measures: Measures
    comoments: Comoments
    n_rows: int

    def plain(self) -> tuple[Any, ...]:
        """Return it as tuples of numbers and arrays, in which a model is saved."""
        of_X, of_y, counts, doubles, size = self.measures
        parts = map(astuple, (of_X, of_y, size, self.comoments))
        return *parts, counts, doubles, self.n_rows

    @classmethod
    def of_plain(cls, saved: tuple[Any, ...]) -> Reading:
        """Undo `plain`."""
        of_X, of_y, size, comoments, counts, doubles, n_rows = saved
        measures = Moments(*of_X), Moments(*of_y), counts, doubles, SampleSize(*size)
        return cls(measures, Comoments(*comoments), n_rows)

    @classmethod
    def of_fit(cls, summary: DataSummary, sums: NormalEquations, n_rows: int) -> Reading:
        """Return that of the rows whose normal equations a fit has formed."""
        design, of_X, of_y = summary.problem.design, summary.moments, summary.of_targets
        assert sums.yy is not None
        products = np.block([[sums.xx, sums.xy], [sums.xy.T, sums.yy]])
        centres, mean = (
            (design.centre, summary.problem.null.centre),
            np.append(of_X.mean, of_y.mean),
        )
        comoments = Comoments.from_products(products, design.weight, mean, *centres)
        counts = np.full(2, design.density * n_rows * len(of_X.mean))
        return cls(
            (of_X, of_y, counts, int(design.dtype != np.float32), design.size), comoments, n_rows
        )


def read(X: Matrix, y: Matrix, w: Array | None, targets: Targets, names: Names) -> Reading:
    """Check some rows, and sum them up."""
    measures = measure(X, y, w, targets, names)
    return Reading(measures, Comoments.of(X, y, w, *measures[:2]), X.shape[0])


def _read_piece(X: Matrix, y: Matrix, w: Array | None, *args: Any) -> tuple[Any, ...]:
    return *read(X, y, w, *args), FewRows([(X, y, w)])


def is_large_and_narrow(X: Any) -> bool:
    """Return whether X is lazy and may have many rows, but few columns."""
    if not is_lazy(X) or (not is_lazy_frame(X) and X.shape[0] <= FEW_ROWS):
        return False
    return width(X) <= CHEAP_SIDE and len(X.__dask_keys__()) >= _FEWEST_PIECES


def suits_one_reading(X: Any, targets: Targets) -> bool:
    """Return whether X may be large, and the normal equations are small."""
    return targets.loss.is_uniform and targets.n_outputs <= FEW_TARGETS and is_large_and_narrow(X)


def read_once(
    sources: Sequence[Source], targets: Targets, watcher: Watcher | None
) -> tuple[Reading | None, Sequence[Source]]:
    """Return the sums of X, y and the weights if they will do, and the sources to go on with."""
    found = sum_streaming(sources, _read_piece, targets, sources[0].names, watcher=watcher)
    if found is None:
        return None, sources
    *reading, few = found
    return Reading(*reading) if few.pieces is None else None, few.in_place_of(sources)


def sums_to_keep(summary: DataSummary, solver: LinearSolver) -> tuple[Any, ...] | None:
    """Return what `partial_fit` needs to go on from a fit, if that is at hand and small."""
    if not (summary.problem.loss.is_uniform and sum(summary.problem.shape) <= _MOST_KEPT_COLUMNS):
        return None
    if not isinstance(objective := solver.objective, NormalEquationsObjective):
        return None
    return Reading.of_fit(summary, objective.sums, solver.engine.n_rows).plain()
