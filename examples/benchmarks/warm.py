"""The passes of a warm start on 5% more rows, beside those of a cold fit."""

import data
import numpy as np
from sklearn.base import clone
from sklearn.preprocessing import scale
from timing import row

from dfwlearn import TraceNormMultinomialClassifier


def compare(name, X, y):
    order = np.random.default_rng(0).permutation(len(y))
    X, y, earlier = X[order], y[order], int(len(y) / 1.05)
    warm = TraceNormMultinomialClassifier(warm_start=True, random_state=0)
    warm.fit(X[:earlier], y[:earlier])
    passes = [model.fit(X, y).history_["passes"][-1] for model in (warm, clone(warm))]
    row(name, *passes, passes[0] / passes[1])


if __name__ == "__main__":
    row("data", "warm", "cold", "share")
    for name, (X, y) in data.panel("classes").items():
        compare(name, scale(X), y)
    for load in (data.clinc_tfidf, data.clinc, data.omniglot, data.fashion):
        compare(load.__name__, *load()[:2])
