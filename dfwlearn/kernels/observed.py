"""Targets with holes, kept as a CSR matrix whose stored entries are the observed ones."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.matrix import Array, Matrix, entries, tile_rows, tiles, to_dense
from dfwlearn.kernels.moments import Moments, with_precision

# Above these shares of observed entries, BLAS on whole tiles beats picking the entries out.
_DENSE_SCORES, _DENSE_RESIDUALS = 0.03, 0.2
_TILE_OBSERVED = 2**14  # entries, which hide the fixed cost of a tile


def without_nan(A: Matrix) -> Matrix:
    """Return the entries of `A` that are not NaN, zeros included."""
    parts = [sp.csr_matrix((0, A.shape[1]))]
    for rows in tiles(A.shape[0], 2 * tile_rows(A.shape[1])):
        tile = to_dense(A[rows])
        seen = ~np.isnan(tile)
        pointers = np.concatenate([[0], np.cumsum(seen.sum(axis=1))])
        stored = tile[seen].astype(np.float64), np.nonzero(seen)[1], pointers
        parts.append(sp.csr_matrix(stored, tile.shape))
    return sp.vstack(parts, format="csr")


def observed_moments(A: Matrix, w: Array | None) -> Moments:
    """Return the moments of each column over its stored entries."""
    m = A.shape[1]
    each = np.ones(A.nnz) if w is None else np.repeat(w, np.diff(A.indptr))
    with np.errstate(invalid="ignore", over="ignore"):
        weight = np.bincount(A.indices, each, m).astype(np.float64)
        mean = np.bincount(A.indices, each * A.data, m) / np.where(weight > 0, weight, 1.0)
        squares = np.bincount(A.indices, each * (A.data - mean[A.indices]) ** 2, m)
    return with_precision(Moments(weight, mean, squares.astype(np.float64)), A)


def picked_scores(Z: Array, Q: Array, rows: Array, columns: Array) -> Array:
    """Return these entries of ``Z @ Q.T``."""
    if Z.shape[1] > 1 and len(rows) > _DENSE_SCORES * len(Z) * len(Q):
        return (Z @ Q.T).ravel().take(rows * len(Q) + columns)
    return np.einsum("ij,ij->i", Z.take(rows, axis=0), Q.take(columns, axis=0))


class ObservedChunk(Chunk):
    """A chunk whose scores are one column, with a row for each observed entry."""

    @property
    def tile_height(self) -> int:
        n, m = self.y.shape
        # A tile costs a pass over the outputs' factor, so it has at least as many entries.
        return max(super().tile_height, n * max(_TILE_OBSERVED, 2 * m) // max(self.y.nnz, 1))

    def _entries(self, rows: slice) -> tuple[Array, Array, slice]:
        held = self.cache.get("entries")
        if held is None or held[0] != rows:
            held = self.cache["entries"] = rows, entries(self.y, rows)
        return held[1]

    def weights(self, rows: slice) -> Array | None:
        return None if self.w is None else self.w[rows][self._entries(rows)[0]]

    def targets(self, rows: slice) -> Array:
        _, columns, stored = self._entries(rows)
        values = self.y.data[stored]
        if self.y_centre is not None:
            values = (values - self.y_centre.mean[columns]) / self.y_centre.divisors[columns]
        return values[:, None]

    def scores(self, Z: Array, Q: Array, rows: slice) -> Array:
        return picked_scores(Z, Q, *self._entries(rows)[:2])[:, None]

    def offsets(self, b: Array, rows: slice) -> Array:
        return b[self._entries(rows)[1], None]

    def spread(self, values: Array, rows: slice) -> Matrix:
        within, columns, stored = self._entries(rows)
        n = rows.stop - rows.start
        m = self.n_outputs
        if len(within) > _DENSE_RESIDUALS * n * m:
            tile = np.zeros(n * m, values.dtype)
            tile[within * m + columns] = values[:, 0]
            return tile.reshape(n, m)
        pointers = self.y.indptr[rows.start : rows.stop + 1] - stored.start
        return sp.csr_matrix((values[:, 0], columns, pointers), (n, m))
