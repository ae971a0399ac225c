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
_MOMENT_ENTRIES = 2**15  # the moments make three passes over a tile, in the fastest cache
_HEAVY_MEAN = 100  # times the variance: subtracting this squared mean late costs two digits
_CONSTANT = 1e-14  # of the mean: a smaller standard deviation is rounding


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


@dataclass(frozen=True)
class Moments:
    """Weighted column means and centred sums of squares; ``+`` pools two sets of rows."""

    weight: Any
    """The total weight: a number, or one for each column if entries are missing."""
    mean: Array
    squares: Array

    def __add__(self, other: Moments) -> Moments:
        weight = self.weight + other.weight
        share = other.weight / np.where(weight > 0, weight, 1.0)
        delta = other.mean - self.mean
        squares = self.squares + other.squares + delta**2 * (self.weight * share)
        return Moments(weight, np.where(share < 1, self.mean + share * delta, other.mean), squares)

    @property
    def variance(self) -> Array:
        """Weighted variance of each column; zero where the spread is only rounding."""
        variance = self.squares / np.where(self.weight > 0, self.weight, 1.0)
        return np.where(variance > (_CONSTANT * self.mean) ** 2, variance, 0.0)

    @property
    def scale(self) -> Array:
        """The standard deviation of each column; as in StandardScaler, 1 for a constant one."""
        return np.sqrt(np.where(self.variance > 0, self.variance, 1.0))

    def centre(self, enabled: bool, scale: Array | None = None) -> Centre:
        """Return the centring at the mean, or none at all, followed by a division by `scale`."""
        centre = Centre.at(self.mean, self.variance) if enabled else Centre(None, 0 * self.mean)
        return replace(centre, scale=scale)

    def mean_squares(self, centred: bool) -> Array:
        """Return each column's mean square about its mean, or about zero."""
        return self.variance if centred else self.variance + self.mean**2


def column_moments(A: Matrix, w: Array | None) -> Moments:
    """Return the moments of `A`. A NaN or infinity in a column makes its mean non-finite."""
    n, d = A.shape
    weight = float(n if w is None else w.sum())
    if n == 0:
        return Moments(0.0, np.zeros(d), np.zeros(d))
    w = np.ones(n) if w is None else w
    with np.errstate(invalid="ignore", over="ignore"):
        # Sums are taken about a row of the data, so that a large offset cancels no digits.
        pivot = to_dense(A[[int(w.argmax())]])[0].astype(np.float64)
        if sp.issparse(A):
            each = np.repeat(w, np.diff(A.indptr))
            columns = A.indices
            moved = A.data - pivot[columns]
            full = np.bincount(columns, each > 0, d) == np.count_nonzero(w)
            absent = np.where(full, 0.0, weight - np.bincount(columns, each, d))
            first = np.bincount(columns, each * moved, d) - absent * pivot
            second = np.bincount(columns, each * moved**2, d) + absent * pivot**2
        else:
            first, second = np.zeros(d), np.zeros(d)
            for rows in tiles(n, max(8, _MOMENT_ENTRIES // d)):
                moved = A[rows] - pivot
                first += w[rows] @ moved
                moved *= moved
                second += w[rows] @ moved
        offset = first / (weight or 1.0)
        return Moments(weight, pivot + offset, np.maximum(second - first * offset, 0.0))
