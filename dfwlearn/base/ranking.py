"""The few largest scores of each row."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from dfwlearn.kernels.matrix import Array


def check_count(name: str, count: Any, most: int, what: str) -> int:
    """Return how many items to rank, refusing what is no integer from 1 to `most`."""
    is_integer = isinstance(count, Integral) and not isinstance(count, bool)
    if not (is_integer and 1 <= count <= most):
        raise ValueError(
            f"{name} must be an integer from 1 to {most:,}, the number of {what}. "
            f"Got {count!r} instead."
        )
    return int(count)


def largest(scores: Array, count: int) -> Array:
    """Return the columns of each row's largest scores, best first; of equal ones, the first."""
    columns = np.argpartition(scores, -count, axis=1)[:, -count:]
    least = np.take_along_axis(scores, columns[:, :1], axis=1)
    # The partition picks among ties for the last place in no fixed order.
    is_tied = np.count_nonzero(scores >= least, axis=1) > count
    columns[is_tied] = np.argsort(-scores[is_tied], axis=1, kind="stable")[:, :count]
    order = np.lexsort([columns, -np.take_along_axis(scores, columns, axis=1)])
    return np.take_along_axis(columns, order, axis=1)
