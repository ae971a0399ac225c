"""Completes any row from its own entries, given the column factor of a fitted matrix.

At the optimum, each row of the left factor is a ridge regression of that row's entries on the
balanced right factor, with the multiplier of the bound as its penalty. A new row gets the same.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dfwlearn.kernels.matrix import TINY, Array, Matrix, tiles
from dfwlearn.models.completion.offsets import Offsets
from dfwlearn.models.completion.units import Units, in_units

_BATCH_FLOATS = 2**20  # keeps the stacked systems of a batch of rows to 8 MB
_LEAST_PENALTY = 1e-10  # of a mean row's square in Q, so that a row with few entries is solvable


@dataclass(frozen=True)
class FoldIn:
    """A row is near its offsets plus ``Q p``, for the balanced factor ``Q = V diag(roots)``."""

    V: Array
    roots: Array
    penalty: float
    offsets: Offsets
    units: Units | None = None
    clip: tuple[float, float] = -np.inf, np.inf
    """The bounds on an estimate."""

    def _smoothers(self, A: Matrix) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield rows with equally many entries, where those are, their Q, and the map to p."""
        counts = np.diff(A.indptr)
        rank = len(self.roots)
        order = np.argsort(counts, kind="stable")
        penalty = max(
            self.penalty, _LEAST_PENALTY * float(self.roots @ self.roots / len(self.V)), TINY
        )
        for alike in np.split(order, np.flatnonzero(np.diff(counts[order])) + 1):
            count = int(counts[alike].max(initial=0))
            for part in tiles(len(alike) * (count > 0), 1 + _BATCH_FLOATS // (count * rank + 1)):
                stored = A.indptr[alike[part], None] + np.arange(count)
                Q = self.V[A.indices[stored]] * self.roots
                Qt = Q.transpose(0, 2, 1)
                ridge = penalty * np.eye(min(count, rank))
                if count < rank:
                    yield alike[part], stored, Q, Qt @ np.linalg.inv(Q @ Qt + ridge)
                else:
                    yield alike[part], stored, Q, np.linalg.inv(Qt @ Q + ridge) @ Qt

    def estimates(self, A: Matrix) -> Array:
        """Return the estimates of all the entries of a few rows, before they are clipped."""
        rest, row_offsets = self.offsets.take_off(in_units(A, self.units))
        P = np.zeros((A.shape[0], len(self.roots)))
        for rows, stored, _, solve in self._smoothers(A):
            P[rows] = np.einsum("nrk,nk->nr", solve, rest.data[stored])
        low_rank = (P * self.roots).astype(self.V.dtype) @ self.V.T
        values = low_rank + row_offsets[:, None] + self.offsets.columns
        return values if self.units is None else self.units.restore(values)

    def left_out_errors(self, A: Matrix) -> Array:
        """Return the error in each stored entry, if the rest of its row were to predict it."""
        errors = in_units(A, self.units).data - self.offsets.columns[A.indices]
        for _, stored, Q, solve in self._smoothers(A):
            values = errors[stored]
            count = stored.shape[1]
            offsets = values.sum(axis=1, keepdims=True) - values
            offsets /= count - 1 + self.offsets.shrinkage
            both = np.stack([values, np.ones_like(values)], axis=2)
            both -= Q @ (solve @ both)
            free = np.maximum(1 - np.einsum("nkr,nrk->nk", Q, solve), TINY)
            errors[stored] = (both[..., 0] - offsets * both[..., 1]) / free
        if self.units is not None:
            means, scales = (part[A.indices] for part in self.units)
            errors = np.where(scales > 0, errors * scales, A.data - means)
        low, high = self.clip
        return np.clip(errors, A.data - high, A.data - low)
