"""One linear model for each group of a long table."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import column_or_1d

from dfwlearn.base.estimator import public
from dfwlearn.base.predictor import prepare
from dfwlearn.engine.partition import Source
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.kernel_choice import bind_chunks
from dfwlearn.fitting.progress import Callback
from dfwlearn.inputs.targets import RealTargets
from dfwlearn.models.linear.base import UNKNOWN_ROUTE
from dfwlearn.models.linear.delta import warn_of_idle_delta
from dfwlearn.models.linear.groups.base import GroupedModel, solve
from dfwlearn.models.linear.groups.delta import with_group_delta
from dfwlearn.models.linear.groups.summary import GroupSummary, summarise_groups
from dfwlearn.models.linear.regression_loss import RegressionLossMixin
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Schedule


class _OneTarget(RealTargets):
    def source(self, y: Any) -> Source:
        found = super().source(y)
        if self.n_outputs != 1:
            raise ValueError(f"y should be a 1d array, but has {self.n_outputs} columns.")
        if not self.flat:
            column_or_1d(np.zeros((1, 1)), warn=True)  # scikit-learn's warning of a column vector
        return found


@public
class TraceNormGroupedRegressor(RegressionLossMixin, GroupedModel):
    """A linear model for each school, shop or patient of one long table.

    A group's model is a common model plus its own deviation, intercept included. The common model
    is that of a mixed model, with a ridge penalty. The deviations then minimise the `loss`,
    subject to a bound on the trace norm of their matrix, so that the groups differ in a few
    shared ways. That norm charges more for directions in which the mixed model finds that
    they hardly differ. A group that `fit` has not seen gets the common model.

    Parameters
    ----------
    mu : float or "auto", default="auto"
        The bound on the trace norm of the solution; a smaller one gives a lower rank. "auto"
        picks one by an estimate of how well it would predict new rows.
    group_column : str or int
        The name or the position of the column of X that holds each row's group, in any type.
    alpha : float, default=None
        Instead of bounding the trace norm, add `alpha` times it to the loss.
    standardize : bool, default=False
        Whether the bound applies to the weights of columns scaled to unit variance, as after a
        StandardScaler. X is not copied, and weights and predictions stay in your units.
    loss : {"squared_error", "huber", "poisson", "tweedie"}, default="squared_error"
        "huber" resists outliers in y. "poisson" is for counts, and "tweedie" for amounts that are
        never negative; both have a log link, and their loss is half the deviance.
    power : float, default=1.5
        The variance of a "tweedie" target is its mean to this power, from 1 (Poisson) to 2 (gamma).
    delta : float or "auto", default=1.0
        The error from which the "huber" loss is linear, in the units of the targets as they are
        fitted. "auto" is 1.345 robust standard deviations of the residuals.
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
    batch_size : int, default=None
        If given, the first epoch sees about this many random rows, and later ones more until
        they see all. `gap_` always comes from all the rows.
    max_iter : int, default=200
        The largest number of epochs.
    tol : float, default=1e-4
        Stop once `gap_` is at most `tol` times the loss of the model with zero weights. With 0,
        run `max_iter` epochs.
    warm_start : bool, default=False
        Whether to start from the previous fit, projected onto the new bound.
    random_state : int, RandomState or None, default=None
        Seeds whatever is drawn at random, such as starting vectors and batches.
    verbose : bool, default=False
        Whether to show a progress bar with the objective, the gap and the rank.
    callback : callable, default=None
        Called after each epoch with an `Epoch`. If it returns True the fit ends there, with a
        certified `gap_` and no warning.

    Attributes
    ----------
    groups_ : ndarray of shape (n_groups,)
        The sorted ids.
    coef_ : ndarray of shape (n_groups, n_features_in_ - 1)
        Each group's weights for the other columns of X.
    intercept_ : ndarray of shape (n_groups,)
        Each group's intercept.
    common_coef_ : ndarray of shape (n_features_in_ - 1,)
        The weights of the common model.
    common_intercept_ : float
        Its intercept.
    rank_ : int
        The rank of the solution.
    mu_ : float
        The bound that was used; with `alpha`, the trace norm of the solution.
    route_ : str
        How the model was fitted, and what chose `mu_`. The wording may change between versions.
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

    Examples
    --------
    >>> import pandas as pd
    >>> from dfwlearn import TraceNormGroupedRegressor
    >>> table = pd.DataFrame({"shop": ["north", "south"] * 20, "price": range(40)})
    >>> sales = 100 - table.price * table.shop.map({"north": 1, "south": 2})
    >>> model = TraceNormGroupedRegressor(group_column="shop").fit(table, sales)
    >>> model.groups_.tolist(), model.coef_.round(1).tolist()
    (['north', 'south'], [[-1.0], [-2.0]])
    """

    _added_in_format_4: ClassVar[dict[str, Any]] = {"route_": UNKNOWN_ROUTE}

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        group_column: str | int,
        alpha: float | None = None,
        standardize: bool = False,
        loss: str = "squared_error",
        power: float = 1.5,
        delta: float | str = 1.0,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        batch_size: int | None = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self.mu = mu
        self.group_column = group_column
        self.alpha = alpha
        self.standardize = standardize
        self.loss = loss
        self.power = power
        self.delta = delta
        self.power_iter = power_iter
        self.solver = solver
        self.oracle = oracle
        self.power_init = power_init
        self.step = step
        self.batch_size = batch_size
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model on Dask's current scheduler: an active Client, or else threads.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features, and the column of group ids.
        y : array-like or Dask collection of shape (n_samples,)
            The targets.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights. The loss is a sum, so a weight of 2 counts a row twice.
            Under a log link they are exposures or importances, and their unit does not matter.

        Returns
        -------
        self
            The fitted estimator.
        """
        with FitContext(self) as context:
            targets = self._targets(y)
            engine, column, names = self._load(context, X, y, sample_weight, targets)

            def summarise(kind: RealTargets) -> GroupSummary:
                return summarise_groups(engine, engine.scan, column, kind, names, self.standardize)

            if self.delta == "auto":
                targets = with_group_delta(engine, targets, summarise)
            summary = summarise(targets)
            bind_chunks(engine, summary.common.chunk)
            previous = self._previous(summary) if context.is_warm and self._keeps_link() else None
            solve(context, engine, summary, previous)
            if self.delta != "auto" and context.history is not None:
                warn_of_idle_delta(engine, summary.problem, context.history.iterate)
            return context.store()

    def _targets(self, y: Any) -> RealTargets:
        return _OneTarget(self._loss(), can_skip=False)

    def _store(self, history: History, summary: GroupSummary) -> None:
        super()._store(history, summary)
        self._store_loss(summary.common.loss)

    def predict(self, X: Any) -> Any:
        """Predict each row by the model of its group, or by the common model if that is new.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features, and the column of group ids.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples,)
            The predictions.
        """
        predictor, features = prepare(self, X)
        return predictor.apply(features, self._fitted_loss.link.inverse, ())

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R^2 over all rows. Dask input is reduced where it is.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features, and the column of group ids.
        y : array-like or Dask collection of shape (n_samples,)
            The true targets.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            The weight of each row.

        Returns
        -------
        float
            The same figure as `sklearn.metrics.r2_score`, or under a log link `d2_tweedie_score`.
        """
        return self._score(X, y, sample_weight)
