"""The units that `standardize` gives the columns of a matrix with gaps."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.moments import Moments

_FEW_ENTRIES = 10  # from so many on, a column's own spread is right to about a quarter
_ONE_UNIT = 4  # the ratio of spreads, or the spreads between means, that one unit can account for


class Units(NamedTuple):
    """The mean and the standard deviation that each column is standardised by."""

    means: Array
    scales: Array
    """0 for a constant column, whose estimates are then its mean."""

    @classmethod
    def of(cls, columns: Moments, n_rows: int, is_centred: bool) -> Units:
        """Return each column's own units, unless its entries are too few to tell them."""
        counts = columns.weight
        overall = counts @ columns.mean / counts.sum()  # for an empty column
        means = np.where(counts > 0, columns.mean, overall)
        scales = np.where((counts > 0) & is_centred, np.sqrt(columns.variance), columns.scale)
        own = cls(means, scales)
        is_rare = counts < min(_FEW_ENTRIES, n_rows / 2)
        units = _shrunk(own, columns, is_rare) if is_rare.any() else own
        return units._replace(means=units.means * is_centred)

    def standardise(self, A: Matrix) -> Matrix:
        """Return the entries in those units."""
        values = (A.data - self.means[A.indices]) / self.divisors[A.indices]
        return sp.csr_matrix((values, A.indices, A.indptr), A.shape)

    @property
    def divisors(self) -> Array:
        """The scales, with infinity for a constant column."""
        return np.where(self.scales > 0, self.scales, np.inf)

    def restore(self, values: Array, columns: Any = slice(None)) -> Array:
        """Return standardised values of these columns in the user's units."""
        return values * self.scales[columns] + self.means[columns]


def _shrunk(own: Units, columns: Moments, is_rare: Array) -> Units:
    """Give rare columns the typical spread and a shrunk mean, if all seem to share one unit.

    Otherwise an item with a single rating of 5 would be a 5 for everybody.
    """
    counts, varies = columns.weight, columns.variance > 0
    is_known = varies & ~is_rare if (varies & ~is_rare).any() else varies
    if not is_known.any():
        return own
    low, spread, high = np.quantile(own.scales[is_known], [0.25, 0.5, 0.75])
    typical = np.median(own.means[is_known])
    if high > _ONE_UNIT * low or np.median(abs(own.means[is_known] - typical)) > _ONE_UNIT * spread:
        return own
    # The variance of the columns' true means, by the method of moments.
    squares = (own.means[is_known] - typical) ** 2 - spread**2 / counts[is_known]
    between = max(float(squares.mean()), 0.0)
    trust = counts * between / (counts * between + spread**2)
    is_like = is_rare & (abs(own.means - typical) <= 2 * _ONE_UNIT * spread)
    return Units(
        np.where(is_like, typical + trust * (own.means - typical), own.means),
        np.where(is_like, spread, own.scales),
    )


def in_units(A: Matrix, units: Units | None) -> Matrix:
    """Return the entries standardised, if there are `units`."""
    return A if units is None else units.standardise(A)
