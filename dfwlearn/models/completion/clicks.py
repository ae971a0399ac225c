"""A matrix whose unlisted entries are 0. docs/mathematics.md has the method and its gap.

The entries are divided by powers of their row's and their column's counts, which gives A. The
solution is then the singular value decomposition of A, with a threshold taken off each value.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.base.ranking import largest
from dfwlearn.engine.base import Engine
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.targets import checked_moments
from dfwlearn.kernels.matrix import TINY, Array, Matrix, tile_rows, tiles, times
from dfwlearn.models.completion.chunk import Slabs
from dfwlearn.models.completion.summary import count_no_ids, warn_if_table_of_ids

# Without these, the busiest users and the best sellers would take all the leading directions.
_ROW_POWER, _COLUMN_POWER = 1 / 2, 1 / 4
_HIDDEN = 5  # one in so many entries is hidden from a row that is scored
_LISTED = 100  # places of a ranking, beyond which a hidden entry counts as missed
_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, which scatters integers evenly


def listed(A: Matrix) -> Matrix:
    """Return the entries that are not 0, in double precision."""
    A = A.astype(np.float64, copy=True)
    A.eliminate_zeros()
    return A


def _row_scales(A: Matrix) -> Array:
    return (np.diff(A.indptr) + 1.0) ** _ROW_POWER


def normalised(A: Matrix, column_scales: Array) -> Matrix:
    """Return some rows of A, given their `listed` entries."""
    scales = np.repeat(_row_scales(A), np.diff(A.indptr)) * column_scales[A.indices]
    return sp.csr_matrix((A.data / scales, A.indices, A.indptr), A.shape)


def scattered(keys: Array, count: int) -> Array:
    """Return a number below `count` for each integer, as if at random."""
    keys = keys.astype(np.uint64)
    keys = (keys * _MIX ^ (keys * _MIX) >> np.uint64(32)) * _MIX
    return (keys >> np.uint64(32)) % np.uint64(count)


def split(A: Matrix) -> tuple[Matrix, Matrix]:
    """Return the shown and the hidden entries, which follow from each row's own columns."""
    totals = np.diff(np.append(0, np.cumsum(A.indices, dtype=np.int64))[A.indptr])
    keys = np.repeat(totals, np.diff(A.indptr)) * A.shape[1] + A.indices + 1
    is_hidden = scattered(keys, _HIDDEN) == 0
    parts = (
        sp.csr_matrix((A.data * part, A.indices, A.indptr), A.shape)
        for part in (~is_hidden, is_hidden)
    )
    shown, hidden = map(listed, parts)
    return shown, hidden


@dataclass(frozen=True)
class Projection:
    """Estimates any row from its own entries, exactly as the fit does for its rows."""

    V: Array
    shares: Array
    """What the threshold leaves of each singular value."""
    column_scales: Array
    popularity: Array
    """The estimates for a row without entries."""

    def estimates(self, A: Matrix) -> Array:
        """Return the estimates of all the entries of a few rows."""
        scaled = A.data / self.column_scales[A.indices]
        along = times(
            sp.csr_matrix((scaled.astype(self.V.dtype), A.indices, A.indptr), A.shape), self.V
        )
        scores = (along * self.shares).astype(self.V.dtype) @ self.V.T
        scores *= self.column_scales
        scores[(A != 0).getnnz(axis=1) == 0] = self.popularity
        return scores

    def ranking_gain(self, A: Matrix) -> Array:
        """Return the sum of the rows' NDCG for their hidden entries, and how many rows have any."""
        shown, hidden = split(listed(A))
        shown.data /= np.abs(shown.data).max(initial=TINY)  # so that single precision holds it
        rows, count = np.flatnonzero(hidden.getnnz(axis=1)), min(_LISTED, A.shape[1])
        discounts, total = 1 / np.log2(np.arange(count) + 2), 0.0
        for tile in tiles(len(rows), 4 * tile_rows(A.shape[1])):
            known, wanted = shown[rows[tile]], hidden[rows[tile]]
            scores = self.estimates(known)
            scores[known.nonzero()] = -np.inf
            hits = np.take_along_axis(wanted.toarray() > 0, largest(scores, count), axis=1)
            ideal = np.cumsum(discounts)[np.minimum(wanted.getnnz(axis=1), count) - 1]
            total += float((hits @ discounts / ideal).sum())
        return np.array([total, len(rows)])


@dataclass(frozen=True)
class ClicksSummary:
    """What is known of the entries before any model is fitted."""

    row_scales: Array
    column_scales: Array
    popularity: Array
    """The mean of each column."""
    dtype: Any


def _count(start: int, A: Matrix, height: int, names: Names) -> tuple[Any, ...]:
    moments, no_ids = checked_moments(A, None, "X", names, has_gaps=True), count_no_ids(A)
    A = listed(A)
    sums = np.bincount(A.indices, A.data, A.shape[1]).astype(np.float64)
    rows = Slabs(height, ((start, _row_scales(A)[:, None]),))
    return rows, A.getnnz(axis=0), sums, moments.weight, no_ids


def summarise_clicks(engine: Engine, names: Names, dtype: Any, may_be_list: bool) -> ClicksSummary:
    """Check the entries and count them; X `may_be_list` of ids, which was passed by mistake."""
    rows, counts, sums, stored, no_ids = engine.scan(_count, engine.n_rows, names)
    if not counts.any():
        raise ValueError("With unlisted='zero' there is nothing to fit: no entry is other than 0.")
    if may_be_list:  # a column of 0 and 1 holds clicks
        warn_if_table_of_ids(engine.n_rows, stored, no_ids + (sums == counts), names)
    scales = (counts + 1.0) ** _COLUMN_POWER
    return ClicksSummary(rows.whole()[:, 0], scales, sums / engine.n_rows, dtype)
