"""Seeded problems with the quirks of ordinary data, and a score of a model on new rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit, xlogy
from sklearn.metrics import log_loss

import dfwlearn

LOSSES = "classes", "tags", "squared_error", "huber", "poisson", "tweedie"
QUIRKS = "weights", "gaps", "rare output", "rare level", "sorted", "drift"
TEST_ROWS = 4000


@dataclass
class Drawn:
    loss: str
    quirks: set
    X: Any
    y: Any
    w: Any
    groups: Any
    test: tuple = field(repr=False)
    options: dict

    def model(self, is_cv=False, **options):
        names = {"classes": "MultinomialClassifier", "tags": "MultiLabelClassifier"}
        name = "TraceNorm" + names.get(self.loss, "MultiTaskRegressor") + "CV" * is_cv
        return getattr(dfwlearn, name)(random_state=0, **self.options, **options)

    def skill(self, model):
        """Return the share of the test deviance that a model explains."""
        X, y = self.test
        if self.loss == "classes":
            seen = np.isin(y, model.classes_)
            shares = np.unique(y[seen], return_counts=True)[1] / seen.sum()
            loss = log_loss(y[seen], model.predict_proba(X[seen]), labels=model.classes_)
            return 1 + loss / xlogy(shares, shares).sum()
        if self.loss == "tags":
            scores, shares = model.decision_function(X), y.mean(axis=0)
            null = -(xlogy(shares, shares) + xlogy(1 - shares, 1 - shares)).sum()
            return 1 - (np.logaddexp(0, scores) - y * scores).mean(axis=0).sum() / null
        return model.score(X, y)


def _targets(loss, scores, rng):
    if loss == "classes":
        return (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    if loss == "tags":
        return (rng.random(scores.shape) < expit(scores - 1)).astype(int)
    if loss in ("poisson", "tweedie"):
        counts = rng.poisson(np.exp(np.minimum(scores / 3, 3))).astype(float)
        return counts if loss == "poisson" else rng.gamma(2 * counts, 0.5)
    return scores + rng.standard_t(3 if loss == "huber" else 50, scores.shape)


def draw(seed, n, d=6, m=4, loss=None, weights=1.0):
    """Return a problem of `n` rows. `weights` is the spread of their logarithms, if it has any."""
    rng = np.random.default_rng(seed)
    loss = loss or LOSSES[seed % len(LOSSES)]
    quirks = {quirk for quirk in QUIRKS if rng.random() < 0.35}
    total = n + TEST_ROWS
    time = np.minimum(np.arange(total) / n, 1)[:, None]
    X = rng.standard_normal((total, d)) * rng.uniform(0.5, 2, d) + ("drift" in quirks) * time
    X[:, 1:] *= rng.random((total, d - 1)) < 0.6
    W = rng.standard_normal((d, 2)) @ rng.standard_normal((2, m))
    scores = (X - X.mean(axis=0)) @ W
    scores *= rng.choice([0.3, 1, 3]) / scores.std()
    if "rare level" in quirks:  # all its training rows are near the end
        X[:, -1] = np.isin(np.arange(total), n - 1 - 7 * np.arange(5))
        scores += 2 * X[:, -1:] * rng.standard_normal(m)
    if "rare output" in quirks and loss not in ("squared_error", "huber"):
        scores[:, 0] -= 5
    y = _targets(loss, scores, rng)
    order = np.argsort(X[:n, 0]) if "sorted" in quirks else np.arange(n)
    train_y, options = y[order], {"standardize": bool(rng.integers(2))}
    if loss not in ("classes", "tags"):
        options["loss"] = loss
        if "gaps" in quirks:
            train_y[rng.random(train_y.shape) < np.linspace(0, 0.6, m)] = np.nan
            options["missing_targets"] = "ignore"
    w = rng.lognormal(0, weights, n) if "weights" in quirks else None
    return Drawn(loss, quirks, X[order], train_y, w, np.arange(n) // 50, (X[n:], y[n:]), options)
