"""Multi-task least squares under a trace-norm bound."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning

from dfwlearn.estimators import radius
from dfwlearn.estimators.base import TraceNormEstimator
from dfwlearn.estimators.docstrings import with_shared_docs
from dfwlearn.estimators.model import Model, unchanged
from dfwlearn.estimators.survey import Survey
from dfwlearn.estimators.targets import RealTargets, Targets
from dfwlearn.estimators.trainer import Trainer
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.solvers.options import Schedule
from dfwlearn.tasks.matrix import Array, Matrix, Moments, to_dense


def _squared_errors(
    X: Matrix, y: Matrix, w: Array | None, model: Model, targets: Targets
) -> tuple[Array, Moments, int]:
    if y.shape[1] != len(model.b):
        raise ValueError(f"y has {y.shape[1]} columns, but the model has {len(model.b)} targets.")
    moments, errors = targets.summarise(y, w), np.zeros(y.shape[1])
    for rows, scores in model.tiles(X):
        squares = np.subtract(scores, to_dense(y[rows]), dtype=np.float64) ** 2
        errors += squares.sum(axis=0) if w is None else w[rows] @ squares
    return errors, moments, y.shape[0]


@with_shared_docs
class TraceNormMultiTaskRegressor(MultiOutputMixin, RegressorMixin, TraceNormEstimator):
    """Linear regression for many targets that share a few directions in feature space.

    Minimises ``0.5 * ||X W + b - Y||^2`` subject to ``||W||_* <= mu``, where the trace norm
    ``||W||_*`` is the sum of the singular values.

    Parameters
    ----------
    {radius}
    {solver}
    {warm_start}

    Attributes
    ----------
    coef_ : ndarray of shape (n_targets, n_features), or (n_features,) for a 1-D y
        The weights, built from the factors on each access.
    intercept_ : ndarray of shape (n_targets,), or a float for a 1-D y
        The intercept.
    {fitted}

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
        step: str | float = "line_search",
        representation: str = "auto",
        fit_intercept: bool = True,
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.mu = mu
        self.alpha = alpha
        self.power_iter = power_iter
        self.solver = solver
        self.oracle = oracle
        self.step = step
        self.representation = representation
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state

    def _targets(self) -> Targets:
        return RealTargets()

    def _auto_radius(self, trainer: Trainer) -> tuple[float, Iterate | None]:
        return radius.for_least_squares(trainer)

    def _store_outputs(self, V: Array, b: Array, found: Survey, targets: Targets) -> None:
        assert isinstance(targets, RealTargets)
        self.loadings_, self.intercept_ = V, b[0] if targets.flat else b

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
            The same figure as `sklearn.metrics.r2_score`.
        """
        errors, moments, n = self._reduce(_squared_errors, X, y, sample_weight)
        if n < 2 or not moments.weight:
            message = "R^2 is not defined for fewer than two samples, or without any weight."
            warnings.warn(message, UndefinedMetricWarning, stacklevel=2)
            return float("nan")
        varies = moments.squares > 0
        unexplained = np.divide(errors, moments.squares, out=1.0 * (errors > 0), where=varies)
        return float(1 - unexplained.mean())
