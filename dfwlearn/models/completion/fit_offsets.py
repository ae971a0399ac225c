"""Fits ``mean + row offset + column offset`` to the observed entries of a matrix.

Both kinds of offset are ridge estimates. Each penalty is the variance of the noise over that of
the offsets, both estimated on the way (the fixed point of Schall, 1991), so nothing needs tuning.
"""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.engine.base import Engine
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.moments import Moments
from dfwlearn.models.completion.offsets import Offsets, offset_sums
from dfwlearn.models.completion.units import Units

_ROUNDS = 60  # the iteration converges linearly, and has all but settled by then
_SHRINKAGES = 1e-6, 1e6  # in entries: as good as free offsets, and as good as none
_SETTLED = 1e-10  # of the squared residuals, by which a round must still move the offsets
_NO_OFFSETS = 1e100  # a finite stand-in for infinite shrinkage
_FREED = {"both": (True, True), "rows": (True, False), "columns": (False, True)}


def _shrinkage(noise: float, squares: float, freedom: float) -> float:
    return float(np.clip(noise * freedom / squares, *_SHRINKAGES)) if squares else _SHRINKAGES[1]


def fit_offsets(
    engine: Engine, columns: Moments, n_rows: int, kind: str | None, units: Units | None
) -> tuple[float, Array, float]:
    """Return the mean, the column offsets and the rows' shrinkage; `n_rows` have any entry."""
    counts = columns.weight
    total = float(columns.weight.sum())
    if kind is None:
        return 0.0, np.zeros(len(counts)), math.inf
    by_row, by_column = (1.0 if is_fitted else math.inf for is_fitted in _FREED[kind])
    mean = float(counts @ columns.mean) / total
    seen = counts > 0
    offsets = (columns.mean - mean) * seen * (by_column < math.inf)
    for _ in range(_ROUNDS):
        before = mean + offsets
        sums, (rest, squares, freedom, row_sum) = engine.scan(
            offset_sums, Offsets(before, by_row), units
        )
        trust = counts / (counts + by_column)
        noise = rest / max(total - freedom - trust.sum(), 1.0)
        if by_row < math.inf:
            by_row = _shrinkage(noise, squares, freedom)
        if by_column < math.inf:
            by_column = _shrinkage(noise, float(offsets @ offsets), trust.sum())
        # The best mean and column offsets for these row offsets. Those average 0 at the optimum,
        # so their mean goes over too, which alternation alone would take long to do.
        sums = sums + counts * offsets
        share = 1 / (counts + min(by_column, _NO_OFFSETS))
        shift = float(sums @ share / (counts @ share))
        offsets = (sums - counts * shift) / (counts + by_column)
        mean += shift + row_sum / n_rows
        if counts @ (mean + offsets - before) ** 2 <= _SETTLED * rest:
            break
    return mean, offsets, by_row
