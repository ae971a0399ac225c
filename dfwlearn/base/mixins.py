"""What the classifiers share: from scores to labels, probabilities and accuracy."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin

from dfwlearn.base.metrics import Accuracy, RowMetric
from dfwlearn.base.predicting import PredictingEstimator
from dfwlearn.base.predictor import unchanged
from dfwlearn.base.summary import DataSummary
from dfwlearn.base.targets import Encoding, Targets
from dfwlearn.base.trace_norm import TraceNormSolver
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear import radius
from dfwlearn.models.linear.base import TraceNormEstimator
from dfwlearn.objectives.iterate import Iterate

Link = Callable[[Array], Array]


def _per_class(scores: Array) -> Array:
    """Two classes have one score, that of the second against the first."""
    return scores if scores.shape[1] > 1 else np.hstack([np.zeros_like(scores), scores])


def best_labels(classes: Array, scores: Array) -> Array:
    """Return the class with the largest score."""
    return classes[_per_class(scores).argmax(axis=1)]


def _positive(scores: Array) -> Array:
    return scores > 0


def normalised(scores: Array) -> Array:
    """Return the logarithms of probabilities that are proportional to ``exp(scores)``."""
    return log_softmax(_per_class(scores), axis=1)


def one_vs_rest(scores: Array) -> Array:
    """Return the logarithms of the classes' own probabilities, scaled to add up to 1."""
    return normalised(log_expit(scores) if scores.shape[1] > 1 else scores)


def _exp(link: Link, scores: Array) -> Array:
    return np.exp(link(scores))


class ClassifyingEstimator(ClassifierMixin, PredictingEstimator):
    """A model with a score for each class."""

    classes_: Array
    _multilabel = False

    def _decide(self) -> Link:
        return _positive if self._multilabel else partial(best_labels, self.classes_)

    def _check_classes(self, classes: Array | None, warm: Any = True) -> None:
        """Refuse to carry on from a fit of other classes."""
        if not warm or classes is None:
            return
        if differ := set(self.classes_.tolist()) ^ set(classes.tolist()):
            raise ValueError(
                "warm_start=True needs the classes of the previous fit, but they differ, for "
                f"example in {differ.pop()!r}. Set warm_start=False to start afresh."
            )

    def _set_classes(self, targets: Targets, summary: Any, warm: Any) -> Encoding:
        """Set `classes_` from the summary of y."""
        targets.check_whole(summary)
        encoding = targets.encoding(summary, True)
        self._check_classes(encoding.classes, warm)
        self.classes_ = np.asarray(encoding.classes)
        return encoding

    def _metric(self, targets: Targets) -> RowMetric:
        return Accuracy(self._decide())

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
        model, features = self._prepare(X)
        return model.apply(features, unchanged, model.b.shape if len(model.b) > 1 else ())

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
        model, features = self._prepare(X)
        columns = self.classes_.shape if self._multilabel else ()
        return model.apply(features, self._decide(), columns, self.classes_.dtype)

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


class ProbabilityEstimator(ClassifyingEstimator):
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
        model, features = self._prepare(X)
        return model.apply(features, partial(_exp, self._log_probabilities()), self.classes_.shape)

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
        model, features = self._prepare(X)
        return model.apply(features, self._log_probabilities(), self.classes_.shape)


class LowRankClassifyingEstimator(ProbabilityEstimator, TraceNormEstimator):
    """A trace-norm model whose scores are logits."""

    def _auto_radius(self, trainer: TraceNormSolver) -> tuple[float, Iterate | None]:
        return radius.for_logits(trainer.problem), None

    def _outputs(self, found: DataSummary) -> tuple[Array, Array]:
        self._check_classes(found.encoding.classes)
        return super()._outputs(found)
