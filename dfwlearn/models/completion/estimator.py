"""Matrix completion under a trace-norm bound."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base.estimator import FrankWolfeEstimator, public
from dfwlearn.base.output import for_set_output
from dfwlearn.base.parameters import check_parameters
from dfwlearn.base.ranking import check_count
from dfwlearn.engine.lazy import map_rows
from dfwlearn.engine.partition import Source, check_lengths, is_lazy
from dfwlearn.engine.session import sum_streaming
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.progress import Callback
from dfwlearn.inputs import read
from dfwlearn.inputs.convert import check_finite
from dfwlearn.inputs.frames import Names, column_names, is_single
from dfwlearn.inputs.ids import codes_of
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.completion.axis import Axis
from dfwlearn.models.completion.estimates import Estimates
from dfwlearn.models.completion.fold_in import FoldIn
from dfwlearn.models.completion.listed import Listed, load_listed
from dfwlearn.models.completion.objective import CompletionSolver
from dfwlearn.models.completion.offsets import Offsets
from dfwlearn.models.completion.summary import EntriesSummary, summarise_entries, to_entries
from dfwlearn.models.completion.units import Units
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Schedule


def _entries_source(estimator: BaseEstimator, X: Any, reset: bool) -> Source:
    return read.features(estimator, X, reset, partial(to_entries, is_lazy=is_lazy(X)))


def _complete(model: FoldIn, dtype: Any, names: Names, A: Matrix) -> Array:
    check_finite(A, "X", names)
    return model.complete(A, np.empty(A.shape, dtype))


def _squared_errors(A: Matrix, model: FoldIn, names: Names) -> Array:
    check_finite(A, "X", names)
    errors = model.left_out_errors(A)
    return np.array([errors @ errors, len(errors)])


def _moved(factor: Array, ids: Array, new_ids: Array) -> Array:
    """Return a factor with a row for each of the `new_ids`; that of an unknown one is zero."""
    places = codes_of(new_ids, ids)
    return factor[places] * (places >= 0)[:, None]


@public
class TraceNormMatrixCompletion(OneToOneFeatureMixin, TransformerMixin, FrankWolfeEstimator):
    """Fills the gaps of a matrix with offsets plus a low-rank matrix.

    The offsets are fitted first. Then W minimises half the squared error on the observed
    entries, subject to ``||W||_* <= mu``. In a dense array NaN marks a gap. In a sparse matrix
    the stored entries are the observed ones, stored zeros included. With `standardize`, the
    offsets and W are those of the standardised matrix.

    For a table with a row for each rating, use `fit_entries`, and then `predict_entries` and
    `recommend` with its ids.

    Parameters
    ----------
    mu : float or "auto", default="auto"
        The bound on the trace norm of the solution; a smaller one gives a lower rank. "auto"
        picks one by an estimate of how well it would predict new rows.
    alpha : float, default=None
        Instead of bounding the trace norm, add `alpha` times it to the loss.
    offsets : {"both", "rows", "columns"} or None, default="both"
        Which offsets to fit besides the mean; None fits not even that. They are shrunk toward 0
        by as much as their estimated noise calls for.
    clip : (low, high) or None, default=None
        Bounds on what `predict_entries`, `transform` and `score` estimate, such as (1, 5) for
        stars. Either may be None. They change neither the fit nor the order of `recommend`.
    power_iter : int, "log", "linear" or callable, default="log"
        The power iterations in epoch t, counted from 1: a constant, ``floor(1 + log10(t))``,
        t itself, or a function of t.
    solver : {"corrective", "vanilla", "away", "pairwise"}, default="corrective"
        "corrective" adds a block of directions in each epoch and re-optimises them all.
        "vanilla" is Algorithm 2 of Zheng, Bellet and Gallinari (2018), which adds one. "away"
        and "pairwise" can also take weight off an earlier one.
    oracle : {"power", "lanczos", "exact", "average"}, default="power"
        How new directions are found: by the distributed power method; by Lanczos, which makes
        more of the same products; by decomposing the whole gradient on the driver; or by
        averaging each chunk's own singular vectors, which is biased (not with "corrective").
    power_init : {"auto", "random", "average", "previous"}, default="auto"
        Where the power or Lanczos iterations start. "auto" is "previous" for the corrective
        solver, and "random" for the others.
    step : {"line_search", "diminishing"} or float, default="line_search"
        The step of the vanilla solver: the best one, ``2 / (t + 2)``, or a constant in (0, 1].
    standardize : bool, default=False
        Whether the bound applies to the weights of columns scaled to unit variance, as after a
        StandardScaler. X is not copied, and weights and predictions stay in your units.
    max_iter : int, default=200
        The largest number of epochs.
    tol : float, default=1e-4
        Stop once `gap_` is at most `tol` times the loss of the model with zero weights. With 0,
        run `max_iter` epochs.
    random_state : int, RandomState or None, default=None
        Seeds whatever is drawn at random, such as starting vectors and batches.
    verbose : bool, default=False
        Whether to show a progress bar with the objective, the gap and the rank.
    callback : callable, default=None
        Called after each epoch with an `Epoch`. If it returns True the fit ends there, with a
        certified `gap_` and no warning.
    warm_start : bool, default=False
        Whether to start from the previous fit, projected onto the new bound.

    Attributes
    ----------
    row_ids_ : ndarray of shape (n_samples,)
        After `fit_entries`, the sorted id of each row.
    column_ids_ : ndarray of shape (n_features,)
        After `fit_entries`, the sorted id of each column.
    intercept_ : float
        The mean.
    row_offsets_ : ndarray of shape (n_samples,)
        The offset of each row.
    column_offsets_ : ndarray of shape (n_features,)
        The offset of each column.
    components_ : ndarray of shape (rank_, n_features)
        The right singular vectors of W.
    singular_values_ : ndarray of shape (rank_,)
        Its singular values, in decreasing order.
    loadings_ : ndarray of shape (n_samples, rank_)
        Its left singular vectors: ``W = (loadings_ * singular_values_) @ components_``.
    rank_ : int
        The rank of the solution.
    mu_ : float
        The bound that was used; with `alpha`, the trace norm of the solution.
    gap_ : float
        A certified bound on how far the objective is above its least value.
    n_iter_ : int
        The number of epochs.
    history_ : dict of ndarray of shape (n_iter_,)
        For each epoch "objective", "gap", "rank" and "power_iter", and the running totals
        "seconds", "rounds", "floats_sent" and "passes" (rows visited, over the number of rows).
        Only the last gap is certified.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The column names, if X had any and all were strings.

    References
    ----------
    W. Zheng, A. Bellet and P. Gallinari (2018). A distributed Frank-Wolfe framework for learning
    low-rank matrices with the trace norm.

    W. Zheng (2018). A distributed Frank-Wolfe framework for trace norm minimization via the bulk
    synchronous parallel model. Thesis, Sorbonne Université.

    Examples
    --------
    >>> import numpy as np
    >>> from dfwlearn import TraceNormMatrixCompletion
    >>> X = np.outer([1.0, 2, 3, 4], [1, 2, 3])
    >>> X[1, 1] = np.nan
    >>> TraceNormMatrixCompletion(mu=20.4, offsets=None).fit_transform(X)[1].round(1)
    array([2., 4., 6.])
    """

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
    _added_in_format_2: ClassVar = {"standardize": False, "clip": None, "_units": None}

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        alpha: float | None = None,
        offsets: str | None = "both",
        clip: tuple[float | None, float | None] | None = None,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        standardize: bool = False,
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self.mu = mu
        self.alpha = alpha
        self.offsets = offsets
        self.clip = clip
        self.power_iter = power_iter
        self.solver = solver
        self.oracle = oracle
        self.power_init = power_init
        self.step = step
        self.standardize = standardize
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the observed entries on Dask's current scheduler.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The matrix with gaps.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator.
        """
        with FitContext(self) as context:
            self._check_same_form(context, has_ids=False)
            source = _entries_source(context.draft, X, reset=not context.is_warm)
            engine = context.load([source])
            previous = self._previous(engine.n_rows) if context.is_warm else None
            dtype = np.float32 if is_single(X) else np.float64
            summary = summarise_entries(
                engine, self.offsets, source.names, dtype, self.standardize, may_be_list=True
            )
            for name in ("row_ids_", "column_ids_"):
                context.draft.__dict__.pop(name, None)
            solver = CompletionSolver(engine, summary.problem, context.options())
            return solver.fit(context, summary, previous)

    def fit_entries(self, rows: Any, cols: Any, values: Any) -> Self:
        """Fit a list of entries, such as the columns user, item and rating of a table.

        The matrix has a row and a column for each distinct id, in the order of `row_ids_` and
        `column_ids_`. A pair that is listed more than once gets the mean of its values, with a
        warning. Dask columns are computed together, and only their distinct ids come to the
        driver. A warm start follows the ids: new ones start from zero, and absent ones are dropped.

        Parameters
        ----------
        rows : array-like, Series or Dask collection of shape (n_entries,)
            The id of each entry's row: strings or numbers, none of them missing.
        cols : array-like, Series or Dask collection of shape (n_entries,)
            The id of each entry's column.
        values : array-like, Series or Dask collection of shape (n_entries,)
            The entries. As in `fit`, NaN marks one that was not observed.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> from dfwlearn import TraceNormMatrixCompletion
        >>> users = ["ann", "ann", "ann", "bob", "bob", "bob", "cy"]
        >>> films = ["Up", "Jaws", "Heat", "Up", "Jaws", "Heat", "Jaws"]
        >>> model = TraceNormMatrixCompletion(mu=1, clip=(1, 5))
        >>> model = model.fit_entries(users, films, [5, 3, 1, 5, 4, 2, 3])
        >>> model.recommend(["cy"], n=2, exclude=(users, films)).tolist()
        [['Up', 'Heat']]
        """
        with FitContext(self) as context:
            self._check_same_form(context, has_ids=True)
            listed = load_listed(context, rows, cols, values)
            previous = self._previous_by_id(listed) if context.is_warm else None
            names = listed.column_ids.tolist()
            summary = summarise_entries(
                listed.engine,
                self.offsets,
                names,
                listed.dtype,
                self.standardize,
                may_be_list=False,
            )
            draft = context.draft
            draft.row_ids_, draft.column_ids_ = listed.row_ids, listed.column_ids
            draft.n_features_in_ = len(names)
            draft.__dict__.pop("feature_names_in_", None)
            draft.__dict__.pop("_feature_labels", None)
            solver = CompletionSolver(listed.engine, summary.problem, context.options())
            return solver.fit(context, summary, previous)

    def _check_same_form(self, context: FitContext[Self], has_ids: bool) -> None:
        if context.is_warm and hasattr(self, "row_ids_") != has_ids:
            before, now = ("fit", "fit_entries") if has_ids else ("fit_entries", "fit")
            raise ValueError(
                f"warm_start=True cannot carry a model of {before} on with {now}, because ids "
                "are not positions. Set warm_start=False to start afresh."
            )

    def _factors(self) -> tuple[Array, Array]:
        P = self.loadings_ * self.singular_values_
        return P.astype(float), self.components_.T.astype(float)

    def _previous(self, n_rows: int) -> Iterate:
        if n_rows != len(self.loadings_):
            raise ValueError(
                f"warm_start=True carries on from a matrix of {len(self.loadings_)} rows, but X "
                f"has {n_rows}. Set warm_start=False to start afresh."
            )
        P, Q = self._factors()
        return Iterate.from_factors(P, Q, np.zeros(len(Q)))

    def _previous_by_id(self, listed: Listed) -> Iterate:
        P, Q = self._factors()
        P = _moved(P, self.row_ids_, listed.row_ids)
        Q = _moved(Q, self.column_ids_, listed.column_ids)
        return Iterate.from_factors(P, Q, np.zeros(len(Q)))

    def _store(self, history: History, summary: EntriesSummary) -> None:
        at = history.iterate.with_fixed_signs()
        dtype = summary.problem.design.dtype
        self.loadings_ = np.ascontiguousarray(at.U, dtype)
        self.singular_values_ = at.s.astype(dtype)
        self.components_ = np.ascontiguousarray(at.V.T, dtype)
        self.row_offsets_ = summary.rows.astype(dtype)
        self.column_offsets_ = summary.columns.astype(dtype)
        self.intercept_ = float(summary.mean)
        self.mu_ = history.penalty.radius_at(at)
        self.rank_ = at.rank
        self._shrinkage = summary.shrinkage
        self._units = None if summary.units is None else tuple(summary.units)
        self._multiplier = max(-history.inner / at.norm, 0.0) if at.rank else 0.0

    def _bounds(self) -> tuple[float, float]:
        check_parameters({"clip": self.clip})  # it can be set after the fit
        low, high = (None, None) if self.clip is None else self.clip
        return -np.inf if low is None else float(low), np.inf if high is None else float(high)

    def _prepare(self, X: Any) -> tuple[FoldIn, Source]:
        check_is_fitted(self)
        offsets = Offsets(self.column_offsets_.astype(float) + self.intercept_, self._shrinkage)
        Q = np.ascontiguousarray(self.components_.T * np.sqrt(self.singular_values_), np.float64)
        units = None if self._units is None else Units(*self._units)
        model = FoldIn(Q, self._multiplier, offsets, units, self._bounds())
        names = column_names(X)
        if not (names and hasattr(self, "column_ids_")):
            return model, _entries_source(self, X, reset=False)
        if list(names) != self.column_ids_.tolist():
            raise ValueError(
                "The columns of X must be the model's column_ids_, in their order. Pass "
                "X.reindex(columns=model.column_ids_), or an array if the order is right."
            )
        return model, read.numeric_source("X", X, partial(to_entries, is_lazy=is_lazy(X)))

    def _estimates(self) -> Estimates:
        check_is_fitted(self)
        return Estimates(
            rows=Axis("rows", len(self.loadings_), getattr(self, "row_ids_", None)),
            columns=Axis("cols", self.n_features_in_, getattr(self, "column_ids_", None)),
            mean=self.intercept_,
            row_offsets=self.row_offsets_,
            column_offsets=self.column_offsets_,
            U=self.loadings_,
            s=self.singular_values_,
            V=self.components_.T,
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
        complete = partial(_complete, model, dtype, features.names)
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
            id gets the mean, plus the offset of its other id if that is known.
        """
        estimates = self._estimates()
        bounds = self._bounds()
        values = estimates.entries(rows, cols)
        return np.clip(values, *bounds, out=values)

    def recommend(self, rows: Any, n: int = 10, exclude: Any = None) -> Array:
        """Return the columns with the largest estimates in each row, a few rows at a time.

        Parameters
        ----------
        rows : array-like of shape (n_rows,)
            Row ids after `fit_entries`, and row numbers after `fit`. An unknown id gets the
            columns with the largest offsets.
        n : int, default=10
            How many columns to return for each row. It is an error if a row has fewer left.
        exclude : (rows, cols) or None, default=None
            Pairs to leave out, such as those that were rated. The model does not keep the pairs
            that it was fitted on, so by default it recommends them too.

        Returns
        -------
        ndarray of shape (n_rows, n)
            Column ids or numbers, best first; of equal ones, the earlier.
        """
        estimates = self._estimates()
        n = check_count("n", n, self.n_features_in_, "columns")
        return estimates.best_columns(rows, n, exclude)

    def score(self, X: Any, y: Any = None) -> float:
        """Return minus the root mean square error, with each entry hidden from its row in turn.

        On rows that `fit` has not seen this is an honest test, so GridSearchCV can choose `mu`.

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
            total, count = sum_streaming([source], _squared_errors, model, source.names)
        else:
            total, count = _squared_errors(source.data, model, source.names)
        if not count:
            raise ValueError("X has no observed entry to score.")
        return -float(np.sqrt(total / count))
