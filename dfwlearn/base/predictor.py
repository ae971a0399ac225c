"""A fitted model as a function of a piece of X."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from sklearn.utils.validation import check_is_fitted

from dfwlearn.engine.lazy import map_rows
from dfwlearn.engine.partition import Source, check_lengths, is_lazy
from dfwlearn.inputs.convert import IMPUTE, check_finite
from dfwlearn.inputs.frames import Names, is_single
from dfwlearn.inputs.read import features
from dfwlearn.kernels.matrix import Array, Matrix, take_rows, tile_rows, tiles

_PRODUCT_WIDTH = 512  # a `product` works on at most so many atoms at a time


@dataclass(frozen=True)
class Predictor:
    """The scores ``X P Q^T + b``, computed in the precision of P."""

    P: Array
    Q: Array | None
    """None stands for the identity."""
    b: Array
    names: Names
    product: Callable[[Matrix, Array], Array] | None = None
    """Takes the place of ``X P`` in a model that is not linear in X."""

    @classmethod
    def projection(cls, P: Array, names: Names) -> Predictor:
        """Return the model of ``X P``."""
        return cls(np.ascontiguousarray(P), None, np.zeros(P.shape[1], P.dtype), names)

    @classmethod
    def dense(cls, coef: Array, intercept: Any, single: bool, names: Names) -> Predictor:
        """Return the model of scikit-learn's `coef_` and `intercept_`."""
        dtype = coef.dtype if single else np.float64
        P = np.ascontiguousarray(np.atleast_2d(coef).T, dtype)
        b = np.atleast_1d(intercept)
        return cls(P, None, b.astype(dtype), names)

    def tiles(self, X: Matrix) -> Iterator[tuple[slice, Array]]:
        """Yield ranges of rows with their scores, so that no caller has to hold them all."""
        check_finite(X, "X", self.names, IMPUTE)
        dense_width = X.shape[1] if isinstance(X, np.ndarray) else 0
        dense_width = max(dense_width, min(len(self.P), _PRODUCT_WIDTH) if self.product else 0)
        for rows in tiles(X.shape[0], 4 * tile_rows(max(len(self.b), dense_width))):
            tile = take_rows(X, rows).astype(self.P.dtype, copy=False)
            scores = tile @ self.P if self.product is None else self.product(tile, self.P)
            scores = scores if self.Q is None else scores @ self.Q.T
            scores += self.b
            yield rows, scores

    def apply(
        self,
        X: Source,
        finish: Callable[[Array], Array],
        columns: tuple[int, ...],
        dtype: DTypeLike | None = None,
    ) -> Any:
        """Return `finish` of the scores, lazily if X is lazy; `columns` is the shape of a row."""
        dtype = self.P.dtype if dtype is None else dtype
        function = partial(_fill, self, finish, columns, dtype)
        if is_lazy(X.data):
            return map_rows(function, X, columns, dtype)
        check_lengths({"X": X.data.shape[0]})
        return function(X.data)


def _fill(
    model: Predictor,
    finish: Callable[[Array], Array],
    columns: tuple[int, ...],
    dtype: DTypeLike,
    X: Matrix,
) -> Array:
    result = np.empty((X.shape[0], *columns), dtype)
    for rows, scores in model.tiles(X):
        result[rows] = finish(scores).reshape(len(scores), *columns)
    return result


def unchanged(scores: Array) -> Array:
    """Return the scores themselves."""
    return scores


def prepare(estimator: Any, X: Any) -> tuple[Predictor, Source]:
    """Check X against a fitted estimator; return the predictor to apply, and X as a source."""
    check_is_fitted(estimator)
    source = features(estimator, X, reset=False)
    return estimator._predictor(is_single(source.data), source.names), source
