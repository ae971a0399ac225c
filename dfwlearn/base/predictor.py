"""A fitted model as a function of a piece of X."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from sklearn.utils.validation import check_is_fitted

from dfwlearn.engine.lazy import map_rows
from dfwlearn.engine.partition import Source, check_lengths, is_lazy
from dfwlearn.inputs.convert import IMPUTE, check_finite
from dfwlearn.inputs.frames import Names, is_single
from dfwlearn.kernels.matrix import Array, Matrix, take_rows, tile_rows, tiles, times

_PRODUCT_WIDTH = 512  # a `product` works on at most so many atoms at a time


class Output(NamedTuple):
    """What to make of the scores."""

    finish: Callable[[Array], Array]
    columns: tuple[int, ...]
    """The shape of a row."""
    dtype: DTypeLike | None = None
    """None stands for that of the scores."""
    labels: Array | None = None
    """What the values are picked from, if they are labels."""

    @property
    def text_dtype(self) -> np.dtype[Any] | None:
        """If the values are objects that are all text, the type of text that holds any of them."""
        if self.labels is None or self.labels.dtype != object:
            return None
        is_text = all(isinstance(label, str) for label in self.labels)
        return self.labels.astype(str).dtype if is_text else None


@dataclass(frozen=True)
class Predictor:
    """The scores ``X P diag(s) Q^T + b``, in single precision if both P and b are.

    It holds views of the fitted arrays. So it costs nothing to make, and cannot go stale.
    """

    P: Array
    Q: Array | None
    """None stands for the identity."""
    b: Array
    names: Names
    product: Callable[[Matrix, Array], Array] | None = None
    """Takes the place of ``X P`` in a model that is not linear in X."""
    s: Array | None = None
    """None stands for ones."""

    @classmethod
    def dense(cls, coef: Array, intercept: Any, single: bool, names: Names) -> Predictor:
        """Return the model of scikit-learn's `coef_` and `intercept_`."""
        b = np.atleast_1d(intercept).astype(coef.dtype if single else np.float64, copy=False)
        return cls(np.atleast_2d(coef).T, None, b, names)

    @classmethod
    def projection(cls, P: Array, dtype: DTypeLike, names: Names) -> Predictor:
        """Return the model of ``X P``."""
        return cls(P, None, np.zeros(P.shape[1], dtype), names)

    @property
    def dtype(self) -> np.dtype[Any]:
        """That of the scores."""
        return np.promote_types(self.P.dtype, self.b.dtype)

    def tiles(self, X: Matrix) -> Iterator[tuple[slice, Array]]:
        """Yield ranges of rows with their scores, so that no caller has to hold them all."""
        check_finite(X, "X", self.names, IMPUTE)
        P, Q, dtype = self.P, self.Q, self.dtype
        dense_width = X.shape[1] if isinstance(X, np.ndarray) else 0
        dense_width = max(dense_width, min(len(P), _PRODUCT_WIDTH) if self.product else 0)
        height = 4 * tile_rows(max(len(self.b), dense_width))
        if X.shape[0] > height:  # or else each tile's product would convert them
            P, Q = (
                np.ascontiguousarray(P, dtype),
                None if Q is None else Q.astype(dtype, copy=False),
            )
        for rows in tiles(X.shape[0], height):
            tile = take_rows(X, rows).astype(dtype, copy=False)
            scores = (self.product or times)(tile, P)
            if self.s is not None:
                scores *= self.s
            scores = scores if Q is None else scores @ Q.T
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
        return self.apply_all(X, Output(finish, columns, dtype))[0]

    def apply_all(self, X: Source, *outputs: Output) -> tuple[Any, ...]:
        """Return several results. Rows in memory are scored once for them all."""
        typed = [o if o.dtype is not None else o._replace(dtype=self.dtype) for o in outputs]
        if is_lazy(X.data):
            return tuple(
                map_rows(partial(_fill_one, self, o), X, o.columns, o.dtype, text=o.text_dtype)
                for o in typed
            )
        check_lengths({"X": X.data.shape[0]})
        return _fill(self, typed, X.data)


def _fill(model: Predictor, outputs: list[Output], X: Matrix) -> tuple[Array, ...]:
    results = tuple(np.empty((X.shape[0], *output.columns), output.dtype) for output in outputs)
    for rows, scores in model.tiles(X):
        for result, output in zip(results, outputs, strict=True):
            result[rows] = output.finish(scores).reshape(len(scores), *output.columns)
    return results


def _fill_one(model: Predictor, output: Output, X: Matrix) -> Array:
    return _fill(model, [output], X)[0]


def unchanged(scores: Array) -> Array:
    """Return the scores themselves."""
    return scores


def prepare(estimator: Any, X: Any) -> tuple[Predictor, Source]:
    """Check X against a fitted estimator; return the predictor to apply, and X as a source."""
    check_is_fitted(estimator)
    source = estimator._features(X)
    return estimator._predictor(is_single(source.data), source.names), source
