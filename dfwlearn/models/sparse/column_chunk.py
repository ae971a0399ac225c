"""Features as atoms. A block holds some columns of X, as the rows of its transpose."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.kernels.matrix import Array, Matrix, scale_rows, tiles, to_dense
from dfwlearn.models.sparse.atoms import AtomChunk, Delivery, Offer, Update
from dfwlearn.models.sparse.losses import VectorLoss

_COPIED_ENTRIES = 2**20  # NumPy converts other dtypes to doubles, so it gets this many at a time
_FEWEST_ATOMS = 16  # BLAS is slow on fewer


class PredictingChunk(AtomChunk):
    """Keeps the predictions of each problem, which an atom and an intercept update."""

    def __init__(self, start: int, A: Matrix, losses: tuple[VectorLoss, ...]) -> None:
        super().__init__()
        self.start, self.A, self.losses = start, A, losses

    def updated(self, problem: int, state: Any, update: Update) -> tuple[Array, float]:
        change, b = update.change
        z = to_dense(change).ravel()
        return z if state is None else update.keep * state[0] + z, b

    def residual(self, problem: int, state: Any) -> Array:
        """Return the gradient with respect to the predictions."""
        return self.losses[problem].derivatives(state[0] + state[1])[1]


class ColumnChunk(PredictingChunk):
    """An atom is a column, or with `edges` a run of columns from one edge to the next.

    Each column is seen as divided by its entry of `scales`. One that `is_constant` is never
    offered, since its slope is only the rounding in the intercept.
    """

    def __init__(
        self,
        start: int,
        A: Matrix,
        losses: tuple[VectorLoss, ...],
        edges: Array | None,
        scales: Array | None,
        is_constant: Array,
    ) -> None:
        super().__init__(start, A, losses)
        stop = start + A.shape[0]
        self.scales = np.ones(A.shape[0]) if scales is None else scales[start:stop]
        self.is_constant = is_constant[start:stop]
        self.grouped = edges is not None
        own = np.arange(start, stop + 1) if edges is None else edges[edges >= start]
        self.edges = own[own <= stop]

    def _gradient(self, r: Array) -> Array:
        A = self.A
        if sp.issparse(A) or A.dtype == np.float64:
            return A @ r
        return np.concatenate(
            [A[rows] @ r for rows in tiles(len(A), _FEWEST_ATOMS + _COPIED_ENTRIES // len(r))]
        )

    def best(self, problem: int, state: Any, count: int, *args: Any) -> Offer:
        sizes = np.abs(self._gradient(self.residual(problem, state))) / self.scales
        sizes[self.is_constant] = 0
        if self.grouped:
            sizes = np.sqrt(np.add.reduceat(sizes**2, self.edges[:-1] - self.start))
        return Offer.of(count, self.edges[:-1], sizes)

    def deliver(self, problem: int, keys: Array) -> Delivery:
        """An atom's key is its first column, and the fact about each column is its number."""
        first = keys[(keys[:, 0] >= self.start) & (keys[:, 0] < self.edges[-1]), 0].astype(np.intp)
        if not first.size:
            return Delivery()
        sizes = self.edges[np.searchsorted(self.edges, first) + 1] - first
        columns = np.repeat(first - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        rows = self.A[columns - self.start].astype(np.float64, copy=False)
        rows = scale_rows(rows, 1 / self.scales[columns - self.start])
        return Delivery(((np.repeat(first, sizes)[:, None], columns, rows),))
