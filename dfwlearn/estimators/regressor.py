"""Multi-task least squares under a trace-norm bound."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning

from dfwlearn.estimators import radius
from dfwlearn.estimators.base import TraceNormEstimator
from dfwlearn.estimators.docstrings import with_shared_docs
from dfwlearn.estimators.model import Model, unchanged
from dfwlearn.estimators.progress import Callback
from dfwlearn.estimators.selection import SelectingEstimator
from dfwlearn.estimators.survey import Survey
from dfwlearn.estimators.targets import ObservedTargets, RealTargets, Targets
from dfwlearn.estimators.trainer import Trainer
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.solvers.options import Schedule
from dfwlearn.tasks.matrix import Array, Matrix, Moments, entries, to_dense


def squared_errors(
    X: Matrix, y: Matrix, w: Array | None, model: Model, targets: Targets
) -> tuple[Array, Moments, Array]:
    """Return each target's weighted squared error, its moments, and how often it is observed."""
    n, m = y.shape
    if m != len(model.b):
        raise ValueError(f"y has {m} columns, but the model has {len(model.b)} targets.")
    moments, errors = targets.summarise(y, w), np.zeros(m)
    holes, w = isinstance(targets, ObservedTargets), np.ones(n) if w is None else w
    for rows, scores in model.tiles(X):
        if holes:
            within, columns, stored = entries(y, rows)
            squares = (scores[within, columns] - y.data[stored]) ** 2
            errors += np.bincount(columns, w[rows][within] * squares, m)
        else:
            errors += w[rows] @ np.subtract(scores, to_dense(y[rows]), dtype=np.float64) ** 2
    return errors, moments, np.bincount(y.indices, minlength=m) if holes else np.full(m, n)


def mean_r2(errors: Array, moments: Moments, counts: Array) -> float:
    """Return R^2, averaged over the targets for which it is defined."""
    defined = (counts >= 2) & (moments.weight > 0)
    if not defined.any():
        message = "R^2 is not defined for fewer than two samples, or without any weight."
        warnings.warn(message, UndefinedMetricWarning, stacklevel=5)
        return float("nan")
    varies = moments.variance > 0
    unexplained = np.divide(errors, moments.squares, out=1.0 * (errors > 0), where=varies)
    return float(1 - unexplained[defined].mean())


class RegressingEstimator(MultiOutputMixin, RegressorMixin, TraceNormEstimator):
    """What the regressor is, however its radius is chosen."""

    def _targets(self, y: Any) -> Targets:
        return ObservedTargets() if self.missing_targets == "ignore" else RealTargets()

    def _auto_radius(self, trainer: Trainer) -> tuple[float, Iterate | None]:
        return radius.for_least_squares(trainer)

    def _store_outputs(self, V: Array, b: Array, found: Survey) -> None:
        assert isinstance(found.targets, RealTargets)
        self.loadings_, self.intercept_ = V, b[0] if found.targets.flat else b

    def _score_kernel(self) -> Callable[..., Any]:
        return squared_errors

    def _score_from(self, total: Any) -> float:
        return mean_r2(*total)

    @property
    def coef_(self) -> Array:
        """The weights, one row a target. Each access builds them from the factors."""
        coef = super().coef_
        return coef if np.ndim(self.intercept_) else coef[0]

    def predict(self, X: Any) -> Any:
        """Predict the targets.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples, n_targets), or (n_samples,) for a 1-D y
            The predictions.
        """
        model, features = self._prepare(X)
        return model.apply(features, unchanged, np.shape(self.intercept_))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R^2, averaged over the targets. Dask input is reduced where it is.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like or Dask collection of shape (n_samples,) or (n_samples, n_targets)
            The true targets.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            The weight of each row.

        Returns
        -------
        float
            The same figure as `sklearn.metrics.r2_score`. With missing targets, each target's
            is taken over its observed rows, and one with fewer than two is left out.
        """
        return self._score(X, y, sample_weight)


@with_shared_docs
class TraceNormMultiTaskRegressor(RegressingEstimator):
    """Linear regression for many targets that share a few directions in feature space.

    Minimises ``0.5 * ||X W + b - Y||^2`` subject to ``||W||_* <= mu``, where the trace norm
    ``||W||_*`` is the sum of the singular values.

    Parameters
    ----------
    {radius}
    {solver}
    {batch_size}
    {linear}
    {missing_targets}
    {run}
    {warm_start}

    Attributes
    ----------
    {tasks}
    {fitted}
    {rank}
    {record}
    {features}

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from dfwlearn import TraceNormMultiTaskRegressor
    >>> X, Y = load_linnerud(return_X_y=True)
    >>> model = TraceNormMultiTaskRegressor(mu=0.1).fit(X, Y)
    >>> model.rank_, model.predict(X).shape
    (1, (20, 3))
    """

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        alpha: float | None = None,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
        missing_targets: str = "error",
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self._keep(locals())


@with_shared_docs
class TraceNormMultiTaskRegressorCV(SelectingEstimator, RegressingEstimator):
    """`TraceNormMultiTaskRegressor` with `mu` chosen by cross-validation.

    Parameters
    ----------
    {grid}
    {solver}
    {batch_size}
    {linear}
    {missing_targets}
    {run}

    Attributes
    ----------
    {selected}
    {tasks}
    {fitted}
    {rank}
    {record}
    {features}

    Examples
    --------
    >>> from dfwlearn import TraceNormMultiTaskRegressorCV
    >>> from dfwlearn.datasets import make_low_rank_regression
    >>> X, Y = make_low_rank_regression(200, 30, 20, rank=2, noise=0.1, random_state=0)
    >>> model = TraceNormMultiTaskRegressorCV([0.1, 0.3, 1, 3]).fit(X, Y)
    >>> model.mu_, model.cv_scores_.shape
    (1.0, (4, 5))
    """

    def __init__(
        self,
        mus: Any = 20,
        *,
        cv: Any = None,
        scoring: Any = None,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
        missing_targets: str = "error",
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self._keep(locals())
