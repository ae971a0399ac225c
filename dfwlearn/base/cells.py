"""Turns a column of any dtype into numbers, or names the cell that is none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dfwlearn.kernels.matrix import Array

_ENCODE = "Drop it, or encode it first, for example with OneHotEncoder."


def is_gap(value: Any) -> bool:
    """Return whether a cell is None, masked, or unequal to itself, as NaN, NaT and NA are."""
    if value is None or value is np.ma.masked:
        return True
    is_itself = value == value  # pandas.NA answers NA
    return not is_itself if isinstance(is_itself, bool | np.bool_) else np.ndim(is_itself) == 0


def is_number(value: Any) -> bool:
    """Return whether a cell is a number of any type."""
    return hasattr(value, "__float__") and not isinstance(value, str | bytes)


def reads_as_number(value: Any) -> bool:
    """Return whether a cell is a number, a gap, or the text of a number."""
    try:
        float(value)
    except (TypeError, ValueError):
        return is_gap(value)
    return True


def with_nan(cells: Array) -> Array:
    """Return an array of objects with NaN in its gaps."""
    gaps = np.frompyfunc(is_gap, 1, 1)(cells).astype(bool)
    return np.where(gaps, np.nan, cells) if gaps.any() else cells


def not_numeric(column: str, dtype: Any) -> ValueError:
    """Return the error for a column whose dtype cannot hold numbers."""
    return ValueError(f"{column} is not numeric: it has dtype {dtype}. {_ENCODE}")


def not_numbers(column: str, cells: Sequence[Any], rows: Sequence[Any] | None = None) -> ValueError:
    """Return the error for a column of text or other objects; `rows` are their labels."""
    places = [i for i, cell in enumerate(cells) if not reads_as_number(cell)]
    if not places:
        return ValueError(
            f"{column} is not numeric: its numbers are stored as text. Convert it first, for "
            "example with astype(float)."
        )
    cell = cells[places[0]]
    row = places[0] if rows is None else rows[places[0]]
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if 2 * len(places) > sum(not is_gap(cell) for cell in cells):
        return ValueError(f"{column} is not numeric: it holds values such as {cell!r}. {_ENCODE}")
    others = f" (such cells: {len(places)})" if len(places) > 1 else ""
    return ValueError(
        f"{column} is not numeric: row {row} holds {cell!r} among numbers{others}. Correct the "
        "cell, or check the decimal mark and the missing values that the file was read with."
    )


def to_numbers(values: Array, column: str, rows: Sequence[Any] | None = None) -> Array:
    """Return a frame's column as a numeric vector with NaN in its gaps."""
    kind = values.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported: {column} holds complex numbers.")
    if kind in "mMV" or values.ndim != 1:
        raise not_numeric(column, values.dtype)
    if kind in "biuf":
        return values
    cells = with_nan(values.astype(object))
    if not all(map(is_number, cells)):
        raise not_numbers(column, values.tolist(), rows)
    return cells.astype(np.float64)
