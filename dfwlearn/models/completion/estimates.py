"""Reads entries of a fitted matrix, and the best of each row, without building the matrix."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.base.ids import codes_of, distinct_ids
from dfwlearn.base.ranking import largest
from dfwlearn.kernels.matrix import Array, Matrix, tile_rows, tiles
from dfwlearn.models.completion.ids import Axis, computed_together
from dfwlearn.models.completion.units import Units


def _picked(table: Array, places: Array, unknown: Any = 0) -> Array:
    """Return these rows of a table, with `unknown` for a place of -1."""
    rows = table[places]
    rows[places < 0] = unknown
    return rows


@dataclass(frozen=True)
class Estimates:
    """The matrix ``mean + row offsets + column offsets + U diag(s) V^T``, in its `units`."""

    rows: Axis
    columns: Axis
    mean: float
    row_offsets: Array
    column_offsets: Array
    U: Array
    s: Array
    V: Array
    units: Units | None

    def _pairs(self, rows: Any, cols: Any) -> tuple[Array, Array]:
        """Return the checked ids, which can be broadcast against each other."""
        rows, cols = computed_together(rows, cols)
        rows, cols = self.rows.read(rows), self.columns.read(cols)
        try:
            np.broadcast_shapes(rows.shape, cols.shape)
        except ValueError:
            raise ValueError(f"rows has shape {rows.shape}, but cols has {cols.shape}.") from None
        return rows, cols

    def entries(self, rows: Any, cols: Any) -> Array:
        """Return the estimate at each pair. An unknown id adds neither offset nor factor."""
        rows, cols = self._pairs(rows, cols)
        rows, cols = np.broadcast_arrays(self.rows.places(rows), self.columns.places(cols))
        shape = rows.shape
        rows, cols = rows.ravel(), cols.ravel()
        values = _picked(self.row_offsets, rows) + _picked(self.column_offsets, cols) + self.mean
        for part in tiles(len(rows), tile_rows(len(self.s))):
            values[part] += (_picked(self.U, rows[part]) * _picked(self.V, cols[part])) @ self.s
        if self.units is not None:  # an unknown column has the units of an average one
            own = Units(*(_picked(part, cols, part.mean()) for part in self.units))
            values = own.restore(values).astype(values.dtype)
        return values.reshape(shape)

    def _excluded(self, asked: Array, exclude: Any) -> Matrix:
        """Return which columns are ruled out for each of these distinct rows, known or not."""
        if exclude is None:
            exclude = [], []
        if not (isinstance(exclude, tuple | list) and len(exclude) == 2):
            raise ValueError(
                "exclude must be None or a pair (rows, cols) of the entries to leave out, such as "
                f"(ratings['user'], ratings['item']). Got a {type(exclude).__name__} instead."
            )
        rows, cols = (side.ravel() for side in np.broadcast_arrays(*self._pairs(*exclude)))
        rows = codes_of(rows, asked)
        cols = self.columns.places(cols[rows >= 0])
        places = rows[rows >= 0][cols >= 0], cols[cols >= 0]
        shape = len(asked), self.columns.count
        return sp.csr_matrix((np.ones(len(places[0]), bool), places), shape)

    def _whole_rows(self, rows: Array) -> Array:
        values = (_picked(self.U, rows) * self.s) @ self.V.T
        values += _picked(self.row_offsets, rows)[:, None] + self.mean
        values += self.column_offsets
        return values if self.units is None else self.units.restore(values)

    def best_columns(self, rows: Any, count: int, exclude: Any) -> Array:
        """Return the ids of the `count` largest estimates in each row, best first."""
        rows = self.rows.read(rows)
        asked = distinct_ids(rows.ravel())
        excluded = self._excluded(asked, exclude)
        left = self.columns.count - np.diff(excluded.indptr)
        if (short := np.flatnonzero(left < count)).size:
            raise ValueError(
                f"n is {count}, but exclude leaves row {asked[short].tolist()[0]!r} only "
                f"{left[short[0]]} columns (such rows: {short.size}). Lower n, or ask for those "
                "rows apart."
            )
        places = self.rows.places(asked)
        best = np.empty((len(asked), count), np.intp)
        for part in tiles(len(asked), tile_rows(self.columns.count)):
            values = self._whole_rows(places[part])
            values[excluded[part].nonzero()] = -np.inf
            best[part] = largest(values, count)
        best = best[codes_of(rows.ravel(), asked)].reshape(*rows.shape, count)
        return best if self.columns.ids is None else self.columns.ids[best]
