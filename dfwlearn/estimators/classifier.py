"""Multinomial logistic regression under a trace-norm bound."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import ClassifierMixin

from dfwlearn.estimators import radius
from dfwlearn.estimators.base import TraceNormEstimator
from dfwlearn.estimators.docstrings import with_shared_docs
from dfwlearn.estimators.model import Model, unchanged
from dfwlearn.estimators.survey import Survey
from dfwlearn.estimators.targets import ClassLabels, Targets
from dfwlearn.estimators.trainer import Trainer
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.solvers.options import Schedule
from dfwlearn.tasks.matrix import Array, Matrix


def _per_class(scores: Array) -> Array:
    """Two classes have one score, that of the second against the first."""
    return scores if scores.shape[1] > 1 else np.hstack([np.zeros_like(scores), scores])


def _labels(classes: Array, scores: Array) -> Array:
    return classes[_per_class(scores).argmax(axis=1)]


def _probabilities(scores: Array) -> Array:
    return softmax(_per_class(scores), axis=1)


def _log_probabilities(scores: Array) -> Array:
    return log_softmax(_per_class(scores), axis=1)


def _hits(
    X: Matrix, y: Array, w: Array | None, model: Model, targets: Targets, classes: Array
) -> Array:
    if len(y) and isinstance(y[0], str) != isinstance(classes[0], str):
        raise ValueError(f"y has labels such as {y[0]!r}, but the classes are like {classes[0]!r}.")
    w, right = np.ones(len(y)) if w is None else w, 0.0
    for rows, scores in model.tiles(X):
        right += w[rows] @ (_labels(classes, scores) == y[rows])
    return np.array([right, w.sum()])


@with_shared_docs
class TraceNormMultinomialClassifier(ClassifierMixin, TraceNormEstimator):
    """Logistic regression for many classes that share a few directions in feature space.

    Minimises the negative log-likelihood of ``softmax(X W + b)``, summed over the samples,
    subject to ``||W||_* <= mu``, where the trace norm is the sum of the singular values. W has
    a column for each class, also when there are two; `coef_` is then their difference.

    Parameters
    ----------
    {radius}
    {solver}
    {warm_start}
    class_weight : dict, "balanced" or None, default=None
        Multiplies the weight of each sample by that of its class. "balanced" gives every class
        the same total weight.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    coef_ : ndarray of shape (n_classes, n_features), or (1, n_features) for two classes
        The weights, built from the factors on each access.
    intercept_ : ndarray of shape (n_classes,), or (1,) for two classes
        The intercept.
    {fitted}

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from dfwlearn import TraceNormMultinomialClassifier
    >>> X, y = load_digits(return_X_y=True)
    >>> model = TraceNormMultinomialClassifier(mu=50).fit(X / 16, y)
    >>> model.rank_, model.predict(X[:5] / 16)
    (9, array([0, 1, 2, 3, 4]))
    """

    classes_: Array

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
        class_weight: Mapping[Any, float] | str | None = None,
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
        self.class_weight = class_weight
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state

    def _targets(self) -> Targets:
        return ClassLabels(self.class_weight)

    def _auto_radius(self, trainer: Trainer) -> tuple[float, Iterate | None]:
        return radius.for_logits(trainer.problem), None

    def _store_outputs(self, V: Array, b: Array, found: Survey, targets: Targets) -> None:
        assert found.encoding.classes is not None
        self.classes_ = found.encoding.classes
        self.loadings_, self.intercept_ = (V[1:] - V[:1], b[1:] - b[:1]) if len(b) == 2 else (V, b)

    def _outputs(self, found: Survey) -> tuple[Array, Array]:
        assert found.encoding.classes is not None
        if differ := set(self.classes_.tolist()) ^ set(found.encoding.classes.tolist()):
            raise ValueError(
                "warm_start=True needs the classes of the previous fit, but they differ, for "
                f"example in {differ.pop()!r}. Set warm_start=False to start afresh."
            )
        V, b = self.loadings_, self.intercept_
        return (V, b) if len(b) > 1 else (np.vstack([-V, V]) / 2, np.hstack([-b, b]) / 2)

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
            The labels.
        """
        model, features = self._prepare(X)
        return model.apply(features, partial(_labels, self.classes_), (), self.classes_.dtype)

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
        return model.apply(features, _probabilities, self.classes_.shape)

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
        return model.apply(features, _log_probabilities, self.classes_.shape)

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
            The weighted share of rows whose label is predicted.
        """
        right, total = self._reduce(_hits, X, y, sample_weight, getattr(self, "classes_", None))
        if not total:
            raise ValueError("Sample weights must contain at least one non-zero number.")
        return float(right / total)
