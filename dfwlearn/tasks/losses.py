"""The losses, as functions of a tile of scores (rows x outputs). Each may overwrite its scores."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from dfwlearn.tasks.matrix import Array, scale_rows


class Loss(Protocol):
    """A convex, non-negative loss, summed over rows with optional weights `w`."""

    quadratic: bool
    """The second derivative is the identity, whatever the scores."""
    shift_invariant: bool
    """Adding one number to all of a row's scores changes nothing."""

    def residual(self, scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        """Return the loss and its gradient with respect to the scores."""

    def along(self, scores: Array, direction: Array, y: Array, w: Array | None) -> Array:
        """Return the loss with its first and second derivatives along `direction`."""

    def diagonal(self, residual: Array, y: Array, w: Array | None) -> Array:
        """Return the second derivative with respect to each score, given the first."""


def _total(per_row: Array, w: Array | None) -> float:
    return float(per_row.sum(dtype=np.float64) if w is None else w @ per_row)


def _inverse(w: Array | None) -> Array | None:
    return None if w is None else np.divide(1, w, out=np.zeros_like(w), where=w > 1e-30)


def _row_dots(A: Array, B: Array) -> Array:
    return np.einsum("ij,ij->i", A, B)


class Squared:
    """Half the squared distance between scores and targets."""

    quadratic = True
    shift_invariant = False

    def residual(self, scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        scores -= y
        return 0.5 * _total(_row_dots(scores, scores), w), scale_rows(scores, w)

    def along(self, scores: Array, direction: Array, y: Array, w: Array | None) -> Array:
        value, residual = self.residual(scores, y, w)
        slope = _total(_row_dots(residual, direction), None)
        return np.array([value, slope, _total(_row_dots(direction, direction), w)])

    def diagonal(self, residual: Array, y: Array, w: Array | None) -> Array:
        return scale_rows(np.ones_like(residual), w)


class Softmax:
    """The multinomial negative log-likelihood of class codes `y`."""

    quadratic = False
    shift_invariant = True

    @staticmethod
    def _probabilities(scores: Array, y: Array, w: Array | None) -> tuple[float, Array]:
        scores -= scores.max(axis=1, keepdims=True)
        own = scores[np.arange(len(y)), y]
        # Subnormal numbers would slow every later product by an order of magnitude.
        np.maximum(scores, -40 if scores.dtype == np.float32 else -200, out=scores)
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

    def diagonal(self, residual: Array, y: Array, w: Array | None) -> Array:
        size = np.abs(residual)  # w p off the label and w (1 - p) on it
        rest = 1 - scale_rows(size, _inverse(w))
        rest *= size
        return np.maximum(rest, 0, out=rest)

    def coupling(self, residual: Array, y: Array, w: Array | None) -> Array:
        """Return the sum of the rows' Hessians; only its entries off the diagonal hold."""
        p = np.array(scale_rows(residual, _inverse(w)))
        p[np.arange(len(y)), y] += 1
        return -(p.T @ scale_rows(p, w))
