"""One logistic regression for each group of a long table."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from dfwlearn.base.estimator import public
from dfwlearn.base.mixins import ProbabilityMixin
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.kernel_choice import bind_chunks
from dfwlearn.fitting.progress import Callback
from dfwlearn.inputs.labels import ClassLabels, ClassTotals
from dfwlearn.inputs.targets import RealTargets, Targets
from dfwlearn.kernels.losses.signed import SignedLogistic
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.linear.groups.base import GroupedModel, solve
from dfwlearn.models.linear.groups.summary import summarise_groups
from dfwlearn.solvers.options import Schedule


def _class_totals(start: int, X: Matrix, y: Array, w: Any, ids: Array) -> ClassTotals:
    return ClassTotals.of(y, w)


def _two_classes(engine: Engine) -> Array:
    found = engine.scan(_class_totals)
    if not found.totals.any():
        raise ValueError("Sample weights must contain at least one non-zero number.")
    if len(found.labels) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(found.labels):,} classes, such "
            f"as {found.labels[:3].tolist()}, and TraceNormGroupedClassifier takes two. Put it in "
            "scikit-learn's OneVsRestClassifier, or fit one class against the others."
        )
    ClassLabels().encoding(found, True)  # which refuses a single class
    return found.labels


def _with_signs(
    start: int,
    X: Matrix,
    y: Array,
    w: Any,
    ids: Array,
    classes: Array,
    function: Callable[..., Any],
    *args: Any,
) -> Any:
    """Call `function` with -1 for the first class, and 1 for the second."""
    return function(start, X, np.where(y == classes[1:], 1.0, -1.0)[:, None], w, ids, *args)


@public
class TraceNormGroupedClassifier(ProbabilityMixin, GroupedModel):
    """A logistic regression for each customer, ward or campaign of one long table.

    The outcome is yes or no. A group's log-odds are those of a common model plus its own
    deviation, intercept included. The common model is that of a logistic mixed model, with a ridge
    penalty. The deviations then minimise the log loss, subject to a bound on the trace norm of
    their matrix, as in `TraceNormGroupedRegressor`. A group that `fit` has not seen gets the
    common model.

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
        Stop once `gap_` is at most `tol` times the loss of the common model. With 0,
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
    classes_ : ndarray of shape (2,)
        The sorted labels. The weights and intercepts give the log-odds of the second.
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
        A certified bound on how far the objective of the deviations, given the common model, is
        above its least value.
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
    N. E. Breslow and D. G. Clayton (1993). Approximate inference in generalized linear mixed
    models.

    W. Zheng, A. Bellet and P. Gallinari (2018). A distributed Frank-Wolfe framework for learning
    low-rank matrices with the trace norm.

    Examples
    --------
    >>> import pandas as pd
    >>> from dfwlearn import TraceNormGroupedClassifier
    >>> table = pd.DataFrame({"shop": ["north", "south"] * 50, "price": range(100)})
    >>> is_sold = table.price < table.shop.map({"north": 30, "south": 70})
    >>> model = TraceNormGroupedClassifier(group_column="shop").fit(table, is_sold)
    >>> model.predict(pd.DataFrame({"shop": ["north", "south"], "price": 50})).tolist()
    [False, True]
    """

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        group_column: str | int,
        alpha: float | None = None,
        standardize: bool = False,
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
            The labels, of two classes.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights. The loss is a sum, so a weight of 2 counts a row twice.

        Returns
        -------
        self
            The fitted estimator.
        """
        with FitContext(self) as context:
            engine, column, names = self._load(context, X, y, sample_weight, self._targets(y))
            classes = context.draft.classes_ = _two_classes(engine)
            scan, signs = partial(engine.scan, _with_signs, classes), RealTargets(SignedLogistic())
            summary = summarise_groups(engine, scan, column, signs, names, self.standardize)
            bind_chunks(engine, _with_signs, classes, summary.common.chunk)
            is_warm = context.is_warm and classes.tolist() == self.classes_.tolist()
            solve(context, engine, summary, self._previous(summary) if is_warm else None)
            return context.store()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _targets(self, y: Any) -> Targets:
        return ClassLabels()
