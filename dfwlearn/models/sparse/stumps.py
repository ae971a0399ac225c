"""Decision stumps as atoms: 1 where a feature exceeds a threshold, and else -1."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.kernels.matrix import Array, Matrix, to_dense
from dfwlearn.models.sparse.atoms import Delivery, Offer
from dfwlearn.models.sparse.column_chunk import PredictingChunk
from dfwlearn.models.sparse.losses import VectorLoss

_DIGITS = 13  # of a slope, so that rounding and the partition do not decide between ties


def votes(features: Array, thresholds: Array, X: Matrix) -> Array:
    """Return the vote of each stump on each row."""
    return np.where(to_dense(X[:, features]) > thresholds, 1.0, -1.0)


class StumpChunk(PredictingChunk):
    """Sorts each feature's values into bins once, so that one cumulative sum rates every stump."""

    def __init__(self, start: int, A: Matrix, losses: tuple[VectorLoss, ...]) -> None:
        super().__init__(start, A, losses)
        counted = losses[0].w > 0
        (p, n) = A.shape
        entries = sp.coo_matrix(A.astype(np.float64, copy=False))
        kept = (entries.data != 0) & counted[entries.col]
        # Zeros are never listed. Where a feature has any, the made-up row n stands for them.
        zeros = np.flatnonzero(np.bincount(entries.row[kept], minlength=p) < counted.sum())
        features = np.append(entries.row[kept], zeros)
        values = np.append(entries.data[kept], np.zeros(len(zeros)))
        rows = np.append(entries.col[kept], np.full(len(zeros), n))
        order = np.lexsort([values, features])
        features, values = features[order], values[order]
        first = np.flatnonzero(np.r_[True, (np.diff(features) != 0) | (np.diff(values) != 0)])
        shape = len(first), n + 1
        self.bins = sp.csr_matrix((np.ones(len(rows)), rows[order], [*first, len(rows)]), shape)
        self.features, values = features[first], values[first]
        self.zeros = np.flatnonzero(values == 0)
        self.last = np.diff(self.features, append=p) > 0
        above = np.append(values[1:], 0.0)
        halfway = values / 2 + above / 2
        thresholds = np.where(self.last, np.inf, np.where(halfway < above, halfway, values))
        self.keys = np.column_stack([self.features + start, thresholds])
        # A threshold above all values makes a constant, and one of those is enough.
        self.usable = ~self.last | (self.keys[:, 0] == 0)

    def best(self, problem: int, state: Any, count: int, *args: Any) -> Offer:
        r = self.residual(problem, state)
        total = r.sum()
        sums = self.bins @ np.append(r, 0.0)
        sums[self.zeros] = total - np.bincount(self.features, sums)[self.features[self.zeros]]
        sums[self.last] -= total  # so that the running sum starts each feature at 0
        below = np.cumsum(sums) + total * self.last
        sizes = np.abs(total - 2 * below).round(_DIGITS)
        # Neighbouring thresholds vote almost alike, so only local peaks are offered.
        left = np.append(0.0, np.where(self.last, 0.0, sizes)[:-1])
        right = np.append(np.where(self.last, 0.0, sizes)[1:], 0.0)
        peaks = self.usable & (self.last | ((sizes > left) & (sizes >= right)))
        return Offer.of(count, self.keys[peaks], sizes[peaks])

    def deliver(self, problem: int, keys: Array) -> Delivery:
        keys = keys[(keys[:, 0] >= self.start) & (keys[:, 0] < self.start + self.A.shape[0])]
        if not len(keys):
            return Delivery()
        features = keys[:, 0].astype(np.intp)
        return Delivery(((keys, features, votes(features - self.start, keys[:, 1], self.A.T).T),))
