"""Matrix completion under a trace-norm bound."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base import inputs
from dfwlearn.base.context import FitContext
from dfwlearn.base.convert import check_finite
from dfwlearn.base.estimator import FrankWolfeEstimator, public
from dfwlearn.base.frames import Names, column_names
from dfwlearn.base.predictor import is_single
from dfwlearn.base.progress import Callback
from dfwlearn.base.trace_norm import fitted_radius, is_automatic, regularization_of
from dfwlearn.engine.lazy import map_rows
from dfwlearn.engine.partition import Source, check_lengths, is_lazy
from dfwlearn.engine.session import sum_streaming
from dfwlearn.kernels.matrix import Array, Matrix, tile_rows, tiles
from dfwlearn.models.completion.fold_in import FoldIn
from dfwlearn.models.completion.objective import CompletionSolver
from dfwlearn.models.completion.offsets import Offsets, Units
from dfwlearn.models.completion.radius import choose_radius
from dfwlearn.models.completion.summary import EntriesSummary, summarise_entries, to_entries
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Schedule


def _entries_source(estimator: BaseEstimator, X: Any, reset: bool) -> Source:
    return inputs.features(estimator, X, reset, partial(to_entries, is_lazy=is_lazy(X)))


def _complete(model: FoldIn, dtype: Any, names: Names, A: Matrix) -> Array:
    check_finite(A, "X", names)
    return model.complete(A, np.empty(A.shape, dtype))


def _squared_errors(A: Matrix, model: FoldIn, names: Names) -> Array:
    check_finite(A, "X", names)
    errors = model.left_out_errors(A)
    return np.array([errors @ errors, len(errors)])


def _positions(name: str, values: Any, count: int) -> Array:
    positions = np.asarray(values)
    if positions.dtype.kind not in "iu" and positions.size:
        raise ValueError(f"{name} must hold integers; its dtype is {positions.dtype}.")
    if (outside := positions[(positions < 0) | (positions >= count)]).size:
        raise ValueError(
            f"{name} holds {outside[0]}, but the fitted matrix has {name} 0 to {count - 1}."
            + " For a new row, use transform." * (name == "rows")
        )
    return positions.astype(np.intp, copy=False)


@public
class TraceNormMatrixCompletion(OneToOneFeatureMixin, TransformerMixin, FrankWolfeEstimator):
    """Fills the gaps of a matrix with offsets plus a low-rank matrix.

    The offsets are fitted first. Then W minimises half the squared error on the observed
    entries, subject to ``||W||_* <= mu``. In a dense array NaN marks a gap. In a sparse matrix
    the stored entries are the observed ones, stored zeros included. With `standardize`, the
    offsets and W are those of the standardised matrix.

    Parameters
    ----------
    mu : float or "auto", default="auto"
        The bound on the trace norm of the solution; a smaller one gives a lower rank. "auto"
        picks the one with the least estimated error on new rows.
    alpha : float, default=None
        Instead of bounding the trace norm, add `alpha` times it to the loss.
    offsets : {"both", "rows", "columns"} or None, default="both"
        Which offsets to fit besides the mean; None fits not even that. They are shrunk toward 0
        by as much as their estimated noise calls for.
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
    _added_in_format_2: ClassVar = {"standardize": False, "_units": None}

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        alpha: float | None = None,
        offsets: str | None = "both",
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
            # Validate, load and summarise.
            source = _entries_source(context.draft, X, reset=not context.is_warm)
            engine = context.load([source])
            previous = self._previous(engine.n_rows) if context.is_warm else None
            dtype = np.float32 if is_single(X) else np.float64
            summary = summarise_entries(
                engine, self.offsets, column_names(X), dtype, self.standardize
            )
            summary.bind_chunks(engine)
            # Choose mu.
            solver = CompletionSolver(engine, summary.problem, context.options())
            mu, pilot = (
                choose_radius(solver) if is_automatic(context.parameters) else (self.mu, None)
            )
            # Solve and store.
            history = context.record(engine, summary)
            solver.solve(
                regularization_of(mu, self.alpha), solver.start_from(previous, pilot), history
            )
            return context.store()

    def _previous(self, n_rows: int) -> Iterate:
        if n_rows != len(self.loadings_):
            raise ValueError(
                f"warm_start=True carries on from a matrix of {len(self.loadings_)} rows, but X "
                f"has {n_rows}. Set warm_start=False to start afresh."
            )
        P = self.loadings_ * self.singular_values_
        Q = self.components_.T
        return Iterate.from_factors(P.astype(float), Q.astype(float), np.zeros(len(Q)))

    def _store(self, history: History, summary: EntriesSummary) -> None:
        at = history.iterate.with_fixed_signs()
        dtype = summary.dtype
        self.loadings_ = np.ascontiguousarray(at.U, dtype)
        self.singular_values_ = at.s.astype(dtype)
        self.components_ = np.ascontiguousarray(at.V.T, dtype)
        self.row_offsets_ = summary.rows.astype(dtype)
        self.column_offsets_ = summary.columns.astype(dtype)
        self.intercept_ = float(summary.mean)
        self.mu_ = fitted_radius(history, at)
        self.rank_ = at.rank
        self._shrinkage = summary.shrinkage
        self._units = None if summary.units is None else tuple(summary.units)
        self._multiplier = max(-history.inner / at.norm, 0.0) if at.rank else 0.0

    def _prepare(self, X: Any) -> tuple[FoldIn, Source]:
        check_is_fitted(self)
        offsets = Offsets(self.column_offsets_.astype(float) + self.intercept_, self._shrinkage)
        Q = np.ascontiguousarray(self.components_.T * np.sqrt(self.singular_values_), np.float64)
        units = None if self._units is None else Units(*self._units)
        return FoldIn(Q, self._multiplier, offsets, units), _entries_source(self, X, reset=False)

    def transform(self, X: Any) -> Any:
        """Fill the gaps of any rows, seen in `fit` or not, each from its own observed entries.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The rows with gaps.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples, n_features)
            The dense rows, with the observed entries as they were.
        """
        model, features = self._prepare(X)
        dtype = np.float32 if is_single(X) else np.float64
        complete = partial(_complete, model, dtype, column_names(X))
        if is_lazy(X):
            return map_rows(complete, features, (self.n_features_in_,), dtype)
        check_lengths({"X": features.data.shape[0]})
        return complete(features.data)

    def predict_entries(self, rows: Any, cols: Any) -> Array:
        """Estimate some entries of the fitted matrix, without building it.

        Parameters
        ----------
        rows : array-like of int
            Row numbers.
        cols : array-like of int
            Column numbers, broadcast against `rows`.

        Returns
        -------
        ndarray
            The estimate at each pair, also where the entry was observed.
        """
        check_is_fitted(self)
        rows = _positions("rows", rows, len(self.loadings_))
        cols = _positions("cols", cols, self.n_features_in_)
        try:
            shape = np.broadcast_shapes(rows.shape, cols.shape)
        except ValueError:
            raise ValueError(f"rows has shape {rows.shape}, but cols has {cols.shape}.") from None
        rows, cols = (np.broadcast_to(side, shape).ravel() for side in (rows, cols))
        values = self.row_offsets_[rows] + self.column_offsets_[cols] + self.intercept_
        for part in tiles(len(rows), tile_rows(self.rank_)):
            left = self.loadings_[rows[part]]
            right = self.components_.T[cols[part]]
            values[part] += (left * right) @ self.singular_values_
        if self._units is not None:
            values = Units(*self._units).restore(values, cols).astype(values.dtype)
        return values.reshape(shape)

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
            total, count = sum_streaming([source], _squared_errors, model, column_names(X))
        else:
            total, count = _squared_errors(source.data, model, column_names(X))
        if not count:
            raise ValueError("X has no observed entry to score.")
        return -float(np.sqrt(total / count))
