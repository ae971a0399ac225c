"""The transformer from a raw table to features."""

from __future__ import annotations

import copy
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base.estimator import PublicEstimator, public
from dfwlearn.base.output import container_of, for_set_output
from dfwlearn.base.parameters import check_parameters
from dfwlearn.engine.lazy import map_frames, map_rows
from dfwlearn.engine.partition import check_lengths, is_lazy, is_lazy_frame
from dfwlearn.engine.session import sum_streaming
from dfwlearn.inputs import read
from dfwlearn.inputs.convert import check_has_columns
from dfwlearn.inputs.frames import Names, column_names
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.assembly import Assembly, by_label, check_has
from dfwlearn.models.table.cells import read_cells
from dfwlearn.models.table.codings import CODINGS, Coding, Levels, Numbers, Times
from dfwlearn.models.table.kinds import kind_of
from dfwlearn.models.table.survey import Survey, survey

_DENSEST = 0.3  # of the entries, as in ColumnTransformer: with more, a sparse matrix saves little
_NARROW = 50  # features, which cost little as an array whatever they hold


def _same(piece: Any) -> Any:
    return piece


def _as_table(X: Any) -> tuple[Any, Names]:
    """Return X as a frame or a 2D array of any dtype, with the labels of a frame."""
    read.check_collected("X", X)
    if sp.issparse(X):
        raise TypeError("X is a sparse matrix, which is encoded already. Pass it to the model.")
    if (names := column_names(X)) is None and not (is_lazy(X) or np.ma.isMaskedArray(X)):
        cells = np.array(X, object) if isinstance(X, list | tuple) else X  # or all become text
        X = check_array(cells, dtype=None, ensure_all_finite=False)
    if names is None and getattr(X, "ndim", None) != 2:
        raise ValueError("X must be a table. Select a single column with two brackets: X[['a']].")
    check_has_columns(X, "X", names)
    return X, names


def _survey(table: Any, labels: list[Any], listed: list[Any]) -> tuple[Survey, ...]:
    columns = by_label(table, labels)
    each = ((label, label in listed) for label in labels)
    return tuple(
        survey(read_cells(columns[label], label, is_listed), label, is_listed)
        for label, is_listed in each
    )


def _chosen(name: str, wanted: Any, labels: list[Any]) -> list[Any]:
    """Return the labels of the columns that a parameter lists, by label or by position."""
    chosen = []
    for item in () if wanted is None or isinstance(wanted, str) else wanted:
        is_position = isinstance(item, Integral) and -len(labels) <= int(item) < len(labels)
        if isinstance(item, bool | np.bool_) or not (item in labels or is_position):
            raise ValueError(f"{name} lists {item!r}, which is not a column of X: {labels}.")
        chosen.append(labels[labels.index(item) if item in labels else item])
    return list(dict.fromkeys(chosen))


