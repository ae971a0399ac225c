"""Losses of one vector of predictions, for the models whose features are spread over workers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfwlearn.kernels.losses.base import Loss, ScoreLoss, least_exponent
from dfwlearn.kernels.matrix import Array
from dfwlearn.solvers.newton import bracketed_newton

_LAST_STEP = 1e-8  # of Newton's method; the next would be its square


@dataclass(frozen=True)
class VectorLoss:
    """A loss of this `form`, with targets `y` and weights `w`, at its best intercept if any."""

    form: Loss
    y: Any
    w: Array
    null_intercept: float | None = None
    """The best intercept for z = 0, if there is one."""

    def derivatives(self, z: Array) -> tuple[float, Array, Array]:
        """Return the loss at predictions z, its gradient r, and the diagonal part h."""
        assert isinstance(self.form, ScoreLoss)
        value, r, h = self.form.derivatives(z[:, None].copy(), self.y, self.w)
        return value, r[:, 0], h()[:, 0]

    @property
    def has_intercept(self) -> bool:
        """Whether one is fitted."""
        return self.null_intercept is not None

    def intercept(self, z: Array, guess: float) -> float:
        """Return the best number to add to z."""
        if self.null_intercept is None:
            return 0.0
        if self.form.is_quadratic:
            return self.null_intercept - float(self.w @ z / self.w.sum())

        def derivatives(b: float) -> tuple[float, float]:
            _, r, h = self.derivatives(z + b)
            return r.sum(), h.sum()

        bracket = self.null_intercept - z.max(), self.null_intercept - z.min()
        start = float(np.clip(guess, *bracket))
        return bracketed_newton(derivatives, start, bracket, lambda _, step: abs(step) < _LAST_STEP)

    def coupling(self, r: Array, h: Array) -> Array:
        """Return c such that the Hessian is ``diag(h) - c c^T``."""
        return h / np.sqrt(h.sum() or 1.0) * self.has_intercept


class LogMeanExp(VectorLoss):
    """The logarithm of AdaBoost's loss, for labels -1 and 1."""

    def derivatives(self, z: Array) -> tuple[float, Array, Array]:
        exponents = np.where(self.w > 0, -self.y * z, -np.inf)
        top = exponents.max()
        p = self.w * np.exp(np.maximum(exponents - top, least_exponent(z.dtype)))
        total = p.sum()
        p /= total
        return float(top + np.log(total / self.w.sum())), -self.y * p, p

    def coupling(self, r: Array, h: Array) -> Array:
        return r
