"""Reads entries of a fitted matrix, and the best of each row, without building the matrix."""

from __future__ import annotations

from collections.abc import Callable, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.base.ranking import largest
from dfwlearn.engine.partition import is_lazy
from dfwlearn.inputs.ids import codes_of, distinct_ids, values_of
from dfwlearn.inputs.warn import warn
from dfwlearn.kernels.matrix import Array, Matrix, tile_rows, tiles
from dfwlearn.models.completion.axis import Axis, computed_together, warn_if_shuffled
from dfwlearn.models.completion.units import Units

_SAMPLED = 200  # pairs, which show whether rows and columns have been swapped


def _picked(table: Array, places: Array, unknown: Any = 0) -> Array:
    """Return these rows of a table, with `unknown` for a place of -1."""
    rows = table[places]
    rows[places < 0] = unknown
    return rows


def _reads_both_ways(exclude: Any) -> bool:
    """Return whether two items look as much like two (row, col) pairs as like rows and cols."""
    kinds = tuple if isinstance(exclude, tuple) else (tuple, list)
    return all(isinstance(item, kinds) and len(item) == 2 for item in exclude)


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
    clicks: tuple[Array, ...] | None = None
    """If unlisted entries are 0: the scales of the rows and the columns, and the columns' means."""

    def _scaled(self, values: Array, rows: Array, cols: Array) -> Array:
        """Undo the scaling of clicks. A row without any, known or not, gets the columns' means."""
        if self.clicks is None:
            return values
        row_scales = _picked(self.clicks[0], rows, 1)
        column_scales, popularity = (part[cols] * (cols >= 0) for part in self.clicks[1:])
        return np.where(row_scales > 1, values * row_scales * column_scales, popularity)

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
        warn_if_shuffled(*(("rows", rows) if is_lazy(rows) else ("cols", cols)))
        rows, cols = self._pairs(rows, cols)
        rows, cols = self.rows.places(rows, warns=True), self.columns.places(cols, warns=True)
        rows, cols = np.broadcast_arrays(rows, cols)
        shape = rows.shape
        rows, cols = rows.ravel(), cols.ravel()
        values = _picked(self.row_offsets, rows) + _picked(self.column_offsets, cols) + self.mean
        for part in tiles(len(rows), tile_rows(len(self.s))):
            values[part] += (_picked(self.U, rows[part]) * _picked(self.V, cols[part])) @ self.s
        values = self._scaled(values, rows, cols).astype(values.dtype, copy=False)
        if self.units is not None:  # an unknown column has the units of an average one
            own = Units(*(_picked(part, cols, part.mean()) for part in self.units))
            values = own.restore(values).astype(values.dtype)
        return values.reshape(shape)

    def _warn_if_swapped(self, rows: Array, cols: Array) -> None:
        def known(first: Array, second: Array) -> int:
            is_known = (self.rows.places(first) >= 0) & (self.columns.places(second) >= 0)
            return int(is_known.sum())

        if 2 * known(rows, cols) < len(rows) < 2 * known(cols, rows):
            warn(
                "exclude is read as (rows, cols), but its pairs are known only the other way round."
            )

    def _excluded(self, asked: Array, exclude: Any) -> Matrix:
        """Return which columns are ruled out for each of these distinct rows, known or not."""
        if exclude is None:
            exclude = [], []
        if not (isinstance(exclude, tuple | list) and len(exclude) == 2):
            raise ValueError(
                "exclude must be None or a pair (rows, cols) of the entries to leave out, such as "
                f"(ratings['user'], ratings['item']). Got a {type(exclude).__name__} instead. To "
                "leave columns out for every row, pass the others as items."
            )
        if _reads_both_ways(exclude):
            warn(
                f"exclude={exclude!r} is read as (rows, cols), and not as two pairs. For pairs, "
                "pass their rows and their cols as a tuple of two lists."
            )
        rows, cols = (side.ravel() for side in np.broadcast_arrays(*self._pairs(*exclude)))
        self._warn_if_swapped(rows[:_SAMPLED], cols[:_SAMPLED])
        rows = codes_of(rows, asked)
        if all(map(np.isscalar, exclude)) and (isinstance(exclude, list) or rows[0] < 0):
            warn(
                f"exclude={exclude!r} is read as one entry (row, col), and not as two columns. To "
                "leave columns out for every row, pass the others as items."
            )
        cols = self.columns.places(cols[rows >= 0], warns=True)
        places = rows[rows >= 0][cols >= 0], cols[cols >= 0]
        shape = len(asked), self.columns.count
        return sp.csr_matrix((np.ones(len(places[0]), bool), places), shape)

    def _whole_rows(self, rows: Array) -> Array:
        values = (_picked(self.U, rows) * self.s) @ self.V.T
        values += _picked(self.row_offsets, rows)[:, None] + self.mean
        values += self.column_offsets
        values = self._scaled(values, rows[:, None], np.arange(len(self.V)))
        return values if self.units is None else self.units.restore(values)

    def best_columns(self, rows: Any, count: int, exclude: Any, items: Any) -> tuple[Array, Array]:
        """Return the `ranked` columns of each row."""
        warn_if_shuffled("rows", rows)
        rows = self.rows.read(rows)
        asked = distinct_ids(rows.ravel())
        excluded, places = self._excluded(asked, exclude), self.rows.places(asked, warns=True)
        found = ranked(
            lambda part: self._whole_rows(places[part]), excluded, count, self.columns, items
        )
        order = codes_of(rows.ravel(), asked).reshape(rows.shape)
        best, scores = (each[order] for each in found)
        return best, scores


def _others(columns: Axis, items: Any) -> Array:
    """Return which columns are not among these ids or positions. Unknown ids are passed over."""
    axis = replace(columns, name="items")
    items = list(items) if isinstance(items, Set | range) else items
    if np.asarray(items).dtype == bool and (axis.ids is None or axis.ids.dtype != bool):
        raise ValueError("items is a mask. Pass the ids or numbers of the columns that it marks.")
    places = axis.places(axis.read(items), warns=True).ravel()
    is_other = np.ones(columns.count, bool)
    is_other[places[places >= 0]] = False
    return is_other


def ranked(
    estimates: Callable[[slice], Array], excluded: Matrix, count: int, columns: Axis, items: Any
) -> tuple[Array, Array]:
    """Return the ids of each row's largest estimates, best first, and those estimates.

    Only the `items` are offered, unless that is None. A row that has too few columns left ends in
    None and NaN.
    """
    n, is_barred = excluded.shape[0], None if items is None else _others(columns, items)
    best, scores = np.empty((n, count), np.intp), np.empty((n, count))
    for part in tiles(n, 4 * tile_rows(columns.count)):
        values, listed = estimates(part), excluded[part].tocoo()
        values[listed.row, listed.col] = -np.inf
        if is_barred is not None:
            values[:, is_barred] = -np.inf
        best[part] = largest(values, count)
        scores[part] = np.take_along_axis(values, best[part], axis=1)
    ids = best if columns.ids is None else columns.ids[best]
    if (is_short := np.isneginf(scores)).any():
        ids = np.fromiter(values_of(ids.ravel()), object, ids.size).reshape(ids.shape)
        ids[is_short], scores[is_short] = None, np.nan
    return ids, scores
