"""What the regressors share: predictions and R^2."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from dfwlearn.base.metrics import MeanR2, RowMetric
from dfwlearn.base.predicting import PredictingEstimator
from dfwlearn.base.predictor import unchanged
from dfwlearn.base.targets import Targets


class RegressingEstimator(RegressorMixin, PredictingEstimator):
    """A model whose scores are its predictions."""

    def _metric(self, targets: Targets) -> RowMetric:
        return MeanR2(targets)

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
