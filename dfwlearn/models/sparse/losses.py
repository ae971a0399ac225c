"""Losses of one vector of predictions, for the models whose features are spread over workers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit

from dfwlearn.kernels.losses.base import LEAST_SHARE, least_exponent
from dfwlearn.kernels.matrix import Array
from dfwlearn.solvers.newton import bracketed_newton

_LAST_STEP = 1e-8  # of Newton's method; the next would be its square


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
        yes, no = (max(self.w @ (self.y == sign) / self.w.sum(), LEAST_SHARE) for sign in (1, -1))
        low, high = math.log(yes / no) - z.max(), math.log(yes / no) - z.min()

        def derivatives(b: float) -> tuple[float, float]:
            wrong = expit(-self.y * (z + b))
            return -(self.w * self.y) @ wrong, self.w @ (wrong * (1 - wrong))

        start = float(np.clip(guess, low, high))
        return bracketed_newton(
            derivatives, start, (low, high), lambda _, step: abs(step) < _LAST_STEP
        )


class LogMeanExp(VectorLoss):
    """The logarithm of AdaBoost's loss, for labels -1 and 1."""

    floor = -np.inf

    def derivatives(self, z: Array) -> tuple[float, Array, Array]:
        exponents = np.where(self.w > 0, -self.y * z, -np.inf)
        top = exponents.max()
        p = self.w * np.exp(np.maximum(exponents - top, least_exponent(z.dtype)))
        total = p.sum()
        p /= total
        return float(top + np.log(total / self.w.sum())), -self.y * p, p

    def coupling(self, r: Array, h: Array) -> Array:
        return r
