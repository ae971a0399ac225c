"""Multinomial logistic regression under a trace-norm bound."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from dfwlearn.base.estimator import public
from dfwlearn.base.mixins import TopKMixin
from dfwlearn.fitting.progress import Callback
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.inputs.labels import ClassLabels
from dfwlearn.inputs.targets import Targets
from dfwlearn.kernels.losses.likelihoods import Softmax
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.base import TraceNormLinearModel
from dfwlearn.models.linear.cv.mixin import CrossValidationMixin
from dfwlearn.models.linear.fit import fit_linear_model
from dfwlearn.solvers.options import Schedule


@public
class TraceNormMultinomialClassifier(TopKMixin, TraceNormLinearModel):
    """Logistic regression for many classes that share a few directions in feature space.

    Minimises the negative log-likelihood of ``softmax(X W + b)``, summed over the samples,
    subject to ``||W||_* <= mu``, where the trace norm is the sum of the singular values. W has
    a column for each class, also when there are two; `coef_` is then their difference.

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
    class_weight : dict, "balanced" or None, default=None
        Multiplies the weight of each sample by that of its class. "balanced" gives every class
        the same total weight.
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
        The weights, built from the factors on each access.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        The intercept.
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

    References
    ----------
    W. Zheng, A. Bellet and P. Gallinari (2018). A distributed Frank-Wolfe framework for learning
    low-rank matrices with the trace norm.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from dfwlearn import TraceNormMultinomialClassifier
    >>> X, y = load_digits(return_X_y=True)
    >>> model = TraceNormMultinomialClassifier(mu=50).fit(X / 16, y)
    >>> model.rank_, model.predict(X[:5] / 16)
    (9, array([0, 1, 2, 3, 4]))
    """

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        alpha: float | None = None,
        max_rank: int | None = None,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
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
        self.power_iter = power_iter
        self.solver = solver
        self.oracle = oracle
        self.power_init = power_init
        self.step = step
        self.representation = representation
        self.batch_size = batch_size
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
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
        y : array-like or Dask collection of shape (n_samples,)
            The class labels.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights. The loss is a sum, so a weight of 2 counts a row twice.

        Returns
        -------
        self
            The fitted estimator.
        """
        return fit_linear_model(self, X, y, sample_weight)

    def _targets(self, y: Any) -> Targets:
        return ClassLabels(self.class_weight, Softmax())

    def _store_outputs(self, V: Array, b: Array, summary: DataSummary) -> None:
        self.classes_ = np.asarray(summary.encoding.classes)
        if len(b) == 2:  # scikit-learn keeps one score, that of the second class against the first
            V, b = V[1:] - V[:1], b[1:] - b[:1]
        self.loadings_, self.intercept_ = V, b

    def _outputs(self, summary: DataSummary) -> tuple[Array, Array]:
        V, b, classes = self.loadings_, self.intercept_, np.asarray(summary.encoding.classes)
        V, b = (V, b) if len(b) > 1 else (np.vstack([-V, V]) / 2, np.hstack([-b, b]) / 2)
        return self._carried(V, classes), self._carried(b, classes)


@public
class TraceNormMultinomialClassifierCV(CrossValidationMixin, TraceNormMultinomialClassifier):
    """`TraceNormMultinomialClassifier` with `mu` chosen by cross-validation.

    Parameters
    ----------
    mus : int or array-like of float, default=20
        The bounds on the trace norm to try, or how many. A count is spent on bracketing the best
        bound, starting around ``mu="auto"``, and then on refining it.
    cv : int, splitter or iterable of splits, default=None
        As in scikit-learn; None means 5 folds, stratified for a classifier.
    scoring : str or callable, default=None
        As in scikit-learn. None means `score`, which is computed where the rows are; any other
        scorer brings a fold's targets and predictions to the driver.
    max_rank : int, default=None
        A cap on the rank, for a small model. The best model of that rank that can be found is
        fitted. If the cap binds, `gap_` is large, since it compares with a model of any rank.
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
    class_weight : dict, "balanced" or None, default=None
        Multiplies the weight of each sample by that of its class. "balanced" gives every class
        the same total weight.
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
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    coef_ : ndarray of shape (n_classes, n_features), or (1, n_features) for two classes
        The weights, built from the factors on each access.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        The intercept.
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

    References
    ----------
    W. Zheng, A. Bellet and P. Gallinari (2018). A distributed Frank-Wolfe framework for learning
    low-rank matrices with the trace norm.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dfwlearn import TraceNormMultinomialClassifierCV
    >>> model = TraceNormMultinomialClassifierCV(10).fit(*load_iris(return_X_y=True))
    >>> model.cv_scores_.shape, bool(model.cv_scores_.mean(axis=1).max() > 0.95)
    ((10, 5), True)
    """

    def __init__(
        self,
        mus: Any = 20,
        *,
        cv: Any = None,
        scoring: Any = None,
        max_rank: int | None = None,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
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
        self.power_iter = power_iter
        self.solver = solver
        self.oracle = oracle
        self.power_init = power_init
        self.step = step
        self.representation = representation
        self.batch_size = batch_size
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.standardize = standardize
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.callback = callback
