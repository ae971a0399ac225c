"""The losses of linear scores. A new one is one subclass of `Loss`; CONTRIBUTING.md shows how.

Each method takes a tile of scores (rows x outputs), its targets y, and weights w or None for ones.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import log_expit, log_softmax

from dfwlearn.kernels.matrix import TINY, Array, scale_rows

_LEAST_SINGLE_WEIGHT = 1e-37  # as LEAST_WEIGHT in c/vectors.h
LEAST_SHARE = 1e-30  # stands for an output without weight, whose best intercept is infinite
_LONGEST_SCALING = 1e-12  # bounds one step of iterative scaling where a prediction underflows
_LOG_PRODUCT = 80  # a product with this logarithm still fits in single precision
_FACTORS = 16  # in a product; more save no time


def is_infinite(intercept: Array) -> Array:
    """Return which entries of a best intercept stand for infinity."""
    return np.abs(intercept) > -0.9 * math.log(LEAST_SHARE)


class TargetKind(Enum):
    """The form in which a loss gets the targets of a tile."""

    NUMBERS = auto()
    """An array shaped like the scores."""
    CLASSES = auto()
    """For each row, the number of its class."""
    INDICATORS = auto()
    """The rows and the columns of the labels that apply."""


class Loss:
    """What a solver can take for granted about a convex loss."""

    is_quadratic = False
    """The second derivative does not depend on the scores."""
    is_uniform = False
    """The second derivative is 1 for every score, so the normal equations hold."""
    is_shift_invariant = False
    """Adding one number to all of a row's scores changes nothing."""
    is_coupled = False
    """A row's Hessian has entries off its diagonal."""

    def unexplained(self, scale: float) -> float:
        """Bound the share of the loss that the dual objective misses at a scaled residual."""
        return (1 - scale) ** (2 if self.is_quadratic else 1)


def _total(per_row: Array, w: Array | None) -> float:
    return float(per_row.sum(dtype=np.float64) if w is None else w @ per_row)


def _inverse(w: Array | None, dtype: DTypeLike) -> Array | None:
    """Return ``1 / w``, or 0 where that would overflow in `dtype`."""
    least = _LEAST_SINGLE_WEIGHT if dtype == np.float32 else TINY
    return None if w is None else np.divide(1, w, out=np.zeros_like(w), where=w > least)


def _row_dots(A: Array, B: Array) -> Array:
    return np.einsum("ij,ij->i", A, B)


def least_exponent(dtype: Any) -> float:
    """Return where to clip an exponent; subnormal numbers slow every later product tenfold."""
    return -40 if dtype == np.float32 else -200


class ScoreLoss(Loss, ABC):
    """A convex, non-negative loss, summed over rows. Its gradient is a prediction less a target."""

    targets: ClassVar[TargetKind]
    absorbs_mean = False
    """Whether it depends on ``scores - y`` alone, so that centring y stands in for an intercept."""

    @abstractmethod
    def best_intercept(self, means: Array) -> Array:
        """Return the best intercept for W = 0, given the weighted mean of each output's targets."""

    @abstractmethod
    def residual(self, scores: Array, y: Any, w: Array | None) -> tuple[float, Array]:
        """Return the loss and its gradient with respect to the scores, which it may overwrite."""

    @abstractmethod
    def diagonal(self, residual: Array, y: Any, w: Array | None) -> Array:
        """Return the second derivative with respect to each score, given the first."""

    def coupling(self, residual: Array, y: Any, w: Array | None) -> Array | None:
        """If the loss `is_coupled`, return C: off its diagonal, a row's Hessian is ``-c c^T``."""
        return None

    def along(self, scores: Array, direction: Array, y: Any, w: Array | None) -> Array:
        """Return the loss with its first and second derivatives along `direction`."""
        value, residual = self.residual(scores, y, w)
        curved = self.diagonal(residual, y, w) * direction
        slope, second = (_total(_row_dots(A, direction), None) for A in (residual, curved))
        return np.array([value, slope, second])

    def value_at(self, intercept: Array, totals: Array, weight: float) -> float | None:
        """Return the loss at W = 0 if the targets' weighted `totals` tell it, to save a pass."""
        return None

    def intercept_change(self, totals: Array, grad_b: Array) -> Array:
        """Return a change of b that cannot raise the loss: one step of iterative scaling."""
        predicted = np.maximum(totals + grad_b, _LONGEST_SCALING * totals)
        return np.log(np.divide(totals, predicted, out=np.ones_like(totals), where=totals > 0))

    def intercept_room(self, totals: Array, weight: float) -> Array:
        """Return how far each output's total prediction can move either way and stay valid."""
        return totals


