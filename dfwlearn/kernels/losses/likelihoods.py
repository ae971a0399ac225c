"""The losses of classes and of labels."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import log_expit, log_softmax

from dfwlearn.kernels.losses.base import (
    LEAST_SHARE,
    Derivatives,
    NullFit,
    Room,
    ScoreLoss,
    TargetKind,
    least_exponent,
    total,
)
from dfwlearn.kernels.matrix import TINY, Array, Centre, row_dots, scale_rows

_LEAST_SINGLE_WEIGHT = 1e-37  # as LEAST_WEIGHT in c/vectors.h
_NO_WEIGHT = 1e-12  # of the total: an output with less has its best intercept at infinity
_LONGEST_SCALING = 1e-12  # bounds one step of iterative scaling where a prediction underflows
_CONTESTED = 0.08  # p (1 - p) of a typical row that a classifier is not sure of
_LOG_PRODUCT = 80  # a product with this logarithm still fits in single precision
_FACTORS = 16  # in a product; more save no time


def _inverse(w: Array | None, dtype: DTypeLike) -> Array | None:
    """Return ``1 / w``, or 0 where that would overflow in `dtype`."""
    least = _LEAST_SINGLE_WEIGHT if dtype == np.float32 else TINY
    return None if w is None else np.divide(1, w, out=np.zeros_like(w), where=w > least)


def _log_share(shares: Array) -> Array:
    return np.log(np.maximum(shares, LEAST_SHARE))


def _with_variances(value: float, errors: Array, w: Array | None) -> Derivatives:
    residual = scale_rows(errors, w)

    def variances() -> Array:
        """Return ``w p (1 - p)``; an error's size is p off a label, and ``1 - p`` on it."""
        size = np.abs(errors)
        return scale_rows(size * (1 - size), w)

    return Derivatives(value, residual, variances)


class Likelihood(ScoreLoss):
    """A loss whose residual is a probability less an indicator."""

    @abstractmethod
    def link(self, shares: Any) -> Any:
        """Return the scores that predict these probabilities."""

    @abstractmethod
    def _value_at(self, intercept: Array, totals: Array, weight: float) -> float:
        """Return the loss at W = 0."""

    def _room(self, totals: Array, weight: float) -> Array:
        return totals

    def null_fit(self, summary: Any, fit_intercept: bool, standardize: bool = False) -> NullFit:
        (totals, weight), zeros = summary, np.zeros(len(summary[0]))
        intercept = self.link(totals / np.maximum(weight, TINY))
        if not fit_intercept:  # a class without weight, as in a fold, is still left out
            intercept = np.where((totals == 0) & (self.targets is TargetKind.CLASSES), intercept, 0)
        size = self._room(totals, weight)
        room = Room(size * (size > _NO_WEIGHT * weight), 2.0) if fit_intercept else None
        value = self._value_at(intercept, totals, weight)
        return NullFit(value, intercept, zeros + weight, Centre(None, zeros), room, totals)

    def intercept_change(self, null: NullFit, grad_b: Array) -> Array:
        """Return one step of iterative scaling."""
        totals = null.totals
        assert totals is not None
        predicted = np.maximum(totals + grad_b, _LONGEST_SCALING * totals)
        return np.log(np.divide(totals, predicted, out=np.ones_like(totals), where=totals > 0))

    def row_curvature(self, null: NullFit, by_output: Array) -> float:
        m = len(by_output)  # a contested row of a softmax moves two scores, in opposite directions
        return _CONTESTED * (2 * m / (m - 1) if self.is_coupled else 1)

    def noise(self, null: NullFit, weight: float, observations: float) -> tuple[float, float]:
        assert null.totals is not None
        shares = null.totals / np.maximum(null.weights, TINY)
        variance = float(np.mean(null.weights / weight * shares * (1 - shares)))
        # Without an intercept, even labels that never vary leave something to learn.
        return max(variance, 1 / observations / len(shares)), 1.0


class Logistic(Likelihood):
    """``log(1 + exp(z)) - y z`` for each score z and its indicator y."""

    targets = TargetKind.INDICATORS

    def link(self, shares: Any) -> Any:
        return _log_share(shares) - _log_share(1 - shares)

    def _value_at(self, intercept: Array, totals: Array, weight: float) -> float:
        others = np.maximum(weight - totals, 0)
        return -float(totals @ log_expit(intercept) + others @ log_expit(-intercept))

    def _room(self, totals: Array, weight: float) -> Array:
        return np.minimum(totals, weight - totals)

    def derivatives(self, scores: Array, y: Any, w: Array | None) -> Derivatives:
        # With the sign of a label's score reversed, every entry costs log(1 + exp(score)).
        scores[y] *= -1
        limit = -least_exponent(scores.dtype)
        top = float(scores.max())
        beyond = total(np.maximum(scores - limit, 0).sum(axis=1), w) if top > limit else 0.0
        np.exp(np.clip(scores, -limit, limit, out=scores), out=scores)
        sums = scores + 1
        scores /= sums
        scores[y] *= -1
        # The logarithm is the dearest step, so it is taken of products, as long as they fit.
        group = min(int(_LOG_PRODUCT / (max(top, 0) + 1)), _FACTORS, len(sums))
        if w is None and group > 1:
            whole = len(sums) // group * group
            products = sums[:whole].reshape(group, -1, sums.shape[1]).prod(axis=0)
            sums = np.vstack([products, sums[whole:]])
        logs = np.log(sums, out=sums) @ np.ones(sums.shape[1], sums.dtype)
        return _with_variances(beyond + total(logs, w), scores, w)


class ObservedLogistic(Logistic):
    """The same of the annotated entries alone. They come as one column of 0 and 1."""

    targets = TargetKind.NUMBERS
    is_masked = True

    def derivatives(self, scores: Array, y: Array, w: Array | None) -> Derivatives:
        if not scores.size:
            return _with_variances(0.0, scores, w)
        return super().derivatives(scores, y > 0, w)


class Softmax(Likelihood):
    """``log(sum_k exp(z_k)) - z_y`` for a row's scores z and its class y."""

    targets = TargetKind.CLASSES
    n_flat, is_coupled = 1, True

    def link(self, shares: Any) -> Any:
        return _log_share(shares)

    def _value_at(self, intercept: Array, totals: Array, weight: float) -> float:
        return -float(totals @ log_softmax(intercept))

    @staticmethod
    def _probabilities(scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        scores -= scores.max(axis=1, keepdims=True)
        own = scores[np.arange(len(y)), y]
        scores.clip(least_exponent(scores.dtype), 0, out=scores)  # twice as fast as np.maximum
        np.exp(scores, out=scores)
        sums = scores @ np.ones(scores.shape[1], scores.dtype)
        scores *= (1 / sums)[:, None]
        return total(np.log(sums) - own, w), scores

    def derivatives(self, scores: Array, y: Array, w: Array | None) -> Derivatives:
        value, p = self._probabilities(scores, y, w)
        p[np.arange(len(y)), y] -= 1
        return _with_variances(value, p, w)

    def coupling(self, residual: Array, y: Array, w: Array | None) -> Array:
        p = np.array(scale_rows(residual, _inverse(w, residual.dtype)))
        p[np.arange(len(y)), y] += 1
        return scale_rows(p, None if w is None else np.sqrt(w))

    def along(self, scores: Array, direction: Array, y: Array, w: Array | None) -> Array:
        value, p = self._probabilities(scores, y, w)
        spread = direction - row_dots(p, direction)[:, None]
        slope = -total(spread[np.arange(len(y)), y], w)
        p *= spread
        return np.array([value, slope, total(row_dots(p, spread), w)])
