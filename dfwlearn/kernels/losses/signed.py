"""The logistic loss of a label that is written as a number, so that it can carry an offset."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

from dfwlearn.kernels.losses.base import Derivatives, NullFit, NumberLoss, total
from dfwlearn.kernels.losses.links import Link
from dfwlearn.kernels.matrix import Array, scale_rows

_LARGEST_OFFSET = 600  # of the log-odds, so that its exponential is finite and not 0


def _log_odds(means: Any) -> Any:
    return 2 * np.arctanh(means)


def _mean_signs(scores: Array) -> Array:
    return np.tanh(scores / 2)


class SignedLogistic(NumberLoss):
    """``log(1 + |y| exp(-sign(y) z))`` for each score z.

    For a label y of 1 or -1 that is the usual loss. Another size of y shifts the score. Only the
    grouped classifier has this loss, and it fits the intercept by its mixed model.
    """

    link = Link(_log_odds, _mean_signs)

    def derivatives(self, scores: Array, y: Array, w: Array | None) -> Derivatives:
        signs = np.sign(y)
        against = np.log(np.abs(y)) - signs * scores  # the log-odds of the other label
        errors = expit(against).astype(scores.dtype, copy=False)
        value = total(np.logaddexp(0, against).sum(axis=1), w)
        residual = scale_rows(-signs.astype(scores.dtype) * errors, w)
        return Derivatives(value, residual, lambda: scale_rows(errors * (1 - errors), w))

    def with_offsets(self, offsets: Array, y: Array, w: Any) -> tuple[Array, Array | None]:
        return y * np.exp(-y * np.clip(offsets, -_LARGEST_OFFSET, _LARGEST_OFFSET)), w

    def working_weights(self, scores: Array, y: Array) -> Array:
        return expit(scores) * expit(-scores)

    def noise(self, null: NullFit, weight: float, observations: float) -> tuple[float, float]:
        return 1 / (4 * len(null.weights)), 1.0  # each row is observed for one group

    def null_fit(self, summary: Any, fit_intercept: bool, standardize: bool = False) -> NullFit:
        raise NotImplementedError

    def intercept_change(self, null: NullFit, grad_b: Array) -> Array:
        raise NotImplementedError
