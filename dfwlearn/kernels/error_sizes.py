"""Quantiles of a model's absolute errors, from a histogram that adds up over the chunks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.matrix import TINY, Array, tiles

_BINS_PER_OCTAVE = 16  # each is 4% wide, which is finer than any use of a spread
_OCTAVES = 32  # on either side of the unit; errors beyond them go to the outermost bins
_MIDDLE = _OCTAVES * _BINS_PER_OCTAVE
_NORMAL_MEDIAN = 0.6745  # of the absolute value of a standard normal variable


@dataclass(frozen=True)
class ErrorSizes:
    """Absolute errors in bins of equal ratio; ``+`` pools two sets of rows."""

    unit: float
    """The edge between the two middle bins. Given in the units of y, it makes the bins follow."""
    weights: Array
    largest: float

    def __add__(self, other: ErrorSizes) -> ErrorSizes:
        return ErrorSizes(self.unit, self.weights + other.weights, max(self.largest, other.largest))

    @property
    def spread(self) -> float:
        """The standard deviation of normal errors with this median; 0 if most errors are."""
        below = np.cumsum(self.weights)
        index = int(np.searchsorted(below, below[-1] / 2))
        if not index:
            return 0.0
        edge = index + 1 - (below[index] - below[-1] / 2) / self.weights[index]
        return float(self.unit * 2 ** ((edge - _MIDDLE) / _BINS_PER_OCTAVE) / _NORMAL_MEDIAN)


def error_sizes(chunk: Chunk, at: Point | None, unit: float, varies: Array) -> ErrorSizes:
    """Measure the errors of a model, or of scores of 0, in the outputs of the mask `varies`."""
    found = ErrorSizes(unit, np.zeros(2 * _MIDDLE), 0.0)

    def visit(Z: Array, rows: slice) -> None:
        nonlocal found
        errors, w = chunk.targets(rows), chunk.weights(rows)
        if at is not None:
            errors = errors - chunk.scores(Z, at.Q, rows) - chunk.offsets(at.b, rows)
        weights = np.ones(errors.shape) * chunk.offsets(varies, rows)
        weights *= 1.0 if w is None else w[:, None]
        sizes = np.abs(errors[weights > 0], dtype=np.float64)
        places = _MIDDLE + _BINS_PER_OCTAVE * np.log2(sizes / unit + TINY)
        bins = np.clip(places, 0, 2 * _MIDDLE - 1).astype(np.intp)
        counts = np.bincount(bins, weights[weights > 0], 2 * _MIDDLE)
        found += ErrorSizes(unit, counts, float(sizes.max(initial=0.0)))

    if at is None:
        for rows in tiles(chunk.X.shape[0], chunk.tile_height):
            visit(np.zeros(0), rows)
    else:
        chunk.sweep(at.P, visit)
    return found
