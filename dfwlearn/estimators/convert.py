"""Turns one in-memory piece of an input into an array, or says what is wrong with it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array, column_or_1d

from dfwlearn.tasks.matrix import Array, Matrix, to_dense

Names: TypeAlias = Sequence[Any] | None


def column_names(data: Any) -> Names:
    """Return the column labels of a pandas, polars or Dask frame."""
    framed = hasattr(data, "columns") and hasattr(data, "dtypes") and getattr(data, "ndim", 2) == 2
    return list(data.columns) if framed else None


def is_permutation(names: Names, others: Names) -> bool:
    """Return whether both are the same distinct names, in any order."""
    if not names or not others:
        return False
    return set(names) == set(others) and len(set(names)) == len(names) == len(others)


def check_numeric_columns(frame: Any, name: str) -> None:
    """Refuse a frame that has a column of text, dates or anything else that is no number."""
    for position, (label, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        if hasattr(dtype, "is_numeric"):  # polars
            numeric = dtype.is_numeric() or str(dtype) == "Boolean"
        elif isinstance(dtype, np.dtype) and dtype.kind == "O":
            column = frame.iloc[:, position]
            numeric = all(value is None or _is_number(value) for value in column)
        else:
            plain = dtype.categories.dtype if hasattr(dtype, "categories") else dtype
            numeric = plain.kind in "biufc" or str(plain).startswith("decimal")
        if not numeric:
            raise ValueError(
                f"Column {label!r} of {name} is not numeric: it has dtype {dtype}. Drop it, or "
                "encode it first, for example with OneHotEncoder."
            )


def _is_number(value: Any) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str | bytes)


def _check_text(data: Any, name: str) -> None:
    if isinstance(data, np.ndarray) and data.dtype.kind in "OUST" and data.ndim == 2:
        for index, column in enumerate(data.T):
            if text := next((repr(v) for v in column if isinstance(v, str | bytes)), None):
                raise ValueError(
                    f"Column {index} of {name} is not numeric: it holds strings such as {text}. "
                    "Drop it, or encode it first, for example with OneHotEncoder."
                )


def to_matrix(data: Any, name: str = "X", vector: bool = False) -> Matrix:
    """Return a numeric 2-D array or CSR matrix that shares memory with `data` where it can.

    With `vector`, a 1-D input is taken as one column. Values are not looked at.
    """
    if vector and hasattr(data, "to_frame"):
        data = data.to_frame()
    if column_names(data) is not None:
        check_numeric_columns(data, name)
    options = {"ensure_all_finite": False, "ensure_min_samples": 0, "input_name": name}
    try:
        matrix = check_array(data, accept_sparse="csr", ensure_2d=not vector, **options)
        if matrix.dtype.kind not in "biuf" or matrix.dtype.itemsize > 8:
            if matrix.dtype.kind in "mM":
                raise ValueError(f"{name} is not numeric: it has dtype {matrix.dtype}.")
            matrix = matrix.astype(np.float64)
    except ValueError:
        _check_text(data, name)
        raise
    if np.ma.is_masked(data):
        matrix = np.ma.filled(data.astype(np.float64), np.nan)
    if not sp.issparse(matrix):
        return matrix.reshape(len(matrix), 1) if matrix.ndim == 1 else matrix
    if matrix.dtype not in (np.float32, np.float64):
        matrix = matrix.astype(np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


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
    return weights


def to_labels(data: Any, warn: bool = False) -> Array:
    """Return class labels as a vector, refusing missing and continuous ones."""
    if sp.issparse(data):
        raise ValueError("y must be a vector of class labels, not a sparse matrix.")
    missing = hasattr(data, "isna") and bool(np.any(data.isna().to_numpy()))
    labels = np.asarray(data)
    labels = labels if labels.ndim == 1 else column_or_1d(labels, warn=warn)
    if labels.dtype.kind == "c":
        raise ValueError("Complex data not supported: y holds complex numbers.")
    if labels.dtype.kind == "O" and not missing:
        distinct = set(labels.tolist())
        missing = any(
            label is None or (label == label) is not True
            for label in distinct
            if not isinstance(label, np.generic)
        )
        if distinct and not missing and all(map(_is_number, distinct)):
            labels = np.array(labels.tolist())
    if missing or (labels.dtype.kind in "fmM" and np.isnan(labels).any()):
        raise ValueError("Input y contains NaN or None: a label is missing. Drop those rows.")
    if labels.dtype.kind == "f":
        check_finite(labels[:, None], "y", None)
        if (labels != np.round(labels)).any():
            raise ValueError(
                "Unknown label type: continuous. y must hold classes; for real-valued targets use "
                "TraceNormMultiTaskRegressor."
            )
    return labels