@public
class TableEncoder(TransformerMixin, PublicEstimator):
    """Turns a table of numbers, text, categories, dates and gaps into features for a linear model.

    Numbers and durations are standardised. A gap gets the mean, and a column that had gaps in
    `fit` gets a flag for them. Text, categories and booleans are one-hot, with a gap as a level of
    its own. Blank text is a gap. Dates, times and periods, or text such as "2024-03-31" and
    "2024Q1", become a standardised trend and a one-hot month, weekday and hour, as far as the
    data's step tells those apart.

    It takes pandas, polars, Arrow and Dask frames, and arrays. It learns from a Dask frame in one
    reading, and transforms it lazily.

    Parameters
    ----------
    categorical : "auto" or list, default="auto"
        Further columns to take as categories, such as integer codes, by name or position.
    min_frequency : int, float or None, default=5
        Levels with fewer rows than this, or than this share of the rows, are pooled into one
        feature. Levels that `fit` never saw go there too, or set no feature if there is no pool.
    max_categories : int or None, default=None
        The most features for one column, the pool included. The commonest levels are kept.
    sparse_output : bool or "auto", default="auto"
        Whether to return a sparse matrix. "auto" does so for more than 50 features, if fewer than
        30% of the entries can be other than zero.
    passthrough : list or None, default=None
        Columns to keep as they are, such as the ids for `TraceNormGroupedRegressor`. The result
        is then a frame of the same kind as X, which begins with these columns.

    Attributes
    ----------
    categories_ : dict
        For each categorical column, the array of levels that have a feature of their own. NaN at
        its end stands for the gaps.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The column names, if X had any and all were strings.

    Examples
    --------
    >>> import pandas as pd
    >>> from dfwlearn import TableEncoder
    >>> table = pd.DataFrame({"shop": ["a", "b", "a"], "price": [1.0, None, 3.0]})
    >>> encoder = TableEncoder(min_frequency=1).fit(table)
    >>> encoder.get_feature_names_out().tolist()
    ['shop_a', 'shop_b', 'price', 'price_missing']
    >>> encoder.transform(table)[1]
    array([0., 1., 0., 1.])
    """

    categories_: dict[Any, Array]
    n_features_in_: int
    feature_names_in_: Array
    _labels: list[Any]
    """Those of the columns; an array has their positions."""
    _passed: list[Any]
    _codings: list[tuple[Any, ...]]
    """For each encoded column its label, its kind, and the fields of its coding."""
    _is_sparse: bool

    def __init__(
        self,
        categorical: Any = "auto",
        min_frequency: int | float | None = 5,
        max_categories: int | None = None,
        sparse_output: bool | str = "auto",
        *,
        passthrough: Any = None,
    ) -> None:
        self.categorical = categorical
        self.min_frequency = min_frequency
        self.max_categories = max_categories
        self.sparse_output = sparse_output
        self.passthrough = passthrough

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn each column's coding, on Dask's current scheduler if X is lazy.

        Parameters
        ----------
        X : DataFrame, Arrow table, array-like or Dask collection of shape (n_samples, n_columns)
            The table.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted encoder.
        """
        check_parameters(self._parameters())
        draft, (X, names) = copy.copy(self), _as_table(X)
        read.source("X", X, _same)  # refuses a Dask collection of another kind
        labels = list(range(X.shape[1]) if names is None else names)
        check_has(labels, labels)
        draft._record_columns(names, labels)
        listed = _chosen("categorical", self.categorical, labels)
        draft._passed = _chosen("passthrough", self.passthrough, labels)
        draft._check_is_frame(names)
        encoded = [label for label in labels if label not in draft._passed]
        if is_lazy(X):
            own = X[encoded or labels] if is_lazy_frame(X) else X
            surveys = sum_streaming([read.source("X", own, _same)], _survey, encoded, listed)
        else:
            check_lengths({"X": len(X)})
            surveys = _survey(X, encoded, listed)
        draft._learn(dict(zip(encoded, surveys, strict=True)))
        self.__dict__ = draft.__dict__
        return self

    def _record_columns(self, names: Names, labels: list[Any]) -> None:
        self._labels, self.n_features_in_ = labels, len(labels)
        self.__dict__.pop("feature_names_in_", None)
        if names and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)

    def _check_is_frame(self, names: Names) -> None:
        if self._passed and names is None:
            raise ValueError("passthrough needs a frame, whose columns can differ in type.")

    def _coding(self, kind: str, found: Survey) -> Coding:
        if kind != "levels":
            return Numbers.of(found.numbers, found) if kind == "numbers" else Times.of(found)
        least = self.min_frequency or 0
        least = least * (found.filled + found.gaps) if least < 1 else least
        return Levels.of(found, least, self.max_categories)

    def _learn(self, surveys: dict[Any, Survey]) -> None:
        self._codings, self.categories_, filled = [], {}, 0
        for label, found in surveys.items():
            if (kind := kind_of(label, found)) == "gaps":
                continue
            coding = self._coding(kind, found)
            self._codings.append((label, kind, *coding))
            filled += 1 + (sum(map(np.any, coding.seen)) if isinstance(coding, Times) else 0)
            if isinstance(coding, Levels):
                self.categories_[label] = np.append(coding.levels, [np.nan] * coding.has_gaps)
        if not (self._codings or self._passed):
            raise ValueError("X has nothing but gaps.")
        width = self._assembly().edges[-1]
        suits = width > _NARROW and filled < _DENSEST * width
        self._is_sparse = bool(suits if self.sparse_output == "auto" else self.sparse_output)

    def _assembly(self, may_warn: bool = False) -> Assembly:
        check_is_fitted(self)
        codings = {label: CODINGS[kind](*fields) for label, kind, *fields in self._codings}
        return Assembly(self._labels, codings, self._passed, [True] * may_warn)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Learn each column's coding, and return the features of the same table.

        Parameters
        ----------
        X : DataFrame, Arrow table, array-like or Dask collection of shape (n_samples, n_columns)
            The table.
        y : None
            Ignored.

        Returns
        -------
        ndarray, CSR matrix or lazy Dask array of shape (n_samples, n_features)
            As from `transform`.
        """
        return self.fit(X, y)._transform(X, may_warn=False)

    def transform(self, X: Any) -> Any:
        """Return the features of a table. Columns are matched by name, and others are ignored.

        A table that is unlike the fit's gets one warning: for levels that are respelled or mostly
        unknown, for values far outside the fit's range, and for a time zone that has come or gone.

        Parameters
        ----------
        X : DataFrame, Arrow table, array-like or Dask collection of shape (n_samples, n_columns)
            The table.

        Returns
        -------
        ndarray, CSR matrix or lazy Dask array of shape (n_samples, n_features)
            The features. With `passthrough`, they are a frame of the same kind as X.
        """
        return self._transform(X, may_warn=True)

    def _transform(self, X: Any, may_warn: bool) -> Any:
        assembly, (X, names) = self._assembly(may_warn), _as_table(X)
        self._check_is_frame(names)
        if names is None:
            read.check_columns(self, X, None, reset=False)
        else:
            check_has(names, self._labels)
        X = X[self._labels] if is_lazy_frame(X) else X
        if self._passed:
            as_frame = partial(assembly.frame, self.get_feature_names_out().tolist())
            return for_set_output(self, map_frames(as_frame, X) if is_lazy(X) else as_frame(X))
        wants_frame = self.sparse_output == "auto" and container_of(self) != "default"
        is_sparse = self._is_sparse and not wants_frame
        encode = assembly.sparse if is_sparse else assembly.dense
        if not is_lazy(X):
            return encode(X)
        source, shape = read.source("X", X, _same), (assembly.edges[-1],)
        return for_set_output(self, map_rows(encode, source, shape, np.float64, is_sparse))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the features, such as "price", "shop_Leeds" and "day_weekday_Mon".

        Parameters
        ----------
        input_features : array-like of str or None, default=None
            Names for the columns of an array. For a frame they must be its own.

        Returns
        -------
        ndarray of str
            A name for each column of the result.
        """
        assembly = self._assembly()
        spelled = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        if input_features is None and self._labels != list(range(len(self._labels))):
            spelled = map(str, self._labels)
        return np.array(assembly.names(dict(zip(self._labels, spelled, strict=True))), object)
