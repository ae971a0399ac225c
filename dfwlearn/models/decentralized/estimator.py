"""Multi-task least squares with no coordinator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import MultiOutputMixin

from dfwlearn.base.estimator import Advice, FrankWolfeEstimator, public
from dfwlearn.base.mixins import RegressionMixin
from dfwlearn.base.parameters import POSITIVE, one_of
from dfwlearn.base.predictor import Predictor
from dfwlearn.engine.network import Network, futures_in
from dfwlearn.engine.session import open_engine
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.progress import Callback
from dfwlearn.fitting.summary import summarise
from dfwlearn.inputs.column_labels import check_labels, record_labels, record_target_names
from dfwlearn.inputs.frames import Names, is_single
from dfwlearn.inputs.targets import RealTargets, validate_for_fit
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.decentralized import placement
from dfwlearn.models.decentralized.dynamics import DYNAMICS
from dfwlearn.models.decentralized.graphs import read_graphs
from dfwlearn.models.decentralized.solver import Consensus, Sizes
from dfwlearn.solvers.history import History


@public
class DecentralizedMultiTaskRegressor(MultiOutputMixin, RegressionMixin, FrankWolfeEstimator):
    """Trace-norm multi-task regression in which each task is an agent in a network.

    An agent keeps its own data and weights, and exchanges only a matrix of n_features x
    n_features with its neighbours. Together they minimise half the squared error plus `alpha`
    times the trace norm of ``[W, sqrt(epsilon) I]``. It suits many tasks with few features.

    Parameters
    ----------
    alpha : float, default=1.0
        The weight of the penalty.
    graph : {"ring", "complete"}, matrix or list of matrices, default="ring"
        Agent i hears from agent j if entry (i, j) is positive. The rounds go through a list in
        turn. Each matrix must be weight-balanced, and together they must be connected.
    solver : {"alternating", "subgradient", "saddle_point"}, default="alternating"
        "alternating" takes turns between exact local solves and enough gossip to agree. The
        others are (15) and (20) of Mateos-Nunez and Cortes (2015). They have one round an epoch,
        and need thousands to come within a few percent.
    penalty : {"trace_norm", "squared"}, default="trace_norm"
        The norm, or its square.
    epsilon : float or "auto", default="auto"
        Smooths the norm. "auto" makes its root 1e-4 times a guess of the norm of W.
    fit_intercept : bool, default=True
        Whether each agent fits an intercept of its own, which is not penalised.
    max_iter : int, default=200
        The largest number of epochs.
    tol : float, default=1e-4
        Stop once `gap_` is at most `tol` times the loss of the model with zero weights. With 0,
        run `max_iter` epochs.
    verbose : bool, default=False
        Whether to show a progress bar with the objective, the gap and the rank.
    callback : callable, default=None
        Called after each epoch with an `Epoch`. If it returns True the fit ends there, with a
        certified `gap_` and no warning.
    warm_start : bool, default=False
        Whether to start from the previous fit.

    Attributes
    ----------
    coef_ : ndarray of shape (n_targets, n_features), or (n_features,) for a 1-D y
        The weights of each agent.
    intercept_ : ndarray of shape (n_targets,), or a float for a 1-D y
        The intercepts.
    epsilon_ : float
        The `epsilon` that was used.
    gap_ : float
        A certified bound on how far the objective is above its least value.
    n_iter_ : int
        The number of epochs.
    history_ : dict of ndarray of shape (n_iter_,)
        As for the trace-norm models, with "rounds" and "floats_sent" between neighbours, and
        "disagreement": the spread of the agents' matrices, relative to their size.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The column names, if X had any and all were strings.
    target_names_in_ : ndarray of shape (n_outputs,)
        The column names, if y had any and all were strings. `score` and a warm start refuse a
        frame with other names, or with these in another order.

    References
    ----------
    D. Mateos-Núñez and J. Cortés (2015). Distributed optimization for multi-task learning via
    nuclear-norm approximation.

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from dfwlearn import DecentralizedMultiTaskRegressor
    >>> X, Y = load_linnerud(return_X_y=True)
    >>> pairs = [(X[:12], Y[:12, 0]), (X[8:], Y[8:, 1]), (X, Y[:, 2])]
    >>> DecentralizedMultiTaskRegressor(alpha=100).fit_agents(pairs).coef_.shape
    (3, 3)
    """

    _rules: ClassVar = {"alpha": POSITIVE, "solver": one_of(*DYNAMICS)}
    coef_: Array
    intercept_: Any
    epsilon_: float

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        graph: Any = "ring",
        solver: str = "alternating",
        penalty: str = "trace_norm",
        epsilon: float | str = "auto",
        fit_intercept: bool = True,
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self.alpha = alpha
        self.graph = graph
        self.solver = solver
        self.penalty = penalty
        self.epsilon = epsilon
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose
        self.callback = callback

    def _advice(self, parameters: dict[str, Any]) -> Advice:
        return Advice("a higher alpha", best_solver="alternating")

    def _store(self, history: History, facts: tuple[bool, type[np.floating[Any]]]) -> None:
        is_flat, dtype = facts
        W, b = (part.astype(dtype) for part in history.iterate)
        self.coef_, self.intercept_ = (W[0], b[0]) if is_flat else (W, b)

    def _targets(self, y: Any) -> RealTargets:
        return RealTargets(Squared().masked())

    def _predictor(self, single: bool, names: Names) -> Predictor:
        return Predictor.dense(self.coef_, self.intercept_, single, names)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit from one table, in which NaN says that a task did not see a row.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like or Dask collection of shape (n_samples,) or (n_samples, n_targets)
            The targets, with a column for each agent.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights.

        Returns
        -------
        self
            The fitted estimator.
        """
        with FitContext(self) as context:
            # Validate, load and summarise.
            draft = context.draft
            targets = self._targets(y)
            sources = validate_for_fit(draft, X, y, sample_weight, targets, context.is_warm)
            placement.check_width(draft.n_features_in_, targets.n_outputs)
            graphs = read_graphs(self.graph, targets.n_outputs)
            with open_engine(sources) as engine:
                summary = summarise(engine, targets, self.fit_intercept, sources[0].names)
                summary.bind_chunks(engine)
                grams = engine.sum(placement.table_moments)
            origins = summary.problem.design.centre.mean, summary.problem.null.centre.mean
            tasks = placement.to_tasks(grams, *origins, self.fit_intercept)
            network = context.open_network()
            batches, sizes = placement.place_table(network, tasks)
            # Solve and store.
            dtype = np.float32 if is_single(sources[0].data) else np.float64
            self._solve(context, network, graphs, batches, sizes, targets.flat, dtype)
            return context.store()

    def fit_agents(self, pairs: Sequence[Any]) -> Self:
        """Fit from each agent's own rows, which are never pooled.

        Parameters
        ----------
        pairs : list
            For each agent its ``(X, y)``: arrays, frames or Dask futures, or one future of the
            pair. Rows stay where they are. The columns of frames are matched by name.

        Returns
        -------
        self
            The fitted estimator. Column i of `predict` is agent i's.
        """
        if not isinstance(pairs, Sequence) or not pairs:
            raise ValueError("pairs must be a non-empty list with an (X, y) for each agent.")
        with FitContext(self) as context:
            graphs = read_graphs(self.graph, len(pairs))
            futures = [found for pair in pairs for found in futures_in(placement.parts_of(pair))]
            network = context.open_network(futures)
            fitted = list(getattr(self, "feature_names_in_", ())) if context.is_warm else None
            batches, sizes, names = placement.place_pairs(
                network, pairs, self.fit_intercept, fitted
            )
            if fitted and names and names != fitted:
                raise ValueError(
                    f"warm_start=True carries on from a model of the columns {fitted}, but the "
                    f"agents have {names}. Set warm_start=False to start afresh."
                )
            context.draft.n_features_in_ = sizes.n_features
            if hasattr(context.draft, "feature_names_in_"):
                del context.draft.feature_names_in_
            if names and all(isinstance(name, str) for name in names):
                context.draft.feature_names_in_ = np.array(names, object)
            if context.is_warm:
                check_labels(self._feature_labels, names, "X")
            record_labels(context.draft, "_feature_labels", names)
            record_target_names(context.draft, None, reset=not context.is_warm)
            self._solve(context, network, graphs, batches, sizes, False, np.float64)
            return context.store()

    def _solve(
        self,
        context: FitContext[Self],
        network: Network,
        graphs: list[Matrix],
        batches: list[Array],
        sizes: Sizes,
        is_flat: bool,
        dtype: type[np.floating[Any]],
    ) -> None:
        start = np.atleast_2d(self.coef_).astype(np.float64) if context.is_warm else None
        if start is not None and start.shape != (graphs[0].shape[0], sizes.n_features):
            raise ValueError(
                f"warm_start=True carries on from {len(start)} agents with {start.shape[1]} "
                "features, but the data differs. Set warm_start=False to start afresh."
            )
        problem = Consensus(
            network,
            graphs,
            batches,
            sizes,
            alpha=float(self.alpha),
            squared=self.penalty == "squared",
            epsilon=None if self.epsilon == "auto" else float(self.epsilon),
            stored_eps=float(np.finfo(dtype).eps),
        )
        context.draft.epsilon_ = float(problem.penalty.epsilon)
        dynamics = DYNAMICS[self.solver](problem, context.epochs_before)
        history = context.record(network, (is_flat, dtype))
        history.outcome = problem.solve(dynamics, start, self.max_iter, self.tol, history)
