"""Turns a column of any dtype into numbers, or names the cell that is none."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfwlearn.kernels.matrix import Array

_ENCODER = "make_pipeline(TableEncoder(), model)"
_ENCODE = f"Drop it, or encode it: {_ENCODER} does that, also for Dask frames."
_CONVERT = "Replace the text with numbers first, or with NaN where it stands for a gap."
_FROM_DATES = "Turn it into numbers, such as its dt.month."
_ENCODE_DATES = f"Turn it into numbers, such as its dt.month, or let {_ENCODER} do that."
_FROM_DURATIONS = "Turn it into numbers first, for example with dt.total_seconds()."
READ_AS_DATES = "Read it as dates, for example with pandas.to_datetime."
READ_AS_NUMBERS = (
    "They look like formatted numbers. Read the file with the right thousands and decimal marks, "
    "or remove the symbols with str.replace and then call astype(float)."
)
_FROM_COLLECTIONS = "Give each of its items a column of its own."

DATE_TEXT = re.compile(r"\d{1,4}([-/.])\d\d?\1\d\d(\d\d)?([T ].*)?|\d\d?:\d\d(:[\d.]+)?")
_MONTH_TEXT = re.compile(r"\d{4}[- ]([A-Z][a-z]{2}|Q[1-4])")
# A number with separators, and with a sign, a currency or a unit around it.
FORMATTED = re.compile(r"[-+(]?([^\w\s]|[A-Z]{3} )? ?-?\d[\d\s,.'_]*([^\w\s]| [^\d\s]{1,3})?\)?")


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


def _advice(cell: Any, may_encode: bool) -> str:
    """Return what to do with a column of such cells; only raw features `may_encode`."""
    of_dates, of_others = (_ENCODE_DATES, _ENCODE) if may_encode else (_FROM_DATES, _CONVERT)
    if isinstance(cell, str):
        if DATE_TEXT.fullmatch(cell.strip()):
            return f"{READ_AS_DATES} {of_dates}"
        if _MONTH_TEXT.fullmatch(cell.strip()):
            return of_dates
        return READ_AS_NUMBERS if FORMATTED.fullmatch(cell.strip()) else of_others
    if isinstance(cell, datetime.timedelta):
        return _FROM_DURATIONS
    if isinstance(cell, datetime.date | datetime.time) or hasattr(cell, "to_timestamp"):
        return of_dates
    return _FROM_COLLECTIONS if isinstance(cell, list | dict | np.ndarray) else of_others


def not_numeric(column: str, dtype: Any, may_encode: bool) -> ValueError:
    """Return the error for a column whose dtype cannot hold numbers."""
    example = {"M": datetime.date.min, "m": datetime.timedelta()}.get(dtype.kind, [])
    advice = _advice(example, may_encode)
    return ValueError(f"{column} is not numeric: it has dtype {dtype}. {advice}")


def not_numbers(
    column: str, cells: Sequence[Any], rows: Sequence[Any] | None = None, *, may_encode: bool
) -> ValueError:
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
        advice = _advice(cell, may_encode)
        return ValueError(f"{column} is not numeric: it holds values such as {cell!r}. {advice}")
    others = f" (such cells: {len(places)})" if len(places) > 1 else ""
    return ValueError(
        f"{column} is not numeric: row {row} holds {cell!r} among numbers{others}. Correct the "
        "cell, or check the decimal mark, the thousands mark and the missing values that the file "
        "was read with."
    )


def to_numbers(values: Array, column: str, rows: Sequence[Any] | None, may_encode: bool) -> Array:
    """Return a frame's column as a numeric vector with NaN in its gaps."""
    kind = values.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported: {column} holds complex numbers.")
    if kind in "mMV" or values.ndim != 1:
        raise not_numeric(column, values.dtype, may_encode)
    if kind in "biuf":
        return values
    cells = with_nan(values.astype(object))
    if not all(map(is_number, cells)):
        raise not_numbers(column, values.tolist(), rows, may_encode=may_encode)
    return cells.astype(np.float64)
