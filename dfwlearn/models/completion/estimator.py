"""Matrix completion under a trace-norm bound."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags

from dfwlearn.base.estimator import public
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.course import choose_and_solve
from dfwlearn.fitting.progress import Callback
from dfwlearn.inputs.frames import Names, is_single
from dfwlearn.inputs.ids import codes_of
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.completion.clicks import ClicksSummary, summarise_clicks
from dfwlearn.models.completion.fitted import FittedMatrix, entries_source
from dfwlearn.models.completion.listed import Listed, load_listed
from dfwlearn.models.completion.objective import CompletionSolver
from dfwlearn.models.completion.radius import choose_radius
from dfwlearn.models.completion.summary import EntriesSummary, summarise_entries
from dfwlearn.models.completion.thresholding import ClicksSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Schedule


def _moved(factor: Array, ids: Array, new_ids: Array) -> Array:
    """Return a factor with a row for each of the `new_ids`; that of an unknown one is zero."""
    places = codes_of(new_ids, ids)
    return factor[places] * (places >= 0)[:, None]


@public
class TraceNormMatrixCompletion(FittedMatrix):
    """Fills the gaps of a matrix with offsets plus a low-rank matrix.

    The offsets are fitted first. Then W minimises half the squared error on the observed
    entries, subject to ``||W||_* <= mu``. In a dense array NaN marks a gap. In a sparse matrix
    the stored entries are the observed ones, stored zeros included. With `standardize`, the
    offsets and W are those of the standardised matrix.

    For a table with a row for each rating, use `fit_entries`, and then `predict_entries` and
    `recommend` with its ids. For clicks or purchases, set ``unlisted="zero"``.

    Parameters
    ----------
    mu : float or "auto", default="auto"
        The bound on the trace norm of the solution; a smaller one gives a lower rank. "auto"
        picks one by an estimate of how well it would predict new rows.
    alpha : float, default=None
        Instead of bounding the trace norm, add `alpha` times it to the loss.
    max_rank : int, default=None
        A cap on the rank, for a small model. The best model of that rank that can be found is
        fitted. If the cap binds, `gap_` is large, since it compares with a model of any rank.
    unlisted : {"missing", "zero"}, default="missing"
        What an entry that is not listed means. With "zero", as for clicks and purchases, every
        entry counts in the loss, and there are no offsets. W then fits the entries divided by
        ``(row's count + 1)^(1/2) * (column's count + 1)^(1/4)``, and estimates are scaled back.
    offsets : "both", "rows", "columns" or None, default="both"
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
    step : "line_search", "diminishing" or float, default="line_search"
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

    _added_in_format_2: ClassVar = {"standardize": False, "clip": None, "_units": None}
    _added_in_format_3: ClassVar = {"unlisted": "missing", "_clicks": None}
    _added_in_format_4: ClassVar = {"max_rank": None}

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        alpha: float | None = None,
        max_rank: int | None = None,
        unlisted: str = "missing",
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
        self.max_rank = max_rank
        self.unlisted = unlisted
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
            source = entries_source(context.draft, X, reset=not context.is_warm)
            engine = context.load([source])
            previous = self._previous(engine.n_rows) if context.is_warm else None
            dtype = np.float32 if is_single(X) else np.float64
            for name in ("row_ids_", "column_ids_"):
                context.draft.__dict__.pop(name, None)
            return self._solve(context, engine, source.names, dtype, previous)

    def _solve(
        self,
        context: FitContext[Self],
        engine: Engine,
        names: Names,
        dtype: Any,
        previous: Iterate | None,
    ) -> Self:
        may_be_list = not hasattr(context.draft, "row_ids_")
        if self.unlisted == "zero":
            clicks = summarise_clicks(engine, names, dtype, may_be_list)
            return ClicksSolver(engine, clicks).fit(context, previous)
        summary = summarise_entries(
            engine, self.offsets, names, dtype, self.standardize, may_be_list
        )
        solver = CompletionSolver(engine, summary.problem, context.options())
        choose = partial(choose_radius, solver, summary)
        choose_and_solve(context, solver, summary, previous, choose)
        return context.store()

    def fit_entries(self, rows: Any, cols: Any, values: Any = None) -> Self:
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
        values : array-like, Series or Dask collection of shape (n_entries,), default=None
            The entries. As in `fit`, NaN marks one that was not observed. None means that all
            are 1, however often a pair is listed.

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
            draft = context.draft
            draft.row_ids_, draft.column_ids_ = listed.row_ids, listed.column_ids
            draft.n_features_in_ = len(names)
            draft.__dict__.pop("feature_names_in_", None)
            draft.__dict__.pop("_feature_labels", None)
            return self._solve(context, listed.engine, names, listed.dtype, previous)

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

    def _store(self, history: History, summary: EntriesSummary | ClicksSummary) -> None:
        at = history.iterate.with_fixed_signs()
        self._clicks, self._units, self._shrinkage = None, None, 0.0
        if isinstance(summary, ClicksSummary):
            dtype, offsets = summary.dtype, (0.0, np.zeros(len(at.U)), np.zeros(len(at.V)))
            self._clicks = summary.row_scales, summary.column_scales, summary.popularity
        else:
            dtype, offsets = (
                summary.problem.design.dtype,
                (summary.mean, summary.rows, summary.columns),
            )
            self._shrinkage = summary.shrinkage
            self._units = None if summary.units is None else tuple(summary.units)
        self.loadings_ = np.ascontiguousarray(at.U, dtype)
        self.singular_values_ = at.s.astype(dtype)
        self.components_ = np.ascontiguousarray(at.V.T, dtype)
        self.intercept_ = float(offsets[0])
        self.row_offsets_, self.column_offsets_ = (part.astype(dtype) for part in offsets[1:])
        self.mu_ = history.penalty.radius_at(at)
        self.rank_ = at.rank
        self._multiplier = max(-history.inner / at.norm, 0.0) if at.rank else 0.0
