"""Small seeded problems, among them the awkward ones that people bring."""

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits, load_wine

from dfwlearn import TraceNormMultinomialClassifier, TraceNormMultiTaskRegressor

ESTIMATORS = [TraceNormMultiTaskRegressor, TraceNormMultinomialClassifier]


def targets_for(estimator, X, m, rng, noise=0.5):
    """Return targets of rank 3 plus noise, or their largest entries as classes."""
    scale = X.std(axis=0)
    Z = (X - X.mean(axis=0)) / np.where(scale > 0, scale, 1)
    Y = Z @ rng.standard_normal((X.shape[1], 3)) @ rng.standard_normal((3, m))
    Y = Y / Y.std() + noise * rng.standard_normal(Y.shape) + 0.3 * rng.standard_normal(m)
    if "Classifier" not in estimator.__name__:
        return Y
    y = Y.argmax(axis=1)
    y[:m] = np.arange(m)
    return y


def make(estimator, n=120, d=8, m=5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) + rng.standard_normal(d)
    return X, targets_for(estimator, X, m, rng)


def awkward(estimator, name, seed=0):
    rng = np.random.default_rng(seed)
    loaders = {"wine": load_wine, "cancer": load_breast_cancer, "digits": load_digits}
    if name in loaders:
        X, y = loaders[name](return_X_y=True)
        return X, y if "Classifier" in estimator.__name__ else np.eye(y.max() + 1)[y]
    X = rng.standard_normal((40, 900) if name == "wide" else (300, 20))
    if name == "collinear":
        X = X[:, :4] @ rng.standard_normal((4, 20)) + 1e-6 * X
    elif name == "correlated":
        X = np.cumsum(np.cumsum(X, axis=1), axis=1)
    elif name == "scales":
        X *= np.logspace(-4, 4, 20)
    y = targets_for(estimator, X, 7, rng)
    if name == "redundant":
        X = np.column_stack([X, X[:, :5], np.full(300, 3.0), np.zeros(300)])
    elif name == "offset":
        X[:, ::3] += 1e6
    elif name == "rare":
        y[-1] = 50
    elif name == "outlier":
        X[0] *= 1e3
    return X, y


AWKWARD = [
    *("plain", "wine", "cancer", "digits", "collinear", "correlated", "scales", "redundant"),
    *("offset", "wide", "rare", "outlier"),
]


def partition(atoms, how, nodes=4):
    """Deal rows to nodes as Bellet et al. (2014) do; return their order and the nodes' sizes."""
    rng = np.random.default_rng(0)
    chances = np.ones((len(atoms), nodes))
    if how == "weighted":
        chances *= np.abs(rng.standard_normal(nodes))
    elif how == "similarity":
        distances = ((atoms[:, None] - atoms[:nodes]) ** 2).sum(axis=2)
        chances = np.exp(-distances / distances.mean())
    homes = np.array([rng.choice(nodes, p=row / row.sum()) for row in chances])
    return np.argsort(homes, kind="stable"), tuple(np.unique(homes, return_counts=True)[1].tolist())
