"""The scikit-learn estimator that has the same link as a linear model, with any weights."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    TweedieRegressor,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor

from dfwlearn.export.parts import EXACT_IN_SINGLE
from dfwlearn.kernels.losses.base import NumberLoss
from dfwlearn.kernels.losses.links import IDENTITY
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.decentralized.estimator import DecentralizedMultiTaskRegressor
from dfwlearn.models.linear.base import TraceNormLinearModel
from dfwlearn.models.linear.classifier import TraceNormMultinomialClassifier
from dfwlearn.models.sparse.lasso import FrankWolfeLasso, FrankWolfeLogisticRegression

LINEAR = (
    TraceNormLinearModel,
    FrankWolfeLasso,
    FrankWolfeLogisticRegression,
    DecentralizedMultiTaskRegressor,
)


def _trained(estimator: Any, y: Any) -> Any:
    """Fit a stand-in problem, so that scikit-learn itself sets whatever its version needs."""
    return estimator.fit(np.zeros((len(y), 1)), y)


def _with_weights(trained: Any, coef: Array, intercept: Any) -> Any:
    estimator = copy.deepcopy(trained)
    # By columns, as scikit-learn has them: a product with sparse rows would otherwise copy them.
    estimator.coef_, estimator.intercept_ = np.array(coef, order="F"), copy.copy(intercept)
    estimator.n_features_in_ = coef.shape[-1]
    return estimator


def _regressor(loss: NumberLoss, coef: Array, intercept: Any) -> Any:
    if loss.link == IDENTITY:
        return _with_weights(_trained(LinearRegression(), [1, 1]), coef, intercept)
    if not loss.has_log_link:
        raise ValueError(
            f"to_sklearn cannot convert a model of the loss {loss}: scikit-learn's regressors "
            "have only the identity and the logarithm for a link."
        )
    power = loss.variance_power
    kind = PoissonRegressor() if power == 1 else TweedieRegressor(power=power, link="log")
    single = _trained(kind, [1, 1])
    if coef.ndim == 1:
        return _with_weights(single, coef, intercept)
    several = _trained(MultiOutputRegressor(LinearRegression()), np.ones((2, 1)))
    several.estimator = copy.deepcopy(single)
    several.estimators_ = [
        _with_weights(single, *pair) for pair in zip(coef, intercept, strict=True)
    ]
    return several


def _are_long_numbers(classes: Array) -> bool:
    return classes.dtype.kind in "iuf" and np.abs(classes.astype(float)).max() >= EXACT_IN_SINGLE


def _with_exact_labels(against_the_rest: Any, logistic: Any) -> Any:
    """Return the same model as one whose labels skl2onnx does not round to single precision.

    It takes the solver liblinear to mean one class against the rest, as scikit-learn once did.
    """
    against_the_rest.n_features_in_ = logistic.n_features_in_
    logistic.solver, logistic.predict_proba = "liblinear", against_the_rest.predict_proba
    return logistic


def _one_layer(kind: Any, weights: Array, intercept: Array) -> Any:
    """Return a network without a hidden layer, which scores all its outputs in one product."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        network = _trained(
            kind(hidden_layer_sizes=(), solver="lbfgs", max_iter=1, random_state=0), np.eye(3)
        )
    network.coefs_, network.intercepts_ = [weights], [intercept]
    network.n_features_in_, network.n_outputs_ = weights.shape
    return network


def _tagger(model: Any, coef: Array, intercept: Array) -> Any:
    layer = np.array(coef.T, order="C"), intercept.copy()
    network = _one_layer(MLPClassifier, *layer)
    network.decision_function = _one_layer(MLPRegressor, *layer).predict
    binarizer = network._label_binarizer
    binarizer.classes_ = network.classes_ = model.classes_.copy()
    binarizer.pos_label = 2 * model._thresholds()  # it cuts halfway between that and 0
    if len(coef) > 2:
        return network
    separate = _classifier(model, coef, intercept)  # skl2onnx takes two outputs for two classes
    separate.predict = network.predict
    return separate


def parts_of(twin: Any) -> list[Any]:
    """Return a twin and the estimators that predict for it."""
    borrowed = (vars(twin).get(name) for name in ("predict", "predict_proba", "decision_function"))
    inner = [*getattr(twin, "estimators_", ()), *(method.__self__ for method in borrowed if method)]
    return [twin, *(part for each in inner for part in parts_of(each))]


def _classifier(model: Any, coef: Array, intercept: Array) -> Any:
    logistic = _trained(LogisticRegression(), [0, 1])
    if isinstance(model, TraceNormMultinomialClassifier) or len(coef) == 1:
        estimator = _with_weights(logistic, coef, intercept)
    else:
        few = np.eye(3, dtype=int) if model._multilabel else np.arange(3)
        estimator = _trained(OneVsRestClassifier(LogisticRegression()), few)
        pairs = zip(coef[:, None], intercept[:, None], strict=True)
        estimator.estimators_ = [_with_weights(logistic, *pair) for pair in pairs]
        estimator.label_binarizer_.classes_ = estimator.classes_ = model.classes_.copy()
        if _are_long_numbers(model.classes_):
            estimator = _with_exact_labels(estimator, _with_weights(logistic, coef, intercept))
    estimator.classes_ = model.classes_.copy()
    return estimator


def linear_twin(model: Any, coef: Array, intercept: Any) -> Any:
    """Return the estimator that predicts as `model` would with these weights."""
    if getattr(model, "_multilabel", False):
        twin = _tagger(model, coef, intercept)
    elif is_classifier(model):
        twin = _classifier(model, coef, intercept)
    else:
        twin = _regressor(model._fitted_loss, coef, intercept)
    twin.n_features_in_ = coef.shape[-1]
    return twin
