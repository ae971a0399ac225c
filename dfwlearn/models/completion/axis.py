"""The rows and columns that a caller names: by id after `fit_entries`, and else by position."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfwlearn.engine.alignment import unordered_steps
from dfwlearn.engine.partition import is_lazy
from dfwlearn.engine.session import collect
from dfwlearn.inputs import read
from dfwlearn.inputs.frames import to_array
from dfwlearn.inputs.id_reader import read_ids
from dfwlearn.inputs.id_warnings import asked_codes
from dfwlearn.inputs.ids import codes_of, could_match, sort_of
from dfwlearn.inputs.warn import warn
from dfwlearn.kernels.matrix import Array


def warn_if_shuffled(name: str, ids: Any) -> None:
    """Warn that results in memory cannot be put beside the rows of a shuffled Dask frame."""
    if is_lazy(ids) and unordered_steps(ids.__dask_graph__()):
        warn(
            f"{name} comes out of a shuffle, merge, set_index or sort_values, after which Dask "
            "gives the rows another order each time. So the results will not line up with the "
            "frame's rows. Call frame = frame.persist() first."
        )


def computed_together(rows: Any, cols: Any) -> tuple[Any, Any]:
    """Compute two Dask columns in one graph, so that a shuffle gives both the same order."""
    if not all(is_lazy(side) and getattr(side, "ndim", None) == 1 for side in (rows, cols)):
        return rows, cols
    sources = [read.source("rows", rows, to_array), read.source("cols", cols, to_array)]
    first, second = collect(sources)
    return first, second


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
        ids = read_ids(data, self.name)
        known = self.ids[[0, -1]]  # with several types, these two differ in type
        if ids.size and self._is_alien(ids.flat[0], known) and (self.places(ids) < 0).all():
            raise ValueError(
                f"{self.name} has ids such as {ids.item(0)!r}, but those of the fit are like "
                f"{known.item(0)!r}, so they could never match. Convert them first."
            )
        return ids

    def _is_alien(self, value: Any, known: Array) -> bool:
        """Return whether an id's type is suspect. A new user can come as text."""
        if self.name == "rows":
            return not any(could_match(value, other) for other in known)
        return sort_of(type(value)) not in {sort_of(type(other)) for other in known}

    def places(self, ids: Array, warns: bool = False) -> Array:
        """Return the position of each of what `read` gave, or -1 for an unknown id."""
        if self.ids is None:
            return ids
        flat = ids.ravel()
        codes = asked_codes(flat, self.ids, self.name) if warns else codes_of(flat, self.ids)
        return codes.reshape(ids.shape)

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
