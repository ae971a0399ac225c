"""A logistic regression for each label, under one trace-norm bound."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import log_expit, logit
from sklearn.utils import Tags

from dfwlearn.base.estimator import public
from dfwlearn.base.links import Link, labels_above, one_vs_rest
from dfwlearn.base.metrics import MeanLoss, RowMetric
from dfwlearn.base.mixins import TopKMixin, positives
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.progress import Callback
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.inputs import read
from dfwlearn.inputs.column_labels import record_target_names
from dfwlearn.inputs.frames import column_names
from dfwlearn.inputs.labels import ClassLabels, Indicators, ObservedIndicators
from dfwlearn.inputs.targets import Targets
from dfwlearn.kernels.losses.likelihoods import Logistic
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.base import TraceNormLinearModel
from dfwlearn.models.linear.cv.mixin import CrossValidationMixin
from dfwlearn.models.linear.fit import fit_linear_model
from dfwlearn.models.linear.thresholds import EVEN_ODDS, choose_thresholds, given_thresholds
from dfwlearn.solvers.options import Schedule


def _width(y: Any) -> int:
    return read.width(y if hasattr(y, "shape") else np.asarray(y, dtype=object))


@public
class TraceNormMultiLabelClassifier(TopKMixin, TraceNormLinearModel):
    """Logistic regression for many labels, any number of which can apply to a row.

    Minimises the logistic loss of ``X W + b``, summed over the samples and the labels, subject
    to ``||W||_* <= mu``. y is a dense or sparse table of 0 and 1, with a column for each label.
    As in scikit-learn, a single column is read as one class a row, and fitted one against the
    rest.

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
    threshold : float, array-like of shape (n_labels,), "macro_f1" or "micro_f1", default=0.5
        The probability above which `predict` gives a label; a dict or a series goes by the names
        of y's columns. "macro_f1" chooses one for each label, and "micro_f1" one for all, for the
        best expected F1 on the training rows.
    missing_targets : {"error", "ignore"}, default="error"
        With "ignore", NaN in a table y stands for a label that nobody annotated, and is left out
        of the loss and of `score`.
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
    representation : {"auto", "dense", "low_rank"}, default="auto"
        "dense" forms the gradient and the second moments of X. "low_rank" forms no large array
        of n_features x n_features or n_features x n_outputs. "auto" picks by cost.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is neither bounded nor penalised.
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
    classes_ : ndarray of shape (n_labels,)
        The column numbers of y, or the sorted classes of a single column.
    coef_ : ndarray of shape (n_labels, n_features)
        The weights, built from the factors on each access.
    intercept_ : ndarray of shape (n_labels,)
        The intercept.
    thresholds_ : ndarray of shape (n_labels,)
        The thresholds in use. They are chosen last, so a checkpoint or an interrupted fit has 0.5.
    components_ : ndarray of shape (rank_, n_features)
        Directions in feature space that all outputs share. They are orthonormal, with
        `standardize` for the scaled columns.
    singular_values_ : ndarray of shape (rank_,)
        The strength of each direction, in decreasing order.
    loadings_ : ndarray of shape (n_outputs, rank_)
        How each output uses each direction:
        ``coef_ = (loadings_ * singular_values_) @ components_``.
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
    target_names_in_ : ndarray of shape (n_outputs,)
        The column names, if y had any and all were strings. `score` refuses a frame with other
        names, or with these in another order. A warm start takes a frame with further ones.

    References
    ----------
    W. Zheng, A. Bellet and P. Gallinari (2018). A distributed Frank-Wolfe framework for learning
    low-rank matrices with the trace norm.

    Examples
    --------
    >>> from sklearn.datasets import make_multilabel_classification
    >>> from dfwlearn import TraceNormMultiLabelClassifier
    >>> X, Y = make_multilabel_classification(n_classes=8, random_state=0)
    >>> TraceNormMultiLabelClassifier(mu=2).fit(X, Y).predict_proba(X).shape
    (100, 8)
    """

    thresholds_: Array
    _added_in_format_4: ClassVar[dict[str, Any]] = TraceNormLinearModel._added_in_format_4 | {
        "threshold": EVEN_ODDS,
        "missing_targets": "error",
    }

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        alpha: float | None = None,
        max_rank: int | None = None,
        threshold: Any = 0.5,
        missing_targets: str = "error",
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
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
        self.threshold = threshold
        self.missing_targets = missing_targets
        self.power_iter = power_iter
        self.solver = solver
        self.oracle = oracle
        self.power_init = power_init
        self.step = step
        self.representation = representation
        self.batch_size = batch_size
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model on Dask's current scheduler: an active Client, or else threads.

        A fit that fails leaves the estimator as it was. One that is interrupted with Ctrl-C
        keeps its last complete epoch, from which ``warm_start=True`` carries on.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like, sparse matrix or Dask collection of shape (n_samples, n_labels)
            1 where a label applies, and else 0; or NaN, with `missing_targets`.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights. The loss is a sum, so a weight of 2 counts a row twice.

        Returns
        -------
        self
            The fitted estimator.
        """
        return fit_linear_model(self, X, y, sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "history_" in state and "thresholds_" not in state:  # before format 4
            self.thresholds_ = np.full(len(self.intercept_), EVEN_ODDS)

    def _targets(self, y: Any) -> Targets:
        if _width(y) <= 1:
            return ClassLabels(None, Logistic())
        return ObservedIndicators() if self.missing_targets == "ignore" else Indicators()

    def _expect_targets(self, y: Any, is_warm: bool) -> None:
        names, is_default = column_names(y), np.array_equal(self.threshold, EVEN_ODDS)
        if _width(y) > 1:
            given_thresholds(self.threshold, _width(y), names)
        elif y is not None and not is_default:
            raise ValueError(
                "threshold needs a table y with a column for each of several labels. A single "
                "column is read as one class a row; for two classes, use scikit-learn's "
                "FixedThresholdClassifier or TunedThresholdClassifierCV."
            )
        if is_warm and self._takes_tags(names):
            record_target_names(self, names, reset=True)

    def _takes_tags(self, names: Any) -> bool:
        """Return whether a warm start can go by name: y has new tags beside all the fitted ones."""
        fitted = set(getattr(self, "target_names_in_", ()))
        is_named = bool(fitted and names) and len(set(names)) == len(names)
        return is_named and len(fitted) == len(self.intercept_) and fitted < set(names)

    def _outputs(self, summary: DataSummary) -> tuple[Array, Array]:
        V, b, classes = self.loadings_, self.intercept_, summary.encoding.classes
        if classes is not None:
            scored = classes[positives(classes)]
            return self._carried(V, scored), self._carried(b, scored)
        if not self._takes_tags(names := summary.targets.names):
            return V, b
        assert names is not None
        place_of = {name: place for place, name in enumerate(self.target_names_in_)}
        places = np.array([place_of.get(name, -1) for name in names])
        is_known = places >= 0
        return V[places] * is_known[:, None], np.where(
            is_known, b[places], summary.problem.null.intercept
        )

    def _store_outputs(self, V: Array, b: Array, summary: DataSummary) -> None:
        classes = summary.encoding.classes
        self._multilabel = summary.encoding.classes is None
        self.classes_ = np.arange(len(b)) if classes is None else classes
        self.loadings_, self.intercept_ = V, b
        self.thresholds_ = given_thresholds(self.threshold, len(b), summary.targets.names)

    def _calibrate(self, engine: Engine, summary: DataSummary) -> None:
        if isinstance(self.threshold, str):
            P = summary.columns.narrowed(self.components_).T
            model = replace(self._predictor(True, None), P=P)
            self.thresholds_ = choose_thresholds(self.threshold, engine, summary, model)

    def _decide(self) -> Link:
        if not self._multilabel:
            return super()._decide()
        return partial(labels_above, logit(self._thresholds()))

    def _thresholds(self) -> Array:
        """Return `thresholds_` as an array, whatever has been assigned to it."""
        names = list(getattr(self, "target_names_in_", ()))
        return given_thresholds(self.thresholds_, len(self.intercept_), names)

    def _log_probabilities(self) -> Link:
        return log_expit if self._multilabel else one_vs_rest


@public
class TraceNormMultiLabelClassifierCV(CrossValidationMixin, TraceNormMultiLabelClassifier):
    """`TraceNormMultiLabelClassifier` with `mu` chosen by cross-validation.

    Parameters
    ----------
    mus : int or array-like of float, default=20
        The bounds on the trace norm to try, or how many. A count is spent on bracketing the best
        bound, starting around ``mu="auto"``, and then on refining it.
    cv : int, splitter or iterable of splits, default=None
        As in scikit-learn; None means 5 folds, stratified for a classifier.
    scoring : str or callable, default=None
        As in scikit-learn. None means minus the logistic loss of a row, since all of a row's labels
        are too seldom right for `score` to tell models apart.
    max_rank : int, default=None
        A cap on the rank, for a small model. The best model of that rank that can be found is
        fitted. If the cap binds, `gap_` is large, since it compares with a model of any rank.
    threshold : float, array-like of shape (n_labels,), "macro_f1" or "micro_f1", default=0.5
        The probability above which `predict` gives a label; a dict or a series goes by the names
        of y's columns. "macro_f1" chooses one for each label, and "micro_f1" one for all, for the
        best expected F1 on the training rows.
    missing_targets : {"error", "ignore"}, default="error"
        With "ignore", NaN in a table y stands for a label that nobody annotated, and is left out
        of the loss and of `score`.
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
    representation : {"auto", "dense", "low_rank"}, default="auto"
        "dense" forms the gradient and the second moments of X. "low_rank" forms no large array
        of n_features x n_features or n_features x n_outputs. "auto" picks by cost.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is neither bounded nor penalised.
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

    Attributes
    ----------
    mus_ : ndarray of shape (n_mus,)
        The bounds that were tried, in increasing order. `mu_` is the one with the best mean score.
    cv_scores_ : ndarray of shape (n_mus, n_folds)
        The score of each bound on each fold. Folds are fitted to an estimated gap of
        ``sqrt(tol)``, which settles their scores.
    classes_ : ndarray of shape (n_labels,)
        The column numbers of y, or the sorted classes of a single column.
    coef_ : ndarray of shape (n_labels, n_features)
        The weights, built from the factors on each access.
    intercept_ : ndarray of shape (n_labels,)
        The intercept.
    thresholds_ : ndarray of shape (n_labels,)
        The thresholds in use. They are chosen last, so a checkpoint or an interrupted fit has 0.5.
    components_ : ndarray of shape (rank_, n_features)
        Directions in feature space that all outputs share. They are orthonormal, with
        `standardize` for the scaled columns.
    singular_values_ : ndarray of shape (rank_,)
        The strength of each direction, in decreasing order.
    loadings_ : ndarray of shape (n_outputs, rank_)
        How each output uses each direction:
        ``coef_ = (loadings_ * singular_values_) @ components_``.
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
    target_names_in_ : ndarray of shape (n_outputs,)
        The column names, if y had any and all were strings. `score` refuses a frame with other
        names, or with these in another order.

    References
    ----------
    W. Zheng, A. Bellet and P. Gallinari (2018). A distributed Frank-Wolfe framework for learning
    low-rank matrices with the trace norm.

    Examples
    --------
    >>> from sklearn.datasets import make_multilabel_classification
    >>> from dfwlearn import TraceNormMultiLabelClassifierCV
    >>> X, Y = make_multilabel_classification(n_classes=8, random_state=0)
    >>> TraceNormMultiLabelClassifierCV(6, cv=3).fit(X, Y).cv_scores_.shape
    (6, 3)
    """

    def __init__(
        self,
        mus: Any = 20,
        *,
        cv: Any = None,
        scoring: Any = None,
        max_rank: int | None = None,
        threshold: Any = 0.5,
        missing_targets: str = "error",
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self.mus = mus
        self.cv = cv
        self.scoring = scoring
        self.max_rank = max_rank
        self.threshold = threshold
        self.missing_targets = missing_targets
        self.power_iter = power_iter
        self.solver = solver
        self.oracle = oracle
        self.power_init = power_init
        self.step = step
        self.representation = representation
        self.batch_size = batch_size
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback

    def _cv_metric(self, training: DataSummary) -> RowMetric:
        if not self._multilabel:
            return self._metric(training.targets)
        return MeanLoss(training.targets.loss, training.problem.null.centre.divisors)
