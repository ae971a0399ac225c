"""Reads pandas, polars, Arrow and Dask frames by column."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import scipy.sparse as sp

from dfwlearn.inputs.cells import not_numbers, not_numeric, reads_as_number, to_numbers
from dfwlearn.kernels.matrix import Array, Matrix

Names: TypeAlias = Sequence[Any] | None


def _frame(data: Any) -> Any:
    """Return a frame of pandas or Dask as it is, any other as narwhals sees it, and else None.

    narwhals would refuse pandas' repeated labels, and knows nothing of its sparse columns.
    """
    if isinstance(data, np.ndarray) or sp.issparse(data):  # narwhals takes longer than a prediction
        return None
    if hasattr(type(data), "iloc"):  # a Dask Delayed claims to have every attribute
        return data if data.ndim == 2 else None
    if hasattr(type(data), "to_struct_array"):  # Arrow's tables and record batches
        return nw.from_arrow(data, backend="pyarrow")
    frame = nw.from_native(data, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def column_names(data: Any) -> Names:
    """Return the column labels of a frame, and None for anything else."""
    return None if (frame := _frame(data)) is None else list(frame.columns)


def is_single(data: Any) -> bool:
    """Return whether an input is float32 throughout."""
    if isinstance(frame := _frame(data), nw.DataFrame):
        return all(dtype == nw.Float32 for dtype in frame.schema.values())
    dtypes = [getattr(data, "dtype", None)] if frame is None else frame.dtypes
    return all(re.match(r"(Sparse\[)?(float32|float\[)", str(dtype), re.I) for dtype in dtypes)


def with_column(frame: Any, position: int, value: bool) -> Any:
    """Return a frame with one column replaced by a constant."""
    if isinstance(frame := _frame(frame), nw.DataFrame):
        return frame.with_columns(nw.lit(value).alias(frame.columns[position])).to_native()
    frame = frame.copy(deep=False)
    frame.isetitem(position, np.full(len(frame), value))
    return frame


def pandas_index(data: Any) -> Any:
    """Return the row labels of a pandas frame or series, and None for anything else."""
    return data.index if hasattr(data, "iloc") else None


def is_permutation(names: Names, others: Names) -> bool:
    """Return whether both are the same distinct names, in any order."""
    if not names or not others:
        return False
    return set(names) == set(others) and len(set(names)) == len(names) == len(others)


def in_order(names: Sequence[Any], name: str, convert: Callable[[Any], Any], partition: Any) -> Any:
    """Convert a partition of a Dask frame, with its columns in the order of the frame's."""
    found = column_names(partition)
    if found is None or found == names:
        return convert(partition)
    if not is_permutation(found, names):
        raise ValueError(
            f"One partition of {name} has the columns {found}, but the frame has {names}. Give "
            "all files the same columns, or correct the frame's meta."
        )
    return convert(partition[names])


def to_array(data: Any) -> Array:
    """Return anything as an array, in which a null of Arrow's is still a gap."""
    if hasattr(getattr(data, "type", None), "index_type"):
        data = data.cast(data.type.value_type)  # NumPy would get a category in place of a null
    return np.asarray(data)


def columns_of(frame: Any) -> list[tuple[Any, Any]]:
    """Return each label of a frame in memory, with its column."""
    if isinstance(frame := _frame(frame), nw.DataFrame):
        return [(column.name, column.to_native()) for column in frame.iter_columns()]
    return list(frame.items())


def _numbers(column: Any, label: Any, name: str) -> Array:
    called = f"Column {label!r} of {name}"
    return to_numbers(to_array(column), called, pandas_index(column), may_encode=name == "X")


def _leaves_out(column: Any, value: float) -> bool:
    """Return whether a column is one of pandas' sparse ones, and does not store `value`."""
    dtype: Any = getattr(column, "dtype", None)
    if not hasattr(dtype, "fill_value") or dtype.subtype.kind not in "biuf":
        return False
    fill = dtype.fill_value
    is_nan = not isinstance(fill, int | float | np.number | np.bool_) or bool(np.isnan(fill))
    return is_nan if np.isnan(value) else not is_nan and bool(fill == value)


def frame_to_sparse(frame: Any, name: str, absent: float) -> Matrix:
    """Return the CSR matrix of a frame's entries other than `absent`, which is 0 or NaN."""
    rows, values = [], []
    for label, column in columns_of(frame):
        if _leaves_out(column, absent):
            places = column.array.sp_index.to_int_index().indices
            stored = column.array.sp_values
        else:
            stored = _numbers(column, label, name)
            places = np.arange(len(stored))
        is_kept = ~np.isnan(stored) if np.isnan(absent) else stored != absent
        rows.append(places[is_kept])
        values.append(stored[is_kept])
    is_single = all(part.dtype == np.float32 for part in values)
    data = np.concatenate(values, dtype=np.float32 if is_single else np.float64)
    pointers = np.cumsum([0, *map(len, rows)])
    return sp.csc_matrix((data, np.concatenate(rows), pointers), frame.shape).tocsr()


def frame_to_matrix(frame: Any, name: str) -> Matrix:
    """Return a frame as an array, or as a CSR matrix if most of its columns are sparse."""
    dtypes = set(frame.dtypes) if hasattr(frame, "iloc") else {None}
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return frame.to_numpy(np.result_type(*dtypes))
    columns = columns_of(frame)
    if 2 * sum(_leaves_out(column, 0.0) for _, column in columns) > len(columns):
        return frame_to_sparse(frame, name, 0.0)
    return np.column_stack([_numbers(column, label, name) for label, column in columns])


def _bad_cells(column: Any) -> Any:
    """Return the first cell of a partition that is no number, with one that is if most are."""
    is_number = np.array([reads_as_number(cell) for cell in column], bool)
    if is_number.all():
        return column.iloc[:0]
    return column.iloc[[is_number.argmin(), *[is_number.argmax()] * int(is_number.mean() >= 0.5)]]


def check_lazy_columns(frame: Any, name: str) -> None:
    """Refuse a Dask frame or series with a column whose dtype rules out numbers."""
    frame = frame if frame.ndim == 2 else frame.to_frame()
    for position, (label, dtype) in enumerate(frame.dtypes.items()):
        column = f"Column {label!r} of {name}"
        if dtype.kind in "mM":
            raise not_numeric(column, dtype, may_encode=name == "X")
        if "str" not in str(dtype):
            continue  # objects and categories may be numbers, which each partition will show
        # One bad cell turns a column into text, so look for it: near the top, then everywhere.
        cells = frame.iloc[:, [position]][label]
        found = cells.map_partitions(_bad_cells, meta=cells._meta)
        bad = found.partitions[0].compute()
        bad = (bad if len(bad) else found.compute()).iloc[:2]
        is_pair = len(bad) == 2 and reads_as_number(bad.iloc[1])
        raise not_numbers(column, bad.tolist()[: 1 + is_pair], bad.index, may_encode=name == "X")
