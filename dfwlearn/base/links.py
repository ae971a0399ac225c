"""From a model's scores to its labels and probabilities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import expit, log_expit, log_softmax

from dfwlearn.base.ranking import largest
from dfwlearn.kernels.matrix import Array

Link = Callable[[Array], Array]


def _per_class(scores: Array) -> Array:
    """Two classes have one score, that of the second against the first."""
    return scores if scores.shape[1] > 1 else np.hstack([np.zeros_like(scores), scores])


def best_labels(classes: Array, scores: Array) -> Array:
    """Return the class with the largest score."""
    return classes[_per_class(scores).argmax(axis=1)]


def top_labels(classes: Array, count: int, scores: Array) -> Array:
    """Return the classes with the largest scores, best first."""
    return classes[largest(_per_class(scores), count)]


def labels_above(cuts: Array | float, scores: Array) -> Array:
    """Return which labels have scores above their cuts."""
    return scores > cuts


def normalised(scores: Array) -> Array:
    """Return the logarithms of probabilities that are proportional to ``exp(scores)``."""
    return log_softmax(_per_class(scores), axis=1)


def one_vs_rest(scores: Array) -> Array:
    """Return the logarithms of the classes' own probabilities, scaled to add up to 1."""
    return normalised(log_expit(scores) if scores.shape[1] > 1 else scores)


def softmax(scores: Array) -> Array:
    """Return probabilities that are proportional to ``exp(scores)``."""
    scores = _per_class(scores)
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    odds /= odds.sum(axis=1, keepdims=True)
    return odds


def probabilities(link: Link, scores: Array) -> Array:
    """Return the probabilities whose logarithms `link` gives."""
    if link is normalised:
        return softmax(scores)
    return expit(scores) if link is log_expit else np.exp(link(scores))


def top_probabilities(link: Link, count: int, scores: Array) -> Array:
    """Return the probabilities of the `top_labels`."""
    best = largest(_per_class(scores), count)
    return np.take_along_axis(probabilities(link, scores), best, axis=1)
