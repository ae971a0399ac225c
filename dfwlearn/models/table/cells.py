"""Reads one column of any table as numbers, as times, or as distinct values with their codes."""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from dfwlearn.inputs.cells import is_gap, is_number
from dfwlearn.inputs.id_reader import refuse_inexact
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.times import NO_TIME, STAMP
from dfwlearn.models.table.zones import name_of


def _in_each_case(words: dict[str, bool]) -> dict[str, bool]:
    cases = str.lower, str.upper, str.title
    return {case(word): truth for word, truth in words.items() for case in cases}


TRUE_OR_FALSE = _in_each_case({"true": True, "false": False})
TRUTH_WORDS = TRUE_OR_FALSE | _in_each_case(
    {"yes": True, "no": False, "t": True, "f": False, "y": True, "n": False, "1": True, "0": False}
)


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
    """That of a column of times, which are then in UTC."""
    is_duration: bool = False


def as_number(cell: Any) -> float | None:
    """Return the value of a number or the seconds of a duration, and None for anything else."""
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    is_other = isinstance(cell, bool | np.bool_ | complex | np.datetime64)
    return float(cell) if is_number(cell) and not is_other else None


def is_blank(cell: Any) -> bool:
    """Return whether a cell is text without any, which is how forms and files write a gap."""
    return isinstance(cell, str) and not cell.strip()


def as_truth(cell: Any) -> bool | None:
    """Return what a boolean, 0, 1 or the text of one says, and None for anything else."""
    if not isinstance(cell, str):
        return bool(cell) if isinstance(cell, int | float) and cell in (0, 1) else None
    return TRUTH_WORDS.get(cell)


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


def _distinct(codes: Array, distinct: Any, is_declared: bool) -> Cells:
    values = distinct.tolist()
    if "str" in str(distinct.dtype):
        return Cells(np.fromiter(values, object, len(values)), codes, is_declared)
    return Cells(_objects(values), codes, is_declared)


def _of_pandas(column: Any, as_levels: bool) -> Cells:
    dtype = column.dtype
    if hasattr(dtype, "pyarrow_dtype") and dtype.kind in "mM":  # which pandas converts unreliably
        return _of_series(
            nw.from_native(column.array.__arrow_array__(), series_only=True), as_levels
        )
    kind = "O" if as_levels else dtype.kind
    if kind in "iuf":
        return Cells(column.to_numpy(np.float64, na_value=np.nan))
    if kind == "m":
        seconds = column.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
        return Cells(seconds, is_duration=True)
    if kind == "M" and getattr(dtype, "tz", None) is None:
        return Cells(column.to_numpy(STAMP, na_value=NO_TIME))
    if kind == "M" and (zone := name_of(dtype.tz)):
        return Cells(column.dt.tz_convert(None).to_numpy(STAMP, na_value=NO_TIME), zone=zone)
    codes, distinct = column.factorize()
    return _distinct(codes, distinct, str(dtype).startswith(("category", "dictionary")))


def _of_series(series: Any, as_levels: bool) -> Cells:
    dtype = series.dtype
    if dtype.is_numeric() and not as_levels:
        # Arrow refuses to cast a long integer, which NumPy rounds.
        exact = series if dtype.is_integer() and dtype != nw.Int128 else series.cast(nw.Float64)
        return Cells(exact.to_numpy().astype(np.float64, copy=False))
    if dtype == nw.Duration and not as_levels:
        return Cells(series.to_numpy() / np.timedelta64(1, "s"), is_duration=True)
    if dtype in (nw.Datetime, nw.Date) and not as_levels:
        own = getattr(dtype, "time_zone", None)
        if (zone := own and name_of(own)) or not own:
            return Cells(np.asarray(series.to_native()).astype(STAMP), zone=zone)
    return _factorised(series.to_list(), dtype in (nw.Categorical, nw.Enum))


def _of_array(column: Array, as_levels: bool) -> Cells:
    kind = "O" if as_levels else column.dtype.kind
    if kind in "iuf":
        return Cells(np.ma.filled(column.astype(np.float64), np.nan))
    if kind == "m":
        return Cells(np.ma.filled(column / np.timedelta64(1, "s"), np.nan), is_duration=True)
    if column.dtype.kind == "M":
        column = np.ma.filled(column.astype(STAMP), NO_TIME)
    return Cells(column) if kind == "M" else _factorised(column.tolist(), False)


def _check_exact(column: Any, cells: Cells, label: Any) -> None:
    """Refuse long codes that a gap has turned into floats, which have lost their last digits."""
    dtype = str(column.dtype if hasattr(column, "dtype") else column.type).lower()
    if dtype.startswith(("float", "double")):
        is_single = dtype.startswith(("float32", "float[")) or dtype == "float"
        floats = cells.values.astype(np.float32 if is_single else np.float64)
        refuse_inexact(floats[np.isfinite(floats)], f"Column {label!r} of X", "codes")


def read_cells(column: Any, label: Any, as_levels: bool) -> Cells:
    """Read a column of any kind of table."""
    if getattr(getattr(column, "dtype", None), "kind", "") == "c":
        raise ValueError(f"Complex data not supported: column {label!r} holds complex numbers.")
    try:
        if isinstance(column, np.ndarray):
            cells = _of_array(column, as_levels)
        elif hasattr(column, "iloc"):
            cells = _of_pandas(column, as_levels)
        else:
            cells = _of_series(nw.from_native(column, series_only=True), as_levels)
    except (TypeError, NotImplementedError) as error:
        raise NestedCellError(
            f"Column {label!r} of X cannot be encoded: each argument must be a string, a number or "
            f"a time ({error}). If it holds lists or dicts, give each item a column of its own."
        ) from None
    if as_levels:
        _check_exact(column, cells, label)
    return cells


def check_finite(numbers: Array, label: Any) -> None:
    """Refuse infinity."""
    if np.isinf(numbers).any():
        raise ValueError(
            f"Column {label!r} of X contains infinity. Replace it with NaN, if it stands for a gap."
        )
