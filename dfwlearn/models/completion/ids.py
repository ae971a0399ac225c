"""The rows and columns that a caller names: by id after `fit_entries`, and else by position."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from dfwlearn.base import inputs
from dfwlearn.base.cells import is_gap
from dfwlearn.base.frames import to_array
from dfwlearn.base.ids import codes_of
from dfwlearn.engine.partition import is_lazy
from dfwlearn.engine.session import collect
from dfwlearn.kernels.matrix import Array


def _missing_id(name: str) -> ValueError:
    return ValueError(
        f"{name} has a missing id (NaN, None or infinity). Drop those entries, or give them an id "
        "of their own."
    )


def _checked_objects(name: str, ids: Array) -> Array:
    """Check ids that are objects, and give numbers a NumPy dtype if that keeps them exact."""
    try:
        distinct = set(ids.ravel().tolist())
    except TypeError as error:
        raise ValueError(f"Each id in {name} must be a string or a number: {error}.") from None
    if any(map(is_gap, distinct)) or not distinct.isdisjoint([np.inf, -np.inf]):
        raise _missing_id(name)
    if not all(isinstance(value, int | float | np.number) for value in distinct):
        return ids
    plain = np.array(ids.tolist())
    return plain if set(plain.ravel().tolist()) == distinct else ids


def to_ids(name: str, data: Any) -> Array:
    """Return ids as an array of any shape, with strings as objects; refuse a missing one."""
    if np.ma.is_masked(data):
        raise _missing_id(name)
    # In a list with a string, NumPy would spell out a number or a NaN.
    ids = np.array(data, object) if isinstance(data, list | tuple) else to_array(data)
    if ids.dtype.kind in "UST":
        ids = ids.astype(object)
    if ids.dtype.kind == "O":
        return _checked_objects(name, ids)
    if ids.dtype.kind in "fcmM" and not np.isfinite(ids).all():
        raise _missing_id(name)
    return ids


def computed_together(rows: Any, cols: Any) -> tuple[Any, Any]:
    """Compute two Dask columns in one graph, so that a shuffle gives both the same order."""
    if not all(is_lazy(side) and getattr(side, "ndim", None) == 1 for side in (rows, cols)):
        return rows, cols
    sources = [inputs.source("rows", rows, to_array), inputs.source("cols", cols, to_array)]
    first, second = collect(sources)
    return first, second


def _sort_of(value: Any) -> type:
    """Return the widest type within which ids can be equal."""
    if isinstance(value, Number | np.bool_):
        return Number
    return str if isinstance(value, str) else type(value)


@dataclass(frozen=True)
class Axis:
    """The rows, or the columns, of a fitted matrix."""

    name: str
    count: int
    ids: Array | None
    """None if they have only positions."""

    def read(self, data: Any) -> Array:
        """Return checked ids or positions."""
        if self.ids is None:
            return self._positions(data)
        ids = to_ids(self.name, data)
        known = self.ids[[0, -1]]  # with several types, these two differ in type
        if ids.size and _sort_of(ids.flat[0]) not in map(_sort_of, known):
            raise ValueError(
                f"{self.name} has ids such as {ids.item(0)!r}, but those of the fit are like "
                f"{known.item(0)!r}, so they could never match. Convert them first."
            )
        return ids

    def places(self, ids: Array) -> Array:
        """Return the position of each of what `read` gave, or -1 for an unknown id."""
        return ids if self.ids is None else codes_of(ids.ravel(), self.ids).reshape(ids.shape)

    def _positions(self, data: Any) -> Array:
        name = self.name
        positions = np.asarray(data)
        if positions.dtype.kind not in "iu" and positions.size:
            raise ValueError(
                f"{name} must hold integers; its dtype is {positions.dtype}. To use ids, fit with "
                "fit_entries."
            )
        if not positions.size:
            return positions.astype(np.intp)
        if (outside := positions[(positions < 0) | (positions >= self.count)]).size:
            raise ValueError(
                f"{name} holds {outside[0]}, but the fitted matrix has {name} 0 to "
                f"{self.count - 1}." + " For a new row, use transform." * (name == "rows")
            )
        return positions.astype(np.intp, copy=False)
