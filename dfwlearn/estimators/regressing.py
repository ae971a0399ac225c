"""What the regressors share: predictions and R^2."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning

from dfwlearn.estimators.model import Model, unchanged
from dfwlearn.estimators.predicting import PredictingEstimator
from dfwlearn.estimators.targets import ObservedTargets, Targets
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


class RegressingEstimator(RegressorMixin, PredictingEstimator):
    """A model whose scores are its predictions."""

    def _score_kernel(self) -> Callable[..., Any]:
        return squared_errors

    def _score_from(self, total: Any) -> float:
        return mean_r2(*total)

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
