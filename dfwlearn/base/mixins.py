"""The methods that regressors and classifiers share.

An estimator that uses them has ``_targets(y)``, which returns the kind of y that it takes, and
``_predictor(is_single, names)``, which returns its fitted `Predictor`.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base.links import (
    Link,
    best_labels,
    labels_above,
    normalised,
    probabilities,
    top_labels,
    top_probabilities,
)
from dfwlearn.base.metrics import Accuracy, MeanExplained, RowMetric
from dfwlearn.base.parameters import FLAG, check_value
from dfwlearn.base.predictor import Output, prepare, unchanged
from dfwlearn.base.ranking import check_count
from dfwlearn.engine.partition import Source
from dfwlearn.inputs import read
from dfwlearn.inputs.column_labels import check_target_names
from dfwlearn.inputs.ids import codes_of
from dfwlearn.inputs.targets import RealTargets, Targets, with_targets
from dfwlearn.kernels.losses.base import NumberLoss
from dfwlearn.kernels.losses.named import SavedLoss, restored
from dfwlearn.kernels.matrix import Array


class PredictionMixin:
    """Reads the rows that a fitted model is asked about."""

    def _features(self: Any, X: Any) -> Source:
        return read.features(self, X, reset=False)

    def _score(self: Any, X: Any, y: Any, sample_weight: Any) -> float:
        predictor, features = prepare(self, X)
        targets = self._targets(y)
        sources = with_targets(self, features, y, sample_weight, targets)
        check_target_names(self, targets.names)
        return self._metric(targets).score(predictor, sources)


class RegressionMixin(PredictionMixin, RegressorMixin):
    """A model that predicts numbers."""

    _saved_loss: SavedLoss = ("squared_error", 0.0)

    @property
    def _fitted_loss(self) -> NumberLoss:
        """The loss of the last fit, whatever the parameters have been set to since."""
        return restored(self._saved_loss)

    def _metric(self, targets: Targets) -> RowMetric:
        assert isinstance(targets, RealTargets)
        return MeanExplained(targets.with_loss(self._fitted_loss))

    def predict(self, X: Any) -> Any:
        """Predict the targets.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples, n_targets), or (n_samples,) for a 1-D y
            The predictions. Under a log link they are means, and not their logarithms.
        """
        predictor, features = prepare(self, X)
        return predictor.apply(features, self._fitted_loss.link.inverse, np.shape(self.intercept_))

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
            is taken over its observed rows, and one with fewer than two is left out. Under a log
            link it is each target's `sklearn.metrics.d2_tweedie_score` instead.
        """
        return self._score(X, y, sample_weight)


def positives(classes: Array) -> Array:
    """Return the code of each class that is fitted against the rest: of two, only the second."""
    return np.arange(len(classes) == 2, len(classes))


class ClassificationMixin(PredictionMixin, ClassifierMixin):
    """A model with a score for each class."""

    classes_: Array
    _multilabel = False

    def _decide(self) -> Link:
        return (
            partial(labels_above, 0.0) if self._multilabel else partial(best_labels, self.classes_)
        )

    def _carried(self, table: Array, classes: Array) -> Array:
        """Return a table with a row for each score, for a warm start on other `classes`.

        A new class gets zeros. Of two classes, only the second may have a score.
        """
        before = self.classes_[-len(table) :]
        places = codes_of(classes, before)
        return np.where((places >= 0).reshape(-1, *[1] * (table.ndim - 1)), table[places], 0)

    def _set_classes(self, classes: Array | None, *tables: str) -> None:
        """Set `classes_`, and make these fitted attributes follow them if there are any."""
        assert classes is not None
        for name in filter(vars(self).__contains__, tables):
            setattr(self, name, self._carried(getattr(self, name), classes[positives(classes)]))
        self.classes_ = np.asarray(classes)

    def _metric(self, targets: Targets) -> RowMetric:
        return Accuracy(self._decide(), targets.loss.is_masked)

    def decision_function(self, X: Any) -> Any:
        """Return the score of each class.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples, n_classes)
            For two classes the shape is (n_samples,): the log-odds of the second.
        """
        predictor, features = prepare(self, X)
        return predictor.apply(
            features, unchanged, predictor.b.shape if len(predictor.b) > 1 else ()
        )

    def predict(self, X: Any) -> Any:
        """Return the most probable class, without holding the scores of all the rows.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples,)
            The labels. A model of an indicator table returns a table of 0 and 1.
        """
        predictor, features = prepare(self, X)
        columns = self.classes_.shape if self._multilabel else ()
        labels = Output(self._decide(), columns, self.classes_.dtype, self.classes_)
        return predictor.apply_all(features, labels)[0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy. Dask input is reduced where it is.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like or Dask collection of shape (n_samples,)
            The true labels.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            The weight of each row.

        Returns
        -------
        float
            The weighted share of rows whose label, or whole set of labels, is predicted.
        """
        return self._score(X, y, sample_weight)


class ProbabilityMixin(ClassificationMixin):
    """A classifier whose scores are logits."""

    def _log_probabilities(self) -> Link:
        return normalised

    def predict_proba(self, X: Any) -> Any:
        """Return the probability of each class.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples, n_classes)
            The columns follow `classes_`.
        """
        predictor, features = prepare(self, X)
        return predictor.apply(
            features, partial(probabilities, self._log_probabilities()), self.classes_.shape
        )

    def predict_log_proba(self, X: Any) -> Any:
        """Return the logarithm of `predict_proba`, which stays finite where that underflows.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples, n_classes)
            The columns follow `classes_`.
        """
        predictor, features = prepare(self, X)
        return predictor.apply(features, self._log_probabilities(), self.classes_.shape)


class TopKMixin(ProbabilityMixin):
    """A classifier that may have so many classes that only the best few are wanted."""

    def predict_top_k(self, X: Any, k: int, return_scores: bool = False) -> Any:
        """Return the k most probable classes of each row, without holding all rows' scores.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        k : int
            How many classes to return, from 1 to the number of classes.
        return_scores : bool, default=False
            Whether to return their probabilities too, so that a service can abstain.

        Returns
        -------
        labels : ndarray or lazy Dask array of shape (n_samples, k)
            Entries of `classes_`, the most probable first; of equal ones, the earlier. For a
            table of labels they are its column numbers, which also index `target_names_in_`.
        probabilities : ndarray or lazy Dask array of shape (n_samples, k)
            Those entries of `predict_proba`. Only with `return_scores`.
        """
        check_is_fitted(self)
        k = check_count("k", k, len(self.classes_), "labels" if self._multilabel else "classes")
        check_value("return_scores", return_scores, FLAG)
        predictor, features = prepare(self, X)
        labels = Output(
            partial(top_labels, self.classes_, k), (k,), self.classes_.dtype, self.classes_
        )
        if not return_scores:
            return predictor.apply_all(features, labels)[0]
        scores = Output(partial(top_probabilities, self._log_probabilities(), k), (k,))
        return predictor.apply_all(features, labels, scores)
