"""A low-rank Mahalanobis metric from class labels."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base.estimator import FrankWolfeEstimator, public
from dfwlearn.base.output import for_set_output
from dfwlearn.base.predictor import Predictor, unchanged
from dfwlearn.engine.base import Engine
from dfwlearn.engine.layout import Dealt
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.course import choose_and_solve
from dfwlearn.fitting.memory import check_matrix_fits, smallest_memory
from dfwlearn.fitting.progress import Callback
from dfwlearn.inputs import read
from dfwlearn.inputs.convert import IMPUTE
from dfwlearn.inputs.frames import Names, is_single
from dfwlearn.inputs.labels import ClassLabels, ClassTotals
from dfwlearn.inputs.targets import checked_moments
from dfwlearn.kernels.losses.base import NullFit
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.matrix_loss import MatrixLoss
from dfwlearn.kernels.moments import Moments
from dfwlearn.models.metric.chunk import NeighbourChunk
from dfwlearn.models.metric.objective import MetricSolver
from dfwlearn.models.metric.radius import automatic_radius
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Design, Problem
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Schedule

_REDUCE = "Reduce the features first, for example with TruncatedSVD."


def _measure(start: int, X: Matrix, y: Array, names: Names) -> tuple[Moments, ClassTotals]:
    return checked_moments(X, None, "X", names, IMPUTE), ClassTotals.of(y, None)


def _summarise(engine: Engine, names: Names) -> Moments:
    """Check the rows, and return the moments of X."""
    moments, totals = engine.scan(_measure, names)
    ClassLabels().check_whole(totals)
    ClassLabels().encoding(totals, True)  # refuses a single class
    return moments


def _problem(engine: Engine, moments: Moments, dtype: type[np.floating[Any]]) -> Problem:
    """Set the problem up, once the chunks are bound."""
    at_zero = engine.sum(NeighbourChunk.at_zero)
    if not at_zero:
        raise ValueError(
            "No row has both a row of its own class and one of another among the "
            f"{min(engine.n_rows, Dealt.ROWS):,} that it is compared with. Classes need at least 2 "
            "members; if there are very many classes, sort the rows by label."
        )
    design = Design.plain(engine.n_rows, moments.variance, dtype=dtype)
    null = NullFit.at_zero(at_zero, np.full(len(moments.mean), design.weight))
    return Problem(design, MatrixLoss(), null)


@public
class TraceNormMetricLearner(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, FrankWolfeEstimator
):
    """Learns a low-rank distance under which a row is nearer to its class than to any other.

    The squared distance is ``d(x, z) = (x - z) M (x - z)``, with M positive semidefinite and
    ``trace(M) <= mu``. Row i pays ``log(1 + sum_k exp(d(i, j) - d(i, k)))``, averaged over its
    nearest classmates j, where k runs over up to 512 rows of other classes. Which rows meet
    depends on their order alone, not on the chunks, the cluster or `random_state`.

    Parameters
    ----------
    mu : float or "auto", default="auto"
        The bound on the trace norm of the solution; a smaller one gives a lower rank. "auto"
        picks one by an estimate of how well it would predict new rows.
    alpha : float, default=None
        Instead of bounding the trace norm, add `alpha` times it to the loss.
    n_neighbors : int, default=3
        How many classmates, the nearest in Euclidean distance, each row is drawn toward.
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
    components_ : ndarray of shape (rank_, n_features)
        The orthonormal eigenvectors of M.
    singular_values_ : ndarray of shape (rank_,)
        Its eigenvalues, in decreasing order.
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
    >>> from sklearn.datasets import load_iris
    >>> from dfwlearn import TraceNormMetricLearner
    >>> X, y = load_iris(return_X_y=True)
    >>> TraceNormMetricLearner(mu=1).fit_transform(X, y).shape
    (150, 1)
    """

    components_: Array
    singular_values_: Array
    rank_: int
    mu_: float

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        alpha: float | None = None,
        n_neighbors: int = 3,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self.mu = mu
        self.alpha = alpha
        self.n_neighbors = n_neighbors
        self.power_iter = power_iter
        self.solver = solver
        self.oracle = oracle
        self.power_init = power_init
        self.step = step
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the metric on Dask's current scheduler.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like or Dask collection of shape (n_samples,)
            The class labels.

        Returns
        -------
        self
            The fitted estimator.
        """
        with FitContext(self) as context:
            read.require_y(self, y)
            sources = [
                read.features(context.draft, X, not context.is_warm),
                ClassLabels().source(y),
            ]
            read.check_known_lengths(*sources)
            shape = (context.draft.n_features_in_,) * 2
            check_matrix_fits(type(self).__name__, shape, smallest_memory(), _REDUCE)
            engine = context.load(sources, Dealt)
            check_matrix_fits(type(self).__name__, shape, smallest_memory(engine), _REDUCE)
            moments = _summarise(engine, sources[0].names)
            engine.bind(NeighbourChunk.of, self.n_neighbors)
            dtype = np.float32 if is_single(sources[0].data) else np.float64
            problem = _problem(engine, moments, dtype)
            previous = None
            if context.is_warm:
                root = self._root().astype(np.float64)
                previous = Iterate.from_factors(root, root, problem.null.intercept)
            solver = MetricSolver(engine, problem, context.options())
            choose_and_solve(context, solver, dtype, previous, partial(automatic_radius, solver))
            return context.store()

    def _store(self, history: History, dtype: type[np.floating[Any]]) -> None:
        at = history.penalty.project(history.iterate).with_fixed_signs()
        self.components_ = np.ascontiguousarray(at.U.T, dtype)
        self.singular_values_ = at.s.astype(dtype)
        self.mu_ = history.penalty.radius_at(at)
        self.rank_ = at.rank

    def _root(self) -> Array:
        check_is_fitted(self)
        return self.components_.T * np.sqrt(self.singular_values_)

    def transform(self, X: Any) -> Any:
        """Return coordinates in which the learned distance is the Euclidean one.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples, rank_)
            ``X @ components_.T * sqrt(singular_values_)``.
        """
        root = self._root()
        features = read.features(self, X, reset=False)
        dtype = root.dtype if is_single(features.data) else np.float64
        projection = Predictor.projection(root, dtype, features.names)
        return for_set_output(self, projection.apply(features, unchanged, root.shape[1:]))

    def get_mahalanobis_matrix(self) -> Array:
        """Return M.

        Returns
        -------
        ndarray of shape (n_features, n_features)
            The positive semidefinite matrix of the squared distance.
        """
        root = self._root()
        return root @ root.T
