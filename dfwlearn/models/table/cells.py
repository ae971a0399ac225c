"""Reads one column of any table as numbers, as times, or as distinct values with their codes."""

from __future__ import annotations

import datetime
import re
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from dfwlearn.inputs.cells import is_gap, is_number
from dfwlearn.kernels.matrix import Array

STAMP = np.dtype("datetime64[us]")
EPOCH = datetime.date(1970, 1, 1)  # the day that is given to a time without one
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_ISO_TIME = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")


class NestedCellError(TypeError, ValueError):
    """A cell holds a list or a dict. scikit-learn asks for the first of these errors."""


class Cells(NamedTuple):
    """The content of a column."""

    values: Array
    """Floats or times for each row, or else the distinct objects."""
    codes: Array | None = None
    """With objects, the place of each row's among them, or -1 for a gap."""
    is_declared: bool = False
    """Whether the column's dtype says that it holds categories."""
    zone: str | None = None
    """The time zone of the clock that the times are read from."""
    is_duration: bool = False


def as_number(cell: Any) -> float | None:
    """Return the value of a number or the seconds of a duration, and None for anything else."""
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    is_other = isinstance(cell, bool | np.bool_ | complex | np.datetime64)
    return float(cell) if is_number(cell) and not is_other else None


def _parsed(text: str) -> Any:
    try:
        if _ISO_DATE.fullmatch(text):
            return datetime.datetime.fromisoformat(text)
        if _ISO_TIME.fullmatch(text):
            return datetime.time.fromisoformat(text if text[2] == ":" else f"0{text}")
    except ValueError:  # such as the 30th of February
        pass
    return None


def as_time(cell: Any) -> datetime.datetime | None:
    """Return the time on the clock for a date, a time or its ISO text, and else None."""
    if isinstance(cell, str):
        cell = _parsed(cell.strip())
    elif isinstance(cell, np.datetime64):
        cell = cell.astype(STAMP).item()
    elif hasattr(cell, "to_timestamp"):  # one of pandas' periods
        cell = cell.to_timestamp()
    if isinstance(cell, datetime.datetime):
        return cell.replace(tzinfo=None)
    if isinstance(cell, datetime.date):
        return datetime.datetime.combine(cell, datetime.time())
    is_time = isinstance(cell, datetime.time)
    return datetime.datetime.combine(EPOCH, cell.replace(tzinfo=None)) if is_time else None


def _objects(values: list[Any]) -> Array:
    """Return the values with 7 for 7.0, which is what a gap turns a column of integers into."""
    plain = (
        value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
        for value in values
    )
    whole = (
        int(value) if type(value) is float and value.is_integer() else value for value in plain
    )
    return np.fromiter(whole, object, len(values))


def _factorised(values: list[Any], is_declared: bool) -> Cells:
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(value, len(places)) for value in values], np.intp)
    is_kept = np.array([not is_gap(value) for value in places], bool)
    renumbered = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
    return Cells(_objects(list(places))[is_kept], renumbered[codes], is_declared)


def _of_pandas(column: Any, as_levels: bool, zone: str | None) -> Cells:
    dtype = column.dtype
    kind = "O" if as_levels else dtype.kind
    if kind in "iuf":
        return Cells(column.to_numpy(np.float64, na_value=np.nan))
    if kind == "m":
        seconds = column.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
        return Cells(seconds, is_duration=True)
    if kind == "M":
        if own := getattr(getattr(dtype, "pyarrow_dtype", dtype), "tz", None):
            if hasattr(dtype, "pyarrow_dtype"):  # older pandas would read its clock in UTC
                column = column.astype(f"datetime64[{dtype.pyarrow_dtype.unit}, {own}]")
            zone = zone or str(own)
            column = column if zone == str(own) else column.dt.tz_convert(zone)
            column = column.dt.tz_localize(None)
        return Cells(column.to_numpy(STAMP, na_value=np.datetime64("NaT")), zone=zone)
    codes, distinct = column.factorize()
    values = distinct.tolist()
    values = values if "str" in str(dtype) else _objects(values)
    is_declared = str(dtype).startswith(("category", "dictionary"))
    return Cells(np.fromiter(values, object, len(values)), codes, is_declared)


def _of_series(series: Any, as_levels: bool, zone: str | None) -> Cells:
    dtype = series.dtype
    if dtype.is_numeric() and not as_levels:
        return Cells(series.cast(nw.Float64).to_numpy())
    if dtype == nw.Duration and not as_levels:
        return Cells(series.to_numpy() / np.timedelta64(1, "s"), is_duration=True)
    if dtype in (nw.Datetime, nw.Date) and not as_levels:
        if own := getattr(dtype, "time_zone", None):
            zone = zone or own
            series = series.dt.convert_time_zone(zone).dt.replace_time_zone(None)
        return Cells(series.to_numpy().astype(STAMP), zone=zone)
    return _factorised(series.to_list(), dtype in (nw.Categorical, nw.Enum))


def _of_array(column: Array, as_levels: bool) -> Cells:
    kind = "O" if as_levels else column.dtype.kind
    if kind in "iuf":
        return Cells(np.ma.filled(column.astype(np.float64), np.nan))
    if kind == "m":
        return Cells(column / np.timedelta64(1, "s"), is_duration=True)
    is_time = column.dtype.kind == "M"
    column = column.astype(STAMP) if is_time else column
    return Cells(column) if kind == "M" else _factorised(column.tolist(), False)


def read_cells(column: Any, label: Any, as_levels: bool, zone: str | None = None) -> Cells:
    """Read a column. Times that have a time zone are converted to `zone`, if that is given."""
    if getattr(getattr(column, "dtype", None), "kind", "") == "c":
        raise ValueError(f"Complex data not supported: column {label!r} holds complex numbers.")
    try:
        if isinstance(column, np.ndarray):
            return _of_array(column, as_levels)
        if hasattr(column, "iloc"):
            return _of_pandas(column, as_levels, zone)
        return _of_series(nw.from_native(column, series_only=True), as_levels, zone)
    except (TypeError, NotImplementedError) as error:
        raise NestedCellError(
            f"Column {label!r} of X cannot be encoded: each argument must be a string, a number or "
            f"a time ({error}). If it holds lists or dicts, give each item a column of its own."
        ) from None


def check_finite(numbers: Array, label: Any) -> None:
    """Refuse infinity."""
    if np.isinf(numbers).any():
        raise ValueError(
            f"Column {label!r} of X contains infinity. Replace it with NaN, if it stands for a gap."
        )
