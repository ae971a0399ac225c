"""The losses, as functions of a tile of scores (rows x outputs). Each may overwrite its scores."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from dfwlearn.kernels.matrix import Array, scale_rows


class Traits(Protocol):
    """What a solver can take for granted about a convex loss."""

    is_quadratic: bool
    """The second derivative does not depend on the scores."""
    is_uniform: bool
    """It is even the identity."""
    is_shift_invariant: bool
    """Adding one number to all of a row's scores changes nothing."""


class Loss(Traits, Protocol):
    """A convex, non-negative loss, summed over rows with optional weights `w`."""

    def residual(self, scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        """Return the loss and its gradient with respect to the scores."""

    def along(self, scores: Array, direction: Array, y: Array, w: Array | None) -> Array:
        """Return the loss with its first and second derivatives along `direction`."""

    def diagonal(self, residual: Array, y: Array, w: Array | None) -> Array:
        """Return the second derivative with respect to each score, given the first."""

    def coupling(self, residual: Array, y: Array, w: Array | None) -> Array | None:
        """Return C if a row's Hessian is ``-c c^T`` off its diagonal, and None if it is 0 there."""

    def intercept_change(self, totals: Array, grad_b: Array) -> Array:
        """Return a change of b that cannot raise the loss; `totals` has each output's weight."""


def _total(per_row: Array, w: Array | None) -> float:
    return float(per_row.sum(dtype=np.float64) if w is None else w @ per_row)


def _inverse(w: Array | None) -> Array | None:
    return None if w is None else np.divide(1, w, out=np.zeros_like(w), where=w > 1e-300)


def _row_dots(A: Array, B: Array) -> Array:
    return np.einsum("ij,ij->i", A, B)


class Squared:
    """Half the squared distance between scores and targets."""

    is_quadratic = is_uniform = True
    is_shift_invariant = False

    def residual(self, scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        scores -= y
        return 0.5 * _total(_row_dots(scores, scores), w), scale_rows(scores, w)

    def along(self, scores: Array, direction: Array, y: Array, w: Array | None) -> Array:
        value, residual = self.residual(scores, y, w)
        slope = _total(_row_dots(residual, direction), None)
        return np.array([value, slope, _total(_row_dots(direction, direction), w)])

    def diagonal(self, residual: Array, y: Array, w: Array | None) -> Array:
        return scale_rows(np.ones_like(residual), w)

    def coupling(self, residual: Array, y: Array, w: Array | None) -> Array | None:
        return None

    def intercept_change(self, totals: Array, grad_b: Array) -> Array:
        return -np.divide(grad_b, totals, out=np.zeros_like(totals), where=totals > 0)


class ObservedSquared(Squared):
    """`Squared` on the observed entries alone, which come as one column."""

    is_uniform = False


class _Likelihood:
    """A negative log-likelihood whose residual is a probability less an indicator."""

    is_quadratic = is_uniform = False

    def diagonal(self, residual: Array, y: Any, w: Array | None) -> Array:
        size = np.abs(residual)  # w p off the label and w (1 - p) on it
        rest = 1 - scale_rows(size, _inverse(w))
        rest *= size
        return np.maximum(rest, 0, out=rest)

    def coupling(self, residual: Array, y: Array, w: Array | None) -> Array | None:
        return None

    def intercept_change(self, totals: Array, grad_b: Array) -> Array:
        # One step of iterative scaling.
        predicted = np.maximum(totals + grad_b, 1e-12 * totals)
        return np.log(np.divide(totals, predicted, out=np.ones_like(totals), where=totals > 0))


def _least_exponent(scores: Array) -> float:
    """Subnormal numbers would slow every later product by an order of magnitude."""
    return -40 if scores.dtype == np.float32 else -200


class Logistic(_Likelihood):
    """A logistic loss for each output. `y` holds the rows and columns of the labels that apply."""

    is_shift_invariant = False

    def residual(self, scores: Array, y: Any, w: Array | None) -> tuple[float, Array]:
        # With the sign of a label's score reversed, every entry costs log(1 + exp(score)).
        scores[y] *= -1
        limit, top, beyond = -_least_exponent(scores), float(scores.max()), 0.0
        if top > limit:
            beyond = _total(np.maximum(scores - limit, 0).sum(axis=1), w)
        np.exp(np.clip(scores, -limit, limit, out=scores), out=scores)
        total = scores + 1
        scores /= total
        scores[y] *= -1
        # The logarithm is the dearest step, so it is taken of products, as long as they fit.
        group = min(int(80 / (top + 1)) if top > 4 else 16, len(total)) if w is None else 1
        if group > 1:
            whole = len(total) // group * group
            products = total[:whole].reshape(group, -1, total.shape[1]).prod(axis=0)
            total = np.vstack([products, total[whole:]])
        logs = np.log(total, out=total) @ np.ones(total.shape[1], total.dtype)
        return beyond + _total(logs, w), scale_rows(scores, w)

    def along(self, scores: Array, direction: Array, y: Any, w: Array | None) -> Array:
        value, residual = self.residual(scores, y, w)
        curved = self.diagonal(residual, y, w) * direction
        slope, second = (_total(_row_dots(A, direction), None) for A in (residual, curved))
        return np.array([value, slope, second])


class Softmax(_Likelihood):
    """The multinomial negative log-likelihood of class codes `y`."""

    is_shift_invariant = True

    @staticmethod
    def _probabilities(scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        scores -= scores.max(axis=1, keepdims=True)
        own = scores[np.arange(len(y)), y]
        scores.clip(_least_exponent(scores), 0, out=scores)  # twice as fast as np.maximum
        np.exp(scores, out=scores)
        sums = scores @ np.ones(scores.shape[1], scores.dtype)
        scores *= (1 / sums)[:, None]
        return _total(np.log(sums) - own, w), scores

    def residual(self, scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        value, p = self._probabilities(scores, y, w)
        p[np.arange(len(y)), y] -= 1
        return value, scale_rows(p, w)

    def along(self, scores: Array, direction: Array, y: Array, w: Array | None) -> Array:
        value, p = self._probabilities(scores, y, w)
        spread = direction - _row_dots(p, direction)[:, None]
        slope = -_total(spread[np.arange(len(y)), y], w)
        p *= spread
        return np.array([value, slope, _total(_row_dots(p, spread), w)])

    def coupling(self, residual: Array, y: Array, w: Array | None) -> Array:
        p = np.array(scale_rows(residual, _inverse(w)))
        p[np.arange(len(y)), y] += 1
        return scale_rows(p, None if w is None else np.sqrt(w))
