"""Linear models with few features, or few groups of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import column_or_1d

from dfwlearn.base.estimator import public
from dfwlearn.base.links import Link, one_vs_rest
from dfwlearn.base.mixins import ProbabilityMixin, RegressionMixin, positives
from dfwlearn.base.predictor import Predictor
from dfwlearn.engine.partition import Source
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.progress import Callback
from dfwlearn.inputs.frames import Names, is_single
from dfwlearn.inputs.labels import ClassLabels
from dfwlearn.inputs.scales import Table, warn_of_unequal_scales
from dfwlearn.inputs.targets import RealTargets, Targets
from dfwlearn.kernels.losses.likelihoods import Logistic
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import Array, to_dense
from dfwlearn.models.sparse.base import SparseEstimator
from dfwlearn.models.sparse.column_chunk import ColumnChunk
from dfwlearn.models.sparse.column_run import ColumnRun, Precision, Weights
from dfwlearn.models.sparse.folds import splits_if_uneven
from dfwlearn.models.sparse.load_columns import arrange, load_columns, measure_columns
from dfwlearn.models.sparse.losses import VectorLoss
from dfwlearn.models.sparse.radius import choose_radius
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options

_LOGIT_SPREAD = 2.0  # a typical standard deviation of the scores of a good classifier


def _table(models: list[Weights], width: int) -> Array:
    """Return the weights with a row for each model, and columns in the order of the blocks."""
    table = np.zeros((len(models), width))
    for row, model in zip(table, models, strict=True):
        row[model.columns] = model.x
    return table


class SparseLinearEstimator(SparseEstimator):
    """A linear model in the l1 ball or the group ball."""

    penalty = "l1"  # tells SelectFromModel to keep every feature that has a weight
    coef_: Array
    intercept_: Any
    mu_: float
    _added_in_format_2: ClassVar = {"standardize": False}

    def _losses(
        self, context: FitContext[Self], targets: Targets, y: Any, w: Array
    ) -> tuple[tuple[VectorLoss, ...], float]:
        """Return the loss of each problem, and the spread to expect of predictions."""
        raise NotImplementedError

    def _runs(
        self, context: FitContext[Self], sources: list[Source], targets: Targets, options: Options
    ) -> tuple[list[ColumnRun], Array]:
        names: Names = list(getattr(self, "feature_names_in_", ()))
        order, edges = arrange(self.groups, self.n_features_in_, names)
        engine, y, w = load_columns(context, sources, order, edges)
        losses, wanted_spread = self._losses(context, targets, y, w)
        moments, names = measure_columns(self, engine, w, order)
        scales = moments.scale if self.standardize else None
        if scales is None:
            warn_of_unequal_scales(Table("X", moments, names, "standardize"))
        is_constant = moments.mean_squares(centred=self.fit_intercept) == 0
        splits = splits_if_uneven(engine, losses, w, moments.scale) if self.mu == "auto" else []
        problems = (*losses, *(split.train for split in splits))
        engine.bind(ColumnChunk, problems, edges, scales, is_constant)
        self._order = order
        self._single = is_single(sources[0].data)
        divisors = np.ones(self.n_features_in_) if scales is None else scales
        row_norm = math.sqrt(moments.mean_squares(centred=False) @ divisors**-2)
        precision = Precision(row_norm, float(np.finfo(np.float32 if self._single else float).eps))

        def make_run(problem: int, options: Options, radius: float) -> ColumnRun:
            return ColumnRun(engine, problem, options, problems[problem], radius, precision)

        def make_runs(options: Options, radius: float) -> list[ColumnRun]:
            return [make_run(i, options, radius) for i in range(len(losses))]

        starts = np.zeros((0, self.n_features_in_))
        history, mu = context.record(engine, divisors), self.mu
        if mu == "auto":
            squares = moments.mean_squares(self.fit_intercept) / divisors**2
            history.begin_trials(options.max_iter if options.is_corrective else 0)
            folds = [
                (partial(make_run, i), split.test) for i, split in enumerate(splits, len(losses))
            ]
            mu, pilots = choose_radius(make_runs, folds, squares, wanted_spread, w, history)
            starts = _table(pilots, self.n_features_in_) if options.is_corrective else starts
        history.penalty = history.penalty.with_radius(mu)
        if context.is_warm and not history.is_stopped:
            starts = (
                np.atleast_2d(self.coef_)[:, slice(None) if order is None else order] * divisors
            )
        runs = make_runs(options, float(mu))
        for run, start in zip(runs, starts, strict=False):
            used = np.flatnonzero(start)
            first = used if edges is None else edges[np.searchsorted(edges, used, "right") - 1]
            run.start_from(np.unique(first)[:, None], lambda _, columns, x=start: x[columns])
        return runs, divisors

    def _store(self, history: History, divisors: Array) -> None:
        models: list[Weights] = history.iterate
        self.mu_ = history.penalty.radius
        dtype = np.float32 if self._single else np.float64
        coef = (_table(models, self.n_features_in_) / divisors).astype(dtype)
        self.coef_ = coef if self._order is None else coef[:, np.argsort(self._order)]
        self.intercept_ = np.array([model.intercept for model in models], dtype)

    def _predictor(self, single: bool, names: Names) -> Predictor:
        return Predictor.dense(self.coef_, self.intercept_, single, names)


@public
class FrankWolfeLasso(RegressionMixin, SparseLinearEstimator):
    """The Lasso and the group Lasso, with the features spread over the workers.

    Minimises ``0.5 * ||X w + b - y||^2`` subject to ``||w||_1 <= mu``.

    Parameters
    ----------
    mu : float or "auto", default="auto"
        The bound on the l1 norm of the weights; a smaller one uses fewer features. "auto" picks
        one by an estimate of how well it would predict new rows.
    groups : list, default=None
        Lists of column numbers or names that cover each column once, or a label for each column.
        The bound is then on the sum of the groups' Euclidean norms.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not bounded.
    solver : {"corrective", "vanilla"}, default="corrective"
        "corrective" takes in many atoms in each epoch and re-optimises on the driver. "vanilla" is
        Algorithm 3 of Bellet et al. (2014), which takes one and sends least.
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
    coef_ : ndarray of shape (n_features,)
        The weights.
    intercept_ : float
        The intercept.
    mu_ : float
        The bound that was used.
    gap_ : float
        A certified bound on how far the objective is above its least value, summed over classes.
    n_iter_ : int
        The number of epochs.
    history_ : dict of ndarray of shape (n_iter_,)
        As for the trace-norm models, but "rank" counts the atoms in use and "power_iter" is 0.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The column names, if X had any and all were strings.

    References
    ----------
    A. Bellet, Y. Liang, A. Bagheri Garakani, M.-F. Balcan and F. Sha (2014). Distributed
    Frank-Wolfe algorithm: a unified framework for communication-efficient sparse learning.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from dfwlearn import FrankWolfeLasso
    >>> FrankWolfeLasso(mu=1000).fit(*load_diabetes(return_X_y=True)).coef_.nonzero()[0]
    array([2, 3, 6, 8])
    """

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        groups: Any = None,
        fit_intercept: bool = True,
        solver: str = "corrective",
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
        self.groups = groups
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.step = step
        self.standardize = standardize
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    def _targets(self, y: Any) -> Targets:
        return RealTargets(can_skip=False)

    def _losses(
        self, context: FitContext[Self], targets: Targets, y: Any, w: Array
    ) -> tuple[tuple[VectorLoss, ...], float]:
        assert isinstance(targets, RealTargets)
        if y.shape[1] != 1:
            raise ValueError(
                f"y should be a 1d array, but has {y.shape[1]} columns. For several targets, use "
                "TraceNormMultiTaskRegressor or MultiOutputRegressor."
            )
        moments = targets.summarise(y, w)
        y = column_or_1d(to_dense(y), warn=not targets.flat).astype(np.float64)
        loss = VectorLoss(Squared(), y[:, None], w, moments.mean[0] if self.fit_intercept else None)
        return (loss,), math.sqrt(moments.mean_squares(self.fit_intercept)[0])

    def _store(self, history: History, divisors: Array) -> None:
        super()._store(history, divisors)
        self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]


@public
class FrankWolfeLogisticRegression(ProbabilityMixin, SparseLinearEstimator):
    """Sparse logistic regression, with the features spread over the workers.

    Minimises the logistic loss of ``X w + b``, summed over the samples, subject to
    ``||w||_1 <= mu``. Each of more than two classes is fitted against the rest.

    Parameters
    ----------
    mu : float or "auto", default="auto"
        The bound on the l1 norm of the weights; a smaller one uses fewer features. "auto" picks
        one by an estimate of how well it would predict new rows.
    groups : list, default=None
        Lists of column numbers or names that cover each column once, or a label for each column.
        The bound is then on the sum of the groups' Euclidean norms.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not bounded.
    class_weight : dict, "balanced" or None, default=None
        Multiplies the weight of each sample by that of its class. "balanced" gives every class
        the same total weight.
    solver : {"corrective", "vanilla"}, default="corrective"
        "corrective" takes in many atoms in each epoch and re-optimises on the driver. "vanilla" is
        Algorithm 3 of Bellet et al. (2014), which takes one and sends least.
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
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    coef_ : ndarray of shape (n_classes, n_features), or (1, n_features) for two classes
        The weights.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        The intercept.
    mu_ : float
        The bound that was used.
    gap_ : float
        A certified bound on how far the objective is above its least value, summed over classes.
    n_iter_ : int
        The number of epochs.
    history_ : dict of ndarray of shape (n_iter_,)
        As for the trace-norm models, but "rank" counts the atoms in use and "power_iter" is 0.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The column names, if X had any and all were strings.

    References
    ----------
    A. Bellet, Y. Liang, A. Bagheri Garakani, M.-F. Balcan and F. Sha (2014). Distributed
    Frank-Wolfe algorithm: a unified framework for communication-efficient sparse learning.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dfwlearn import FrankWolfeLogisticRegression
    >>> X, y = load_iris(return_X_y=True)
    >>> FrankWolfeLogisticRegression(mu=1).fit(X, y == 0).coef_.round(2)
    array([[ 0.,  0., -1.,  0.]])
    """

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        groups: Any = None,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        solver: str = "corrective",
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
        self.groups = groups
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.solver = solver
        self.step = step
        self.standardize = standardize
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    def _targets(self, y: Any) -> Targets:
        return ClassLabels(self.class_weight)

    def _log_probabilities(self) -> Link:
        return one_vs_rest

    def _losses(
        self, context: FitContext[Self], targets: Targets, y: Any, w: Array
    ) -> tuple[tuple[VectorLoss, ...], float]:
        encoding = targets.encoding_of(y, w)
        self._set_classes(encoding.classes, "coef_")
        codes, weights = encoding.encode(y, w)
        w, losses = np.asarray(weights), []
        for code in positives(self.classes_):
            members = np.flatnonzero(codes == code)
            odds = Logistic().link(w[members].sum() / w.sum()) if self.fit_intercept else None
            losses.append(VectorLoss(Logistic(), (members, 0), w, odds))
        return tuple(losses), _LOGIT_SPREAD
