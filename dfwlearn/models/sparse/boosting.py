"""Boosting of decision stumps, with the features spread over the workers."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base.estimator import public
from dfwlearn.base.links import Link, one_vs_rest
from dfwlearn.base.mixins import ProbabilityMixin, positives
from dfwlearn.base.parameters import POSITIVE
from dfwlearn.base.predictor import Predictor
from dfwlearn.engine.partition import Source
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.progress import Callback
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.labels import ClassLabels
from dfwlearn.inputs.targets import Targets
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.matrix_loss import MatrixLoss
from dfwlearn.models.sparse.base import SparseEstimator
from dfwlearn.models.sparse.column_run import ColumnRun, Precision, Weights
from dfwlearn.models.sparse.load_columns import load_columns, measure_columns
from dfwlearn.models.sparse.losses import LogMeanExp
from dfwlearn.models.sparse.stumps import StumpChunk, votes
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options

_PRECISION = Precision(atom_size=1e3)  # votes are 1, but their slopes are rounded to 13 digits
_VOTE_UNIT = 2.0**-32  # of the total weight: far above rounding, and far below any real margin


def _half_log_odds(scores: Array) -> Array:
    return one_vs_rest(2 * scores)


def _weighted_votes(features: Array, thresholds: Array, X: Matrix, weights: Array) -> Array:
    # Votes often tie, and rounding must not decide between the classes.
    unit = _VOTE_UNIT * (np.abs(weights).sum(axis=0).max() or 1.0)
    return np.round(votes(features, thresholds, X) @ weights / unit) * unit


def _look_up(table: dict[Any, float], keys: Array, columns: Array) -> Array:
    return np.array([table[key] for key in map(tuple, keys.tolist())])


@public
class FrankWolfeBoostingClassifier(ProbabilityMixin, SparseEstimator):
    """l1-AdaBoost: the best weighted vote of decision stumps, whose weights add up to `mu`.

    Minimises ``log(mean(exp(-y * vote)))`` over all stumps, which each worker searches on its own
    features. Each of more than two classes is fitted against the rest.

    Parameters
    ----------
    mu : float, default=10.0
        The bound on the sum of the sizes of the weights, which is 1/T for the temperature T of
        Bellet et al. (2014). A larger one uses more stumps.
    class_weight : dict, "balanced" or None, default=None
        Multiplies the weight of each sample by that of its class. "balanced" gives every class
        the same total weight.
    solver : {"corrective", "vanilla"}, default="corrective"
        "corrective" takes in many atoms in each epoch and re-optimises on the driver. "vanilla" is
        Algorithm 3 of Bellet et al. (2014), which takes one and sends least.
    step : "line_search", "diminishing" or float, default="line_search"
        The step of the vanilla solver: the best one, ``2 / (t + 2)``, or a constant in (0, 1].
    max_iter : int, default=200
        The largest number of epochs.
    tol : float, default=1e-4
        Stop once `gap_` is at most `tol`. With 0, run `max_iter` epochs.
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
    stump_features_, stump_thresholds_ : ndarray of shape (n_stumps,)
        A stump votes 1 where its feature exceeds its threshold, and else -1. One with an
        infinite threshold is the intercept.
    stump_weights_ : ndarray of shape (n_classes, n_stumps), or (1, n_stumps) for two classes
        The weight of each vote.
    feature_importances_ : ndarray of shape (n_features,)
        Each feature's share of the weights.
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
    >>> from dfwlearn import FrankWolfeBoostingClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> model = FrankWolfeBoostingClassifier().fit(X[:, :3], y == 0)
    >>> model.stump_features_, model.stump_thresholds_
    (array([2]), array([2.45]))
    """

    _rules: ClassVar = SparseEstimator._rules | {"mu": POSITIVE}
    penalty = "l1"  # tells SelectFromModel to keep every feature that has a weight
    stump_features_: Array
    stump_thresholds_: Array
    stump_weights_: Array
    mu_: float

    def __init__(
        self,
        mu: float = 10.0,
        *,
        class_weight: Mapping[Any, float] | str | None = None,
        solver: str = "corrective",
        step: str | float = "line_search",
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self.mu = mu
        self.class_weight = class_weight
        self.solver = solver
        self.step = step
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    @property
    def feature_importances_(self) -> Array:
        """Each feature's share of the sizes of the weights, without the intercept's."""
        check_is_fitted(self)
        sizes = np.abs(self.stump_weights_).sum(axis=0) * np.isfinite(self.stump_thresholds_)
        return np.bincount(self.stump_features_, sizes, self.n_features_in_) / (sizes.sum() or 1.0)

    def _targets(self, y: Any) -> Targets:
        return ClassLabels(self.class_weight)

    def _log_probabilities(self) -> Link:
        return _half_log_odds

    def _runs(
        self, context: FitContext[Self], sources: list[Source], targets: Targets, options: Options
    ) -> tuple[list[ColumnRun], None]:
        engine, y, w = load_columns(context, sources, None, None)
        encoding = targets.encoding_of(y, w)
        self._set_classes(encoding.classes, "stump_weights_")
        codes, weights = encoding.encode(y, w)
        signs = (np.where(codes == code, 1.0, -1.0) for code in positives(self.classes_))
        unbounded = MatrixLoss(floor=-np.inf)
        losses = tuple(LogMeanExp(unbounded, s, np.asarray(weights)) for s in signs)
        measure_columns(self, engine, w, None)
        engine.bind(StumpChunk, losses)
        self.mu_ = float(self.mu)
        runs = [
            ColumnRun(engine, i, options, loss, self.mu_, _PRECISION)
            for i, loss in enumerate(losses)
        ]
        for run, x in zip(runs, self.stump_weights_ if context.is_warm else (), strict=False):
            keys = np.column_stack([self.stump_features_, self.stump_thresholds_])[x != 0]
            table = dict(zip(map(tuple, keys.tolist()), x[x != 0], strict=True))
            run.start_from(keys, partial(_look_up, table))
        return runs, None

    def _store(self, history: History, facts: None) -> None:
        models: list[Weights] = history.iterate
        keys = np.vstack([model.keys[model.x != 0].reshape(-1, 2) for model in models])
        x = [model.x[model.x != 0] for model in models]
        keys, places = np.unique(keys, axis=0, return_inverse=True)
        weights = np.zeros((len(models), len(keys)))
        weights[np.repeat(range(len(x)), list(map(len, x))), places.ravel()] = np.concatenate(x)
        self.stump_features_ = keys[:, 0].astype(np.intp)
        self.stump_thresholds_ = keys[:, 1].copy()
        self.stump_weights_ = weights

    def _predictor(self, single: bool, names: Names) -> Predictor:
        product = partial(_weighted_votes, self.stump_features_, self.stump_thresholds_)
        return Predictor(
            self.stump_weights_.T, None, np.zeros(len(self.stump_weights_)), names, product
        )
