"""The means and variances of columns, and which of them are constant."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.kernels.matrix import Array, Centre, Matrix, tiles, to_dense

_MOMENT_ENTRIES = 2**15  # the moments make three passes over a tile, in the fastest cache
# Shares of the mean, below which a standard deviation is rounding: some tens of units in the last
# place of a double, and a few of a narrower float, which has no digits to spare.
_CONSTANT, _LAST_PLACES = 1e-14, 4
_CONSTANT_SINGLE = _LAST_PLACES * float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Moments:
    """Weighted column means and centred sums of squares; ``+`` pools two sets of rows."""

    weight: Any
    """The total weight: a number, or one for each column if entries are missing."""
    mean: Array
    squares: Array
    precision: Array | float = _CONSTANT
    """The share of its mean up to which a column's standard deviation is rounding."""
    sums: Array | float = 0.0
    """Any other sums over the rows that a loss needs."""

    def __add__(self, other: Moments) -> Moments:
        weight = self.weight + other.weight
        share = other.weight / np.where(weight > 0, weight, 1.0)
        delta = other.mean - self.mean
        squares = self.squares + other.squares + delta**2 * (self.weight * share)
        mean = np.where(share < 1, self.mean + share * delta, other.mean)
        precision = np.maximum(self.precision, other.precision)
        return Moments(weight, mean, squares, precision, self.sums + other.sums)

    @property
    def variance(self) -> Array:
        """Weighted variance of each column; zero where the spread is only rounding."""
        variance = self.squares / np.where(self.weight > 0, self.weight, 1.0)
        return np.where(variance > (self.precision * self.mean) ** 2, variance, 0.0)

    @property
    def is_only_rounding(self) -> Array:
        """Which columns count as constant, although their values differ."""
        return (self.squares > 0) & (self.variance == 0)

    @property
    def scale(self) -> Array:
        """The standard deviation of each column; as in StandardScaler, 1 for a constant one."""
        return np.sqrt(np.where(self.variance > 0, self.variance, 1.0))

    def filled(self) -> Moments:
        """Return these moments with the mean of all for a column without weight, as in a fold."""
        if np.all(self.weight):
            return self
        overall = np.sum(self.weight * self.mean) / (np.sum(self.weight) or 1.0)
        return replace(self, mean=np.where(self.weight > 0, self.mean, overall))

    def centre(self, enabled: bool, scale: Array | None = None) -> Centre:
        """Return the centring at the mean, or none at all, followed by a division by `scale`."""
        centre = Centre.at(self.mean, self.variance) if enabled else Centre(None, 0 * self.mean)
        return replace(centre, scale=scale)

    def mean_squares(self, centred: bool) -> Array:
        """Return each column's mean square about its mean, or about zero."""
        return self.variance if centred else self.variance + self.mean**2


@dataclass(frozen=True)
class Ranges:
    """The least and the greatest value of each column; ``+`` pools two sets of rows."""

    low: Array
    high: Array

    @classmethod
    def of(cls, A: Matrix, w: Array | None) -> Ranges:
        """Return those of the rows that have weight."""
        A = A if w is None or w.all() else A[np.flatnonzero(w)]
        if not A.shape[0]:
            return cls(np.full(A.shape[1], np.inf), np.full(A.shape[1], -np.inf))
        A = A.tocsc() if sp.issparse(A) else A
        return cls(*(to_dense(end).ravel().astype(float) for end in (A.min(axis=0), A.max(axis=0))))

    def __add__(self, other: Ranges) -> Ranges:
        return Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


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
        moments = Moments(weight, pivot + offset, np.maximum(second - first * offset, 0.0))
    return with_precision(moments, A)


def _were_singles(A: Matrix) -> Array:
    """Return which columns of doubles are widened singles, as in a frame with columns of both.

    They use the last digit of single precision and none beyond, and are not whole numbers.
    """
    stored = sp.coo_matrix(A)
    values, columns, width = stored.data, stored.col, A.shape[1]
    with np.errstate(over="ignore"):
        singles = values.astype(np.float32)
    is_rounded = (singles.view(np.uint32) & 1 == 1) & (values != np.round(values))
    has_more_digits = np.bincount(columns, singles != values, width) > 0
    return (np.bincount(columns, is_rounded, width) > 0) & ~has_more_digits


def with_precision(moments: Moments, A: Matrix) -> Moments:
    """Return the moments of `A` with the precision of its columns."""
    if A.dtype in (np.float16, np.float32):
        return replace(moments, precision=_LAST_PLACES * float(np.finfo(A.dtype).eps))
    with np.errstate(invalid="ignore", over="ignore"):
        is_narrow = moments.squares < moments.weight * (_CONSTANT_SINGLE * moments.mean) ** 2
    if A.dtype.kind != "f" or not is_narrow.any():
        return moments
    precision, narrow = np.full(len(is_narrow), _CONSTANT), np.flatnonzero(is_narrow)
    precision[narrow[_were_singles(A[:, narrow])]] = _CONSTANT_SINGLE
    return replace(moments, precision=precision)
