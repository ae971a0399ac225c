"""What a fitted matrix answers: entries, completed rows and recommendations."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base.estimator import FrankWolfeEstimator
from dfwlearn.base.output import for_set_output
from dfwlearn.base.parameters import check_parameters
from dfwlearn.base.ranking import check_count
from dfwlearn.engine.lazy import map_rows
from dfwlearn.engine.partition import Source, check_lengths, is_lazy
from dfwlearn.engine.session import sum_streaming
from dfwlearn.inputs import read
from dfwlearn.inputs.convert import check_finite
from dfwlearn.inputs.frames import Names, column_names, is_single
from dfwlearn.inputs.warn import warn
from dfwlearn.kernels.matrix import Array, Matrix, tile_rows, tiles
from dfwlearn.models.completion.axis import Axis
from dfwlearn.models.completion.clicks import Projection
from dfwlearn.models.completion.estimates import Estimates, ranked
from dfwlearn.models.completion.fold_in import FoldIn
from dfwlearn.models.completion.listed import new_rows
from dfwlearn.models.completion.offsets import Offsets
from dfwlearn.models.completion.summary import to_entries
from dfwlearn.models.completion.units import Units

_TILES = 32  # that are completed together, so that rows with equally many entries share a solve


def entries_source(estimator: BaseEstimator, X: Any, reset: bool) -> Source:
    return read.features(estimator, X, reset, partial(to_entries, is_lazy=is_lazy(X)))


def _complete(
    model: FoldIn | Projection, bounds: tuple[float, float], dtype: Any, names: Names, A: Matrix
) -> Array:
    """Return the stored entries of `A`, and estimates of the others."""
    check_finite(A, "X", names)
    rows = np.empty(A.shape, dtype)
    for tile in tiles(len(rows), _TILES * tile_rows(A.shape[1])):
        np.clip(model.estimates(A[tile]), *bounds, out=rows[tile])
    stored = A.tocoo()
    is_kept = stored.data != 0 if isinstance(model, Projection) else np.s_[:]
    rows[stored.row[is_kept], stored.col[is_kept]] = stored.data[is_kept]
    return rows


def _score_sums(A: Matrix, model: FoldIn | Projection, names: Names) -> Array:
    check_finite(A, "X", names)
    if isinstance(model, Projection):
        return model.ranking_gain(A)
    errors = model.left_out_errors(A)
    return np.array([errors @ errors, len(errors)])


class FittedMatrix(OneToOneFeatureMixin, TransformerMixin, FrankWolfeEstimator):
    """Offsets plus a low-rank matrix."""

    clip: tuple[float | None, float | None] | None
    row_ids_: Array
    column_ids_: Array
    components_: Array
    singular_values_: Array
    loadings_: Array
    row_offsets_: Array
    column_offsets_: Array
    intercept_: float
    rank_: int
    mu_: float
    _multiplier: float
    _shrinkage: float
    _units: tuple[Array, ...] | None
    """What `standardize` took off each column, and what it then divided it by."""
    _clicks: tuple[Array, ...] | None
    """If unlisted entries were 0: the rows' scales, and the columns' scales and means."""

    def _bounds(self) -> tuple[float, float]:
        check_parameters({"clip": self.clip})  # it can be set after the fit
        low, high = (None, None) if self.clip is None else self.clip
        return -np.inf if low is None else float(low), np.inf if high is None else float(high)

    def _for_new_rows(self) -> FoldIn | Projection:
        check_is_fitted(self)
        V, s = self.components_.T, self.singular_values_.astype(np.float64)
        if self._clicks is not None:
            return Projection(V, s / (s + self._multiplier), *self._clicks[1:])
        offsets = Offsets(self.column_offsets_.astype(float) + self.intercept_, self._shrinkage)
        units = None if self._units is None else Units(*self._units)
        return FoldIn(V, np.sqrt(s), self._multiplier, offsets, units, self._bounds())

    def _prepare(self, X: Any) -> tuple[FoldIn | Projection, Source]:
        model = self._for_new_rows()
        names = column_names(X)
        if not (names and hasattr(self, "column_ids_")):
            return model, entries_source(self, X, reset=False)
        if list(names) != self.column_ids_.tolist():
            raise ValueError(
                "The columns of X must be the model's column_ids_, in their order. Pass "
                "X.reindex(columns=model.column_ids_), or an array if the order is right."
            )
        return model, read.numeric_source("X", X, partial(to_entries, is_lazy=is_lazy(X)))

    def _columns(self) -> Axis:
        return Axis("cols", self.n_features_in_, getattr(self, "column_ids_", None))

    def _estimates(self) -> Estimates:
        check_is_fitted(self)
        return Estimates(
            rows=Axis("rows", len(self.loadings_), getattr(self, "row_ids_", None)),
            columns=self._columns(),
            mean=self.intercept_,
            row_offsets=self.row_offsets_,
            column_offsets=self.column_offsets_,
            U=self.loadings_,
            s=self.singular_values_,
            V=self.components_.T,
            clicks=self._clicks,
            units=None if self._units is None else Units(*self._units),
        )

    def transform(self, X: Any) -> Any:
        """Fill the gaps of any rows, seen in `fit` or not, each from its own observed entries.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The rows with gaps. After `fit_entries`, the columns are those of `column_ids_`.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples, n_features)
            The dense rows, with the observed entries as they were.
        """
        model, features = self._prepare(X)
        dtype = np.float32 if is_single(X) else np.float64
        complete = partial(_complete, model, self._bounds(), dtype, features.names)
        if is_lazy(X):
            return for_set_output(self, map_rows(complete, features, (self.n_features_in_,), dtype))
        check_lengths({"X": features.data.shape[0]})
        return complete(features.data)

    def predict_entries(self, rows: Any, cols: Any) -> Array:
        """Estimate some entries of the fitted matrix, without building it.

        Parameters
        ----------
        rows : array-like
            Row ids after `fit_entries`, and row numbers after `fit`.
        cols : array-like
            Column ids or numbers, broadcast against `rows`. Dask columns are computed together.

        Returns
        -------
        ndarray
            The estimate at each pair, also where the entry was observed. A pair with an unknown
            id gets the mean, plus the offset of its other id if that is known. With
            ``unlisted="zero"``, an unknown row gets the column's mean, and an unknown column 0.
        """
        estimates = self._estimates()
        bounds = self._bounds()
        values = estimates.entries(rows, cols)
        return np.clip(values, *bounds, out=values)

    def recommend(
        self,
        rows: Any,
        n: int = 10,
        exclude: Any = None,
        return_scores: bool = False,
        *,
        items: Any = None,
    ) -> Any:
        """Return the columns with the largest estimates in each row, a few rows at a time.

        Parameters
        ----------
        rows : array-like of shape (n_rows,)
            Row ids after `fit_entries`, and row numbers after `fit`. An unknown id gets the
            columns with the largest offsets, or with ``unlisted="zero"`` the most popular ones.
        n : int, default=10
            How many columns to return for each row.
        exclude : (rows, cols) or None, default=None
            Pairs to leave out, such as those that were rated. The model does not keep the pairs
            that it was fitted on, so by default it recommends them too.
        return_scores : bool, default=False
            Whether to return the estimates too.
        items : array-like or None, default=None
            Choose among these column ids or numbers only, such as those in stock. Ids that the
            fit never saw are passed over.

        Returns
        -------
        lists : ndarray of shape (n_rows, n)
            Column ids or numbers, best first; of equal ones, the earlier. If a row has too few
            columns left, its list ends in None, and the array holds objects.
        scores : ndarray of shape (n_rows, n)
            With `return_scores`, the estimate of each, or NaN beside None.
        """
        estimates = self._estimates()
        n = check_count("n", n, self.n_features_in_, "columns")
        lists, scores = estimates.best_columns(rows, n, exclude, items)
        return (lists, np.clip(scores, *self._bounds())) if return_scores else lists

    def recommend_new(
        self,
        rows: Any,
        cols: Any,
        values: Any = None,
        n: int = 10,
        return_scores: bool = False,
        *,
        items: Any = None,
    ) -> tuple[Array, ...]:
        """Recommend to rows that the fit never saw, each from its own entries, which are left out.

        Parameters
        ----------
        rows : array-like, Series or Dask collection of shape (n_entries,)
            The id of each entry's row. Even one that the fit knows is taken as new.
        cols : array-like, Series or Dask collection of shape (n_entries,)
            The id or number of each entry's column. Entries of unknown columns are ignored.
        values : array-like, Series or Dask collection of shape (n_entries,), default=None
            The entries. None means that all are 1, which suits only ``unlisted="zero"``.
        n : int, default=10
            How many columns to return for each row.
        return_scores : bool, default=False
            Whether to return the estimates too.
        items : array-like or None, default=None
            Choose among these column ids or numbers only, such as those in stock. Ids that the
            fit never saw are passed over.

        Returns
        -------
        users : ndarray of shape (n_rows,)
            The distinct ids of `rows`, sorted.
        lists : ndarray of shape (n_rows, n)
            Column ids or numbers, best first; of equal ones, the earlier. If a row has too few
            columns left, its list ends in None, and the array holds objects.
        scores : ndarray of shape (n_rows, n)
            With `return_scores`, the estimate of each, or NaN beside None.
        """
        model, columns = self._for_new_rows(), self._columns()
        n = check_count("n", n, self.n_features_in_, "columns")
        if values is None and self._clicks is None:
            warn("values is None, so every listed rating is taken as 1. Pass the ratings.")
        users, A = new_rows(rows, cols, values, columns)
        lists, scores = ranked(lambda part: model.estimates(A[part]), A, n, columns, items)
        return (users, lists, np.clip(scores, *self._bounds()))[: 2 + bool(return_scores)]

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the root mean square error, with each entry hidden from its row in turn.

        On rows that `fit` has not seen this is an honest test, so GridSearchCV can choose `mu`.
        With ``unlisted="zero"``, a fifth of each row's entries are hidden instead, and the score
        is the mean NDCG of finding them in the row's best 100 columns.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The rows with gaps.
        y : None
            Ignored.

        Returns
        -------
        float
            The score; larger is better.
        """
        model, source = self._prepare(X)
        if is_lazy(X):
            total, count = sum_streaming([source], _score_sums, model, source.names)
        else:
            total, count = _score_sums(source.data, model, source.names)
        if not count:
            raise ValueError("X has no observed entry to score.")
        return float(total / count) if self._clicks is not None else -math.sqrt(total / count)
