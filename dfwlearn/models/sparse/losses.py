"""Losses of one vector of predictions, for the models whose features are spread over workers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit

from dfwlearn.kernels.matrix import Array


@dataclass(frozen=True)
class VectorLoss(ABC):
    """A loss with targets `y` and weights `w`, at its best intercept if it has one."""

    is_quadratic: ClassVar[bool] = False
    floor: ClassVar[float] = 0.0
    y: Array
    w: Array
    has_intercept: bool

    @abstractmethod
    def derivatives(self, z: Array) -> tuple[float, Array, Array]:
        """Return the loss at predictions z, its gradient r, and the diagonal part h."""

    def intercept(self, z: Array, guess: float) -> float:
        """Return the best number to add to z."""
        return 0.0

    def coupling(self, r: Array, h: Array) -> Array:
        """Return c such that the Hessian is ``diag(h) - c c^T``."""
        return h / np.sqrt(h.sum() or 1.0) * self.has_intercept


class Squares(VectorLoss):
    """Half the squared error."""

    is_quadratic = True

    def derivatives(self, z: Array) -> tuple[float, Array, Array]:
        errors = z - self.y
        r = self.w * errors
        return 0.5 * float(r @ errors), r, self.w

    def intercept(self, z: Array, guess: float) -> float:
        return float(self.w @ (self.y - z) / self.w.sum()) if self.has_intercept else 0.0


class LogLoss(VectorLoss):
    """The logistic loss of labels -1 and 1."""

    def derivatives(self, z: Array) -> tuple[float, Array, Array]:
        margins = self.y * z
        wrong = expit(-margins)
        value = float(self.w @ np.logaddexp(0, -margins))
        return value, -self.w * self.y * wrong, self.w * wrong * (1 - wrong)

    def intercept(self, z: Array, guess: float) -> float:
        if not self.has_intercept:
            return 0.0
        yes, no = (max(float(self.w @ (self.y == sign) / self.w.sum()), 1e-30) for sign in (1, -1))
        low, high = np.log(yes / no) - np.array([z.max(), z.min()])
        b = float(np.clip(guess, low, high))
        for _ in range(100):  # Newton's method inside a bracket
            wrong = expit(-self.y * (z + b))
            slope, curvature = -(self.w * self.y) @ wrong, self.w @ (wrong * (1 - wrong))
            low, high = (b, high) if slope < 0 else (low, b)
            step = -slope / curvature if curvature > 1e-3 * abs(slope) else np.inf
            if not slope or abs(step) < 1e-8:
                return b + (step if slope else 0.0)
            b = b + step if low < b + step < high else (low + high) / 2
            if high - low <= 1e-15 * (1 + abs(b)):
                break
        return b


class LogMeanExp(VectorLoss):
    """The logarithm of AdaBoost's loss, for labels -1 and 1."""

    floor = -np.inf

    def derivatives(self, z: Array) -> tuple[float, Array, Array]:
        exponents = np.where(self.w > 0, -self.y * z, -np.inf)
        top = exponents.max()
        p = self.w * np.exp(np.maximum(exponents - top, -200))
        total = p.sum()
        p /= total
        return float(top + np.log(total / self.w.sum())), -self.y * p, p

    def coupling(self, r: Array, h: Array) -> Array:
        return r
