"""Turns one in-memory piece of an input into an array, or says what is wrong with it."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array, column_or_1d

from dfwlearn.engine.sparse_input import checked_sparse, leaves_out_nan
from dfwlearn.inputs.cells import (
    is_gap,
    is_number,
    not_numbers,
    not_numeric,
    reads_as_number,
    with_nan,
)
from dfwlearn.inputs.frames import Names, column_names, frame_to_matrix, frame_to_sparse, to_array
from dfwlearn.kernels.matrix import Array, Matrix, to_dense
from dfwlearn.kernels.observed import without_nan

IMPUTE = " Fill it in first, for example with SimpleImputer, or drop those rows."

_LARGEST_WEIGHT = 1e100  # leaves room to multiply it by a square without overflow
_INDEX_DTYPES = {np.dtype(np.int32)}, {np.dtype(np.int64)}  # what SciPy itself gives both arrays


def check_has_columns(data: Any, name: str, names: Names) -> None:
    """Refuse a table without columns."""
    shape: Any = getattr(data, "shape", ())
    if names == [] or (names is None and tuple(shape[1:]) == (0,)):
        rows = shape[0] if isinstance(shape[0], int) else "n"
        raise ValueError(
            f"{name} has no columns: found 0 feature(s) (shape=({rows}, 0)) while a minimum of 1 "
            "is required. Check the step that selects them."
        )


def without_mask(data: Any) -> Any:
    """Return a masked array as a plain one with NaN in its gaps, and anything else unchanged."""
    if not np.ma.isMaskedArray(data):
        return data
    if not np.ma.is_masked(data):
        return np.asarray(data)
    dtype = data.dtype if data.dtype.kind in "fO" else np.float64
    return np.ma.filled(data.astype(dtype), np.nan)


def _check_cells(cells: Array, name: str) -> None:
    """Refuse an array of text, or one of objects that holds text which is no number."""
    if cells.ndim not in (1, 2):
        return
    columns = cells.reshape(len(cells), -1).T
    for index, column in enumerate(columns):
        if any(isinstance(cell, str | bytes) and not reads_as_number(cell) for cell in column):
            raise not_numbers(f"Column {index} of {name}", column.tolist(), may_encode=name == "X")
    if cells.dtype.kind != "O":
        raise not_numbers(name, [], may_encode=False)


def _plain(data: Any, name: str) -> Any:
    """Return an array or a sparse matrix in which NaN is the only form of a gap."""
    data = checked_sparse(data, name)
    if sp.issparse(data):  # repeated entries are added up, and must not overflow a small type
        return data.astype(np.float64) if data.dtype.kind in "iu" else data
    array = to_array(without_mask(data))
    if array.dtype.kind in "mM":
        raise not_numeric(name, array.dtype, may_encode=name == "X")
    if array.dtype.kind in "OUST" and array.size:
        _check_cells(array, name)
        return with_nan(array)
    return array


def to_matrix(data: Any, name: str = "X", vector: bool = False) -> Matrix:
    """Return a numeric 2-D array or CSR matrix that shares memory with `data` where it can.

    With `vector`, a 1-D input is taken as one column. Values are not looked at.
    """
    if vector and hasattr(data, "to_frame"):
        data = data.to_frame()
    check_has_columns(data, name, names := column_names(data))
    data = _plain(data, name) if names is None else frame_to_matrix(data, name)
    if vector and data.ndim == 1:
        data = data.reshape((data.shape[0], 1))
    options = {"ensure_all_finite": False, "ensure_min_samples": 0, "input_name": name}
    is_usual = type(data) is np.ndarray or (sp.issparse(data) and data.format == "csr")
    is_ready = is_usual and data.ndim == 2 and data.dtype.kind == "f"  # the check is slow for a row
    matrix = data if is_ready else check_array(data, accept_sparse="csr", **options)
    if not sp.issparse(matrix):
        is_usual = matrix.dtype.kind in "biuf" and matrix.dtype.itemsize <= 8
        dtype = matrix.dtype.newbyteorder("=") if is_usual else np.float64
        return matrix.astype(dtype, copy=False)
    if matrix.dtype not in (np.float32, np.float64):
        matrix = matrix.astype(np.float64)
    if {matrix.indices.dtype, matrix.indptr.dtype} not in _INDEX_DTYPES:  # they were set by hand
        matrix = type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def to_observed(data: Any, name: str, vector: bool = False) -> Matrix:
    """Return the CSR matrix that stores every entry of a table but its gaps, zeros included."""
    dtypes = getattr(data, "dtypes", ()) if column_names(data) else ()
    if any(hasattr(dtype, "fill_value") for dtype in dtypes):
        return frame_to_sparse(data, name, np.nan).astype(np.float64)
    if leaves_out_nan(data):
        stored = to_matrix(checked_sparse(data, name, allows_gaps=True), name).tocoo()
        is_seen = ~np.isnan(stored.data)
        places = stored.row[is_seen], stored.col[is_seen]
        return sp.csr_matrix((stored.data[is_seen], places), stored.shape, np.float64)
    return without_nan(to_matrix(data, name, vector))


def check_finite(A: Matrix, name: str, names: Names, hint: str = "") -> None:
    """Refuse NaN and infinity, naming the first column that has one."""
    values = A.data if sp.issparse(A) else A
    with np.errstate(over="ignore", invalid="ignore"):
        if values.dtype.kind != "f" or np.isfinite(values.sum()):
            return
    for test, what in ((np.isnan, "NaN (a missing value)"), (np.isinf, "infinity")):
        found = test(values)
        columns = A.indices[found] if sp.issparse(A) else np.flatnonzero(found.any(axis=0))
        if columns.size:
            where = f" in column {describe(columns.min(), names)}"
            advice = hint if test is np.isnan else ""
            raise ValueError(
                f"Input {name} contains {what}{where if names or A.shape[1] > 1 else ''}.{advice}"
            )


def describe(column: Any, names: Names) -> str:
    """Return how a message refers to a column."""
    return repr(names[column]) if names else str(column)


def to_weights(data: Any) -> Array:
    """Return sample weights as a checked float64 vector."""
    weights = to_matrix(data, "sample_weight", vector=True)
    if weights.shape[1] != 1:
        raise ValueError(
            f"sample_weight must be 1D, one weight a row; its shape is {weights.shape}."
        )
    check_finite(weights, "sample_weight", None)
    weights = to_dense(weights)[:, 0].astype(np.float64, copy=False)
    if (weights < 0).any():
        raise ValueError("sample_weight has negative values, which make the problem non-convex.")
    if (weights > _LARGEST_WEIGHT).any():
        raise ValueError(f"sample_weight has values above {_LARGEST_WEIGHT:g}. Rescale it.")
    return weights


def _missing_label() -> ValueError:
    return ValueError("Input y contains NaN or None: a label is missing. Drop those rows.")


def _continuous_labels() -> ValueError:
    return ValueError(
        "Unknown label type: continuous. y must hold classes; for real-valued targets use "
        "TraceNormMultiTaskRegressor."
    )


def _plain_labels(labels: Array) -> Array:
    """Check labels that are objects, and give numbers a NumPy dtype if that keeps them exact."""
    distinct = set(labels.tolist())
    if any(map(is_gap, distinct)):
        raise _missing_label()
    if not distinct or not all(map(is_number, distinct)):
        return labels
    check_finite(np.array([[float(label)] for label in distinct]), "y", None)
    if any(label != int(label) for label in distinct):
        raise _continuous_labels()
    plain = np.array(labels.tolist())
    return plain if set(plain.tolist()) == distinct else labels


def to_labels(data: Any, warn: bool = False) -> Array:
    """Return class labels as a vector, refusing missing and continuous ones."""
    data = checked_sparse(data, "y")
    if sp.issparse(data):
        raise ValueError("y must be a vector of class labels, not a sparse matrix.")
    if np.ma.is_masked(data):
        raise _missing_label()
    labels = to_array(data)
    if isinstance(data, list | tuple) and labels.dtype.kind in "USf":
        cells = _plain_labels(np.array(data, object).ravel())  # NumPy would spell out a NaN
        labels = cells.reshape(labels.shape) if labels.dtype.kind == "f" else labels
    labels = labels if labels.ndim == 1 else column_or_1d(labels, warn=warn)
    if labels.dtype.kind == "c":
        raise ValueError("Complex data not supported: y holds complex numbers.")
    if labels.dtype.kind == "O":
        return _plain_labels(labels)
    if labels.dtype.kind in "fmM" and np.isnan(labels).any():
        raise _missing_label()
    if labels.dtype.kind == "f":
        check_finite(labels[:, None], "y", None)
        if (labels != np.round(labels)).any():
            raise _continuous_labels()
    return labels
