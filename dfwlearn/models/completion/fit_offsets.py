"""Fits ``mean + row offset + column offset`` to the observed entries of a matrix.

Both kinds of offset are ridge estimates. Each penalty is the variance of the noise over that of
the offsets, both estimated on the way (the fixed point of Schall, 1991), so nothing needs tuning.
"""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.engine.base import Engine
from dfwlearn.kernels.matrix import Array, Moments
from dfwlearn.models.completion.offsets import Offsets, offset_sums

_ROUNDS = 60
_SHRINKAGES = 1e-6, 1e6


def _shrinkage(noise: float, squares: float, freedom: float) -> float:
    return float(np.clip(noise * freedom / squares, *_SHRINKAGES)) if squares else _SHRINKAGES[1]


def fit_offsets(
    engine: Engine, columns: Moments, n_rows: int, kind: str | None
) -> tuple[float, Array, float]:
    """Return the mean, the column offsets and the rows' shrinkage; `n_rows` have any entry."""
    counts, total = columns.weight, float(columns.weight.sum())
    if kind is None:
        return 0.0, np.zeros(len(counts)), math.inf
    by_row, by_column = (1.0 if kind in ("both", k) else math.inf for k in ("rows", "columns"))
    mean, seen = float(counts @ columns.mean) / total, counts > 0
    offsets = (columns.mean - mean) * seen * (by_column < math.inf)
    for _ in range(_ROUNDS):
        before = mean + offsets
        sums, (rest, squares, freedom, row_sum) = engine.scan(offset_sums, Offsets(before, by_row))
        trust = counts / (counts + by_column)
        noise = rest / max(total - freedom - trust.sum(), 1.0)
        if by_row < math.inf:
            by_row = _shrinkage(noise, squares, freedom)
        if by_column < math.inf:
            by_column = _shrinkage(noise, float(offsets @ offsets), trust.sum())
        # The best mean and column offsets for these row offsets. Those average 0 at the optimum,
        # so their mean goes over too, which alternation alone would take long to do.
        sums, share = sums + counts * offsets, 1 / (counts + min(by_column, 1e100))
        shift = float(sums @ share / (counts @ share))
        offsets = (sums - counts * shift) / (counts + by_column)
        mean += shift + row_sum / n_rows
        if counts @ (mean + offsets - before) ** 2 <= 1e-10 * rest:
            break
    return mean, offsets, by_row
