"""Row access to a dense or CSR matrix, centred without being copied or densified."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an Array or a SciPy CSR matrix

TINY = 1e-300  # stands in for 0 under a logarithm or in a divisor

_TILE_ENTRIES = 2**18  # 1 to 2 MB, which stays in a core's cache
_MIN_TILE_ROWS = 64  # BLAS is slow on fewer
_HEAVY_MEAN = 100  # times the variance: subtracting this squared mean late costs two digits


def tile_rows(width: int) -> int:
    """Return how many rows of this width stay in cache together."""
    return max(_MIN_TILE_ROWS, _TILE_ENTRIES // max(width, 1))


def tiles(n: int, rows: int) -> Iterator[slice]:
    """Cut ``range(n)`` into slices of at most `rows`."""
    return (slice(start, min(start + rows, n)) for start in range(0, n, rows))


def to_dense(A: Matrix) -> Array:
    """Return `A` as an array."""
    return A.toarray() if sp.issparse(A) else A


def take_rows(A: Matrix, rows: slice) -> Matrix:
    """Return a range of rows, without the copy SciPy makes when the range is everything."""
    return A if rows.stop - rows.start == A.shape[0] else A[rows]


def entries(A: Matrix, rows: slice) -> tuple[Array, Array, slice]:
    """Return the stored entries of a CSR tile: rows within it, columns, and place in `A.data`."""
    pointers = A.indptr[rows.start : rows.stop + 1]
    stored = slice(pointers[0], pointers[-1])
    return np.repeat(np.arange(len(pointers) - 1), np.diff(pointers)), A.indices[stored], stored


def times(A: Matrix, B: Array) -> Array:
    """Return ``A @ B``. A few sparse rows read only the rows of B that they need.

    SciPy would first copy all of B, unless its layout and its dtype happen to suit.
    """
    if not sp.issparse(A) or A.nnz >= len(B):
        return A @ B
    picked = B[A.indices[: A.nnz]]
    if A.shape[0] == 1:
        return (A.data[: A.nnz] @ picked)[None]
    return (
        sp.csr_matrix((A.data[: A.nnz], np.arange(A.nnz), A.indptr), (A.shape[0], A.nnz)) @ picked
    )


def row_dots(A: Array, B: Array) -> Array:
    """Return the product of each row of `A` with the same row of `B`."""
    return np.einsum("ij,ij->i", A, B)


def scale_rows(A: Matrix, factors: Array | None) -> Matrix:
    """Return ``diag(factors) @ A``; None stands for ones."""
    if factors is None:
        return A
    factors = factors.astype(A.dtype, copy=False)
    return sp.diags(factors) @ A if sp.issparse(A) else A * factors[:, None]


@dataclass(frozen=True)
class Centre:
    """A vector to take off every row, in two parts, and what to divide each column by then.

    Subtracting after the products is free and keeps sparse rows sparse, but it cancels digits
    in a column whose mean dwarfs its spread. Such a column is nearly full anyway, so it is
    shifted before the products.
    """

    before: Array | None
    after: Array
    scale: Array | None = None

    @classmethod
    def at(cls, mean: Array, variance: Array) -> Centre:
        """Split `mean` by how it compares with each column's spread."""
        heavy = mean**2 > _HEAVY_MEAN * variance
        if not heavy.any():
            return cls(None, mean)
        return cls(np.where(heavy, mean, 0.0), np.where(heavy, 0.0, mean))

    @property
    def mean(self) -> Array:
        """The whole vector."""
        return self.after if self.before is None else self.after + self.before

    @property
    def divisors(self) -> Array:
        """The scale of each column, which is 1 if there is none."""
        return np.ones(len(self.after)) if self.scale is None else self.scale

    def ignoring(self, columns: Array) -> Centre:
        """Return a centre under which the columns of this mask are exactly 0."""
        if not columns.any():
            return self
        return replace(self, scale=np.where(columns, np.inf, self.divisors))

    def unscaled(self, block: Array) -> Array:
        """Undo `scaled`; a column that is ignored gets zeros."""
        return (block.T * np.nan_to_num(self.divisors, posinf=0.0)).T

    def scaled(self, block: Array) -> Array:
        """Divide a block with a row for each column by the scale."""
        return block if self.scale is None else (block.T / self.scale).T

    def panel(self, A: Matrix, rows: slice, dtype: DTypeLike) -> Matrix:
        """Return these rows of `A` less `before`, as `dtype`."""
        part = take_rows(A, rows)
        if self.before is not None:
            part = _shift(part, self.before)
        return part.astype(dtype, copy=False)


def _shift(A: Matrix, by: Array) -> Matrix:
    if not sp.issparse(A):
        return A - by
    return A - sp.csr_matrix(np.ones((A.shape[0], 1))) @ sp.csr_matrix(by[None, :])
