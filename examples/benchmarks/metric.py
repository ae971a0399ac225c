"""Nearest-neighbour accuracy under Euclidean distance, NCA and our metric, all with defaults."""

import data
import numpy as np
from sklearn.datasets import load_digits, load_wine
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier, NeighborhoodComponentsAnalysis
from sklearn.preprocessing import FunctionTransformer, scale
from timing import best_time, row

from dfwlearn import TraceNormMetricLearner


def splits(X, y, count):
    for seed in range(count):
        parts = train_test_split(X, y, test_size=0.3, stratify=y, random_state=seed)
        yield parts[0], parts[2], parts[1], parts[3]


def measure(learner, X, y, X_test, y_test):
    seconds, _ = best_time(lambda: learner.fit(X, y), 1)
    train, test = learner.transform(X), learner.transform(X_test)
    return seconds, *(KNeighborsClassifier(k).fit(train, y).score(test, y_test) for k in (1, 3))


if __name__ == "__main__":
    (wine, cultivar), (digits, digit) = load_wine(return_X_y=True), load_digits(return_X_y=True)
    sets = {
        "wine, standardised": list(splits(scale(wine), cultivar, 20)),
        "digits": list(splits(digits / 16, digit, 3)),
        "Omniglot": [data.omniglot()],
    }
    learners = {
        "Euclidean": FunctionTransformer(),
        "NCA": NeighborhoodComponentsAnalysis(random_state=0),
        "ours": TraceNormMetricLearner(random_state=0),
    }
    row("data", "metric", "fit (s)", "1 neighbour", "3 neighbours")
    for name, parts in sets.items():
        for metric, learner in learners.items():
            seconds, *scores = np.mean([measure(learner, *part) for part in parts], axis=0)
            row(name, metric, seconds, *(f"{score:.1%}" for score in scores))
