"""The links between the mean of a numeric target and a linear score."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfwlearn.kernels.matrix import Array


@dataclass(frozen=True)
class Link:
    """A link function together with its inverse, so that no loss can have only one of them."""

    link: Callable[[Any], Any]
    """Returns the scores that predict some means."""
    inverse: Callable[[Array], Array]
    """Returns the means that some scores predict."""


def _unchanged(values: Any) -> Any:
    return values


def _positive_means(scores: Array) -> Array:
    """Undo a log link. Far outside the data, a mean is still above 0 and finite."""
    limits = np.finfo(scores.dtype)
    highest = min(np.log(limits.max), np.log(np.finfo(np.float64).max) / 2) - 1
    return np.exp(np.clip(scores, np.log(limits.tiny), highest))


def _logarithm(means: Any) -> Any:
    return np.log(means)


IDENTITY = Link(_unchanged, _unchanged)
LOG = Link(_logarithm, _positive_means)