class Squared(ScoreLoss):
    """Half the squared distance between scores and targets."""

    targets = TargetKind.NUMBERS
    is_quadratic = is_uniform = absorbs_mean = True

    def best_intercept(self, means: Array) -> Array:
        return means

    def residual(self, scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        scores -= y
        return 0.5 * _total(_row_dots(scores, scores), w), scale_rows(scores, w)

    def diagonal(self, residual: Array, y: Array, w: Array | None) -> Array:
        return scale_rows(np.ones_like(residual), w)

    def along(self, scores: Array, direction: Array, y: Array, w: Array | None) -> Array:
        value, residual = self.residual(scores, y, w)
        slope = _total(_row_dots(residual, direction), None)
        return np.array([value, slope, _total(_row_dots(direction, direction), w)])

    def intercept_change(self, totals: Array, grad_b: Array) -> Array:
        """Return the exact step; here `totals` is the weight of each output's observed rows."""
        return -np.divide(grad_b, totals, out=np.zeros_like(totals), where=totals > 0)


class ObservedSquared(Squared):
    """`Squared` on the observed entries alone, which come as one column."""

    is_uniform = False


def _log_share(shares: Array) -> Array:
    return np.log(np.maximum(shares, LEAST_SHARE))


def _bernoulli_variances(residual: Array, w: Array | None) -> Array:
    """Return ``w p (1 - p)``; the residual's size is ``w p`` off a label, ``w (1 - p)`` on it."""
    size = np.abs(residual)
    variances = 1 - scale_rows(size, _inverse(w, residual.dtype))
    variances *= size
    return np.maximum(variances, 0, out=variances)


class Logistic(ScoreLoss):
    """``log(1 + exp(z)) - y z`` for each score z and its indicator y."""

    targets = TargetKind.INDICATORS

    def best_intercept(self, means: Array) -> Array:
        return _log_share(means) - _log_share(1 - means)

    def value_at(self, intercept: Array, totals: Array, weight: float) -> float:
        others = np.maximum(weight - totals, 0)
        return -float(totals @ log_expit(intercept) + others @ log_expit(-intercept))

    def intercept_room(self, totals: Array, weight: float) -> Array:
        return np.minimum(totals, weight - totals)

    def residual(self, scores: Array, y: Any, w: Array | None) -> tuple[float, Array]:
        # With the sign of a label's score reversed, every entry costs log(1 + exp(score)).
        scores[y] *= -1
        limit = -least_exponent(scores.dtype)
        top = float(scores.max())
        beyond = _total(np.maximum(scores - limit, 0).sum(axis=1), w) if top > limit else 0.0
        np.exp(np.clip(scores, -limit, limit, out=scores), out=scores)
        total = scores + 1
        scores /= total
        scores[y] *= -1
        # The logarithm is the dearest step, so it is taken of products, as long as they fit.
        group = min(int(_LOG_PRODUCT / (max(top, 0) + 1)), _FACTORS, len(total))
        if w is None and group > 1:
            whole = len(total) // group * group
            products = total[:whole].reshape(group, -1, total.shape[1]).prod(axis=0)
            total = np.vstack([products, total[whole:]])
        logs = np.log(total, out=total) @ np.ones(total.shape[1], total.dtype)
        return beyond + _total(logs, w), scale_rows(scores, w)

    def diagonal(self, residual: Array, y: Any, w: Array | None) -> Array:
        return _bernoulli_variances(residual, w)


class Softmax(ScoreLoss):
    """``log(sum_k exp(z_k)) - z_y`` for a row's scores z and its class y."""

    targets = TargetKind.CLASSES
    is_shift_invariant = is_coupled = True

    def best_intercept(self, means: Array) -> Array:
        return _log_share(means)

    def value_at(self, intercept: Array, totals: Array, weight: float) -> float:
        return -float(totals @ log_softmax(intercept))

    @staticmethod
    def _probabilities(scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        scores -= scores.max(axis=1, keepdims=True)
        own = scores[np.arange(len(y)), y]
        scores.clip(least_exponent(scores.dtype), 0, out=scores)  # twice as fast as np.maximum
        np.exp(scores, out=scores)
        sums = scores @ np.ones(scores.shape[1], scores.dtype)
        scores *= (1 / sums)[:, None]
        return _total(np.log(sums) - own, w), scores

    def residual(self, scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        value, p = self._probabilities(scores, y, w)
        p[np.arange(len(y)), y] -= 1
        return value, scale_rows(p, w)

    def diagonal(self, residual: Array, y: Any, w: Array | None) -> Array:
        return _bernoulli_variances(residual, w)

    def coupling(self, residual: Array, y: Array, w: Array | None) -> Array:
        p = np.array(scale_rows(residual, _inverse(w, residual.dtype)))
        p[np.arange(len(y)), y] += 1
        return scale_rows(p, None if w is None else np.sqrt(w))

    def along(self, scores: Array, direction: Array, y: Array, w: Array | None) -> Array:
        value, p = self._probabilities(scores, y, w)
        spread = direction - _row_dots(p, direction)[:, None]
        slope = -_total(spread[np.arange(len(y)), y], w)
        p *= spread
        return np.array([value, slope, _total(_row_dots(p, spread), w)])
