"""Whole inputs, in memory or lazy, as the engine takes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from dfwlearn.engine.partition import Source, check_lengths, is_lazy, is_lazy_frame
from dfwlearn.inputs.column_labels import check_labels, record_labels
from dfwlearn.inputs.convert import check_has_columns, to_matrix, to_weights
from dfwlearn.inputs.frames import Names, check_lazy_columns, column_names, in_order, pandas_index


class OtherColumnsError(ValueError):
    """X does not have the columns of the fitted model."""


def check_collected(name: str, data: Any) -> None:
    """Refuse a query of polars or Spark, which has no rows yet."""
    if hasattr(type(data), "collect"):
        raise ValueError(f"{name} is a {type(data).__name__}; call its collect method first.")


def source(name: str, data: Any, convert: Callable[[Any], Any]) -> Source:
    """Convert `data` now if it is in memory, and else piece by piece on the workers."""
    if data is None:
        return Source(name, None, convert)
    check_collected(name, data)
    names = column_names(data)
    if not is_lazy(data):
        return Source(name, convert(data), convert, pandas_index(data), names)
    if not hasattr(data, "ndim") or not hasattr(data, "_meta"):
        raise ValueError(
            f"{name} is a Dask {type(data).__name__}. Pass a Dask array or DataFrame instead, "
            "for example from dask.array.from_delayed."
        )
    if data.ndim not in (1, 2):
        raise ValueError(f"{name} has {data.ndim} dimensions; it must have one row a sample.")
    if names is not None:
        return Source(name, data, partial(in_order, names, name, convert), names=names)
    if np.isnan(data.shape[1:]).any():
        raise ValueError(f"{name} has an unknown number of columns; call compute_chunk_sizes().")
    return Source(name, data, convert)


def numeric_source(name: str, data: Any, convert: Callable[[Any], Any]) -> Source:
    """Return `source`, after refusing at once a Dask input that cannot hold numbers."""
    found = source(name, data, convert)
    if is_lazy(data):
        check_has_columns(data, name, found.names)
    if is_lazy_frame(data):
        check_lazy_columns(data, name)
    return found


def width(data: Any) -> int:
    """Return the number of columns of a converted or lazy input; a vector has one."""
    if (names := column_names(data)) is not None:
        return len(names)
    return int(data.shape[1]) if len(data.shape) == 2 else 1


class _Header:
    """The columns of a frame, in the interchange protocol."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.shape, self.column_names = (0, len(names)), lambda: names

    def __dataframe__(self) -> _Header:
        return self


def _readable(frame: Any, names: Sequence[Any]) -> Any:
    """Older scikit-learn reads column names by a protocol that newer polars has dropped."""
    probe = BaseEstimator()
    validate_data(probe, frame, skip_check_array=True)
    named = all(isinstance(name, str) for name in names)
    return _Header(names) if named and not hasattr(probe, "feature_names_in_") else frame


def features(
    estimator: BaseEstimator, X: Any, reset: bool, convert: Callable[[Any], Any] = to_matrix
) -> Source:
    """Return X as a source, and record its columns on `estimator` or check them against it."""
    if X is None:
        raise ValueError("X is None; expected a 2D array with one row a sample.")
    found = numeric_source("X", X, convert)
    check_columns(estimator, found.data if found.names is None else X, found.names, reset)
    return found


def check_columns(estimator: BaseEstimator, X: Any, names: Names, reset: bool) -> None:
    """Record the columns of a frame, an array or a Dask collection, or check them."""
    if getattr(X, "ndim", 2) != 2:
        raise ValueError(
            "Expected 2D array for X. Reshape your data with X[:, None] if it has a single feature."
        )
    if names is None:
        header = np.empty((0, X.shape[1]))
    else:
        header = X._meta if is_lazy(X) else _readable(X, names)
    try:
        validate_data(estimator, header, reset=reset, skip_check_array=True)
        if not reset:
            check_labels(getattr(estimator, "_feature_labels", None), names, "X")
    except ValueError as error:
        raise OtherColumnsError(f"{error}{_misplaced(estimator, names)}") from None
    if reset:
        record_labels(estimator, "_feature_labels", names)


def require_y(estimator: BaseEstimator, y: Any) -> None:
    """Refuse a missing y, in scikit-learn's words."""
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")


def _misplaced(estimator: BaseEstimator, names: Any) -> str:
    fitted = list(getattr(estimator, "feature_names_in_", ()))
    if not names or len(names) != len(fitted) or set(names) != set(fitted):
        return ""
    index = next(i for i, name in enumerate(names) if name != fitted[i])
    return f"Column {index} is {names[index]!r}, where fit had {fitted[index]!r}."


def weights(sample_weight: Any, X: Source) -> Source:
    """Return the sample weights as a source; a number weighs every row alike."""
    if isinstance(sample_weight, Real) or getattr(sample_weight, "shape", None) == ():
        if is_lazy(X.data):
            raise ValueError("With Dask input, sample_weight must have one weight a row.")
        sample_weight = np.full(X.data.shape[0], sample_weight)
    return numeric_source("sample_weight", sample_weight, to_weights)


def check_known_lengths(*sources: Source) -> None:
    """Compare the lengths that are known without computing anything."""
    lengths = {
        s.name: s.data.shape[0] for s in sources if s.data is not None and not is_lazy_frame(s.data)
    }
    if known := {name: int(rows) for name, rows in lengths.items() if not np.isnan(rows)}:
        check_lengths(known)
