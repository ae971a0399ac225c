"""The data of a fit as splitters and scorers expect it, made of the rows that are loaded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import _safe_indexing

from dfwlearn.engine.base import Engine
from dfwlearn.engine.lazy import collection_like
from dfwlearn.engine.partition import is_lazy, is_lazy_frame, stack
from dfwlearn.fitting.summary import Fold
from dfwlearn.kernels.matrix import Array, Matrix

_X, _Y, _WEIGHTS = range(3)  # the inputs of a block


def _picked(start: int, y: Matrix, fold: Fold | None) -> Array:
    """Return a block's test rows, each as often as the fold has it; all rows for no fold."""
    rows = np.arange(y.shape[0])
    return rows if fold is None else np.repeat(rows, fold.counts(start, y)[1])


def _rows_of(start: int, X: Matrix, y: Matrix, w: Any, fold: Fold | None, which: int) -> Any:
    values = (X, y, w)[which]
    return values if fold is None else values[_picked(start, y, fold)]


def _listed(start: int, *arguments: Any) -> list[tuple[int, Any]]:
    return [(start, _rows_of(start, *arguments))]


def _numbers(start: int, X: Matrix, y: Matrix, w: Any, fold: Fold) -> list[tuple[int, Array]]:
    return [(start, start + _picked(start, y, fold))]


def _count(start: int, X: Matrix, y: Matrix, w: Any, fold: Fold | None) -> list[tuple[int, int]]:
    return [(start, len(_picked(start, y, fold)))]


def _in_order(parts: list[tuple[int, Any]]) -> list[Any]:
    return [part for _, part in sorted(parts, key=lambda pair: pair[0])]


def _take(data: Any, rows: Array) -> Any:
    return _safe_indexing(data.tocsr() if sp.issparse(data) else data, rows)


def _with_nan(observed: Matrix) -> Array:
    table = np.full(observed.shape, np.nan)
    stored = observed.tocoo()
    table[stored.row, stored.col] = stored.data
    return table


@dataclass(frozen=True)
class FoldData:
    """X and y as they were passed. Of a lazy one, only the loaded rows are ever read."""

    engine: Engine
    X: Any
    y: Any
    has_gaps: bool
    """Whether the blocks store only the observed entries of y."""
    classes: Array | None = None

    def _gathered(self, fold: Fold | None, which: int) -> Any:
        return stack(_in_order(self.engine.scan(_listed, fold, which)), 0)

    def _row_numbers(self, fold: Fold) -> Array:
        return np.concatenate(_in_order(self.engine.scan(_numbers, fold)))

    def features(self, fold: Fold | None = None) -> Any:
        """Return a fold's test rows of X, or all; they stay on the workers if X is lazy."""
        if not is_lazy(self.X):
            return self.X if fold is None else _take(self.X, self._row_numbers(fold))
        lengths = _in_order(self.engine.scan(_count, fold))
        return collection_like(self.X, self.engine.delayed(_rows_of, fold, _X), lengths)

    def targets(self, fold: Fold | None = None) -> Any:
        """Return a fold's test rows of y, or all, in memory."""
        if not (is_lazy(self.y) or self.has_gaps or self._were_objects):
            return self.y if fold is None else _take(self.y, self._row_numbers(fold))
        values = self._gathered(fold, _Y)
        values = _with_nan(values) if self.has_gaps else values
        if getattr(self.y, "ndim", None) == 1 or not (is_lazy(self.y) or np.ndim(self.y) > 1):
            values = values.reshape(-1)
        like = self.y._meta if is_lazy_frame(self.y) else self.y
        if not hasattr(like, "iloc"):
            return values
        if like.ndim == 1:
            return type(like)(values, name=like.name)
        return type(like)(values.reshape(len(values), -1), columns=like.columns)

    @cached_property
    def _were_objects(self) -> bool:
        """Whether the labels are numbers that came as objects, which scikit-learn would refuse."""
        if self.classes is None or self.has_other_labels or sp.issparse(self.y):
            return False
        return np.asarray(self.y).dtype.kind == "O"

    @property
    def has_other_labels(self) -> bool:
        """Whether the classes are text, dates or anything else but numbers."""
        return self.classes is not None and self.classes.dtype.kind not in "biuf"

    def codes(self, fold: Fold | None = None) -> Array:
        """Return the place of each of those rows' labels among the classes."""
        assert self.classes is not None
        return np.searchsorted(self.classes, self._gathered(fold, _Y))

    def weights(self, fold: Fold) -> Array:
        """Return the sample weights of a fold's test rows."""
        return self._gathered(fold, _WEIGHTS)

    def metadata(self, fold: Fold, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the test rows of each value that has a row for each sample, and others whole."""
        rows = self._row_numbers(fold) if values else np.zeros(0, np.intp)
        return {
            name: _take(value, rows) if self._is_per_row(value) else value
            for name, value in values.items()
        }

    def _is_per_row(self, value: Any) -> bool:
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        return tuple(shape[:1]) == (self.engine.n_rows,)
