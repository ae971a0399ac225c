"""Preconditioned L-BFGS inside a Euclidean ball."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.matrix import Array

_MEMORY_FLOATS = 2**25  # 270 MB for the remembered steps, in double precision
_DEPTHS = 3, 64  # steps remembered: fewer is no quasi-Newton method, and more gains nothing
_FIRST_SCALE = 0.7  # the preconditioner ignores the coupling of its blocks, so it overshoots
_MAX_BACKTRACKS = 12  # each costs an evaluation, and the step has shrunk 4,000-fold by then
_SHORTEST = 1e-12  # a step that must be shorter to reach the ball is no step
_ROUNDED_GRADIENT = 1e-17  # of the noise in the value: a smaller decrease is that of rounding
_LONG = 2**15  # entries, from which the arithmetic on a vector costs more than its calls
_SINGLE_RANGE = 1e10  # of N, so that the products of such vectors fit in single precision
_STALE = 0.05  # of its length, by which the normal may move before it is preconditioned again
_BACKTRACK = 0.1, 0.5  # the usual safeguards on the parabola's minimiser


class _InverseHessian:
    """The compact form of Byrd, Nocedal and Schnabel (1994), on top of a preconditioner M."""

    def __init__(self, size: int, steps: int, dtype: DTypeLike) -> None:
        self.scale = _FIRST_SCALE
        depth = min(steps, int(np.clip(_MEMORY_FLOATS // max(2 * size, 1), *_DEPTHS)))
        self.pairs = np.empty((2 * depth, size), dtype)  # s and M y, in a ring of slots
        self.sy, self.yMy = np.zeros((depth, depth)), np.zeros((depth, depth))
        self.learned = 0

    def learn(self, s: Array, y: Array, My: Array) -> None:
        curvature = float(s @ y)
        if not (curvature > 0 and float(y @ My) > 0):
            return
        slot = self.learned % len(self.sy)
        factor = 1 / math.sqrt(curvature)
        self.learned += 1
        count = min(self.learned, len(self.sy))
        y = y * factor
        np.multiply(s, factor, out=self.pairs[2 * slot])
        np.multiply(My, factor, out=self.pairs[2 * slot + 1])
        products = self.pairs[: 2 * count] @ y.astype(self.pairs.dtype, copy=False)
        self.sy[slot] = 0  # only an older s meets a newer y
        self.sy[:count, slot] = products[::2]
        self.yMy[slot, :count] = self.yMy[:count, slot] = products[1::2]
        self.scale = 1 / self.yMy[slot, slot]
        self._inverse_sy = np.linalg.inv(self.sy[:count, :count])

    def __call__(self, vector: Array, preconditioned: Array) -> Array:
        """Apply the inverse Hessian to a vector, given M times it."""
        result = float(self.scale) * preconditioned
        if count := min(self.learned, len(self.sy)):
            pairs = self.pairs[: 2 * count]
            weights = (pairs @ vector.astype(pairs.dtype, copy=False)).astype(float)
            p = self._inverse_sy @ weights[::2]
            middle = p + self.scale * (p @ self.yMy[:count, :count] - weights[1::2])
            weights[::2] = middle @ self._inverse_sy
            weights[1::2] = -self.scale * p
            result += weights.astype(pairs.dtype) @ pairs
        return result


@dataclass(frozen=True)
class FactorNormConstraint:
    """Adds ``least * N`` and requires ``N <= radius``, for ``N = |z[:size]|^2 / 2``."""

    size: int = 0
    least: float = 0.0
    radius: float = math.inf
    multiplier: float = 0.0
    """A first guess of the total coefficient of N in the Lagrangian."""

    def measure(self, z: Array) -> float:
        """Return N."""
        return 0.5 * float(z[: self.size] @ z[: self.size])

    def normal(self, z: Array, dtype: DTypeLike) -> Array:
        """Return the gradient of N."""
        normal = z.astype(dtype)
        normal[self.size :] = 0
        return normal

    def pull_back(self, z: Array, along: Array | None) -> Array | None:
        """Return `z` moved along `along` into the ball, or None if that line misses it."""
        excess = self.measure(z) - self.radius
        if along is None or excess <= 0:
            return z
        along = along.astype(float, copy=False)
        slope = float(z[: self.size] @ along[: self.size])
        discriminant = slope**2 - 4 * self.measure(along) * excess
        if slope <= 0 or discriminant < 0:
            return None
        return z - 2 * excess / (slope + math.sqrt(discriminant)) * along

    def lagrangian(self, gradient: Array, z: Array, multiplier: float, dtype: DTypeLike) -> Array:
        """Return `gradient` plus `multiplier` times the gradient of N, rounded after the sum."""
        total = z * multiplier
        total[self.size :] = 0
        total += gradient
        return total.astype(dtype, copy=False)


class _Point(NamedTuple):
    z: Array
    value: float
    gradient: Array


class _Step(NamedTuple):
    """The solution of the quasi-Newton model under the linearised constraint."""

    direction: Array
    escape: Array | None
    """The direction along which a point is pulled back into the ball, if there is one."""
    multiplier: float
    residual: Array
    """The gradient of the Lagrangian."""
    predicted: float
    """The decrease that the model predicts."""


def _search(
    evaluate: Callable[[Array], tuple[float, Array]],
    at: _Point,
    step: _Step,
    ball: FactorNormConstraint,
    noise: float,
) -> tuple[_Point, Array, Array] | None:
    """Backtrack to a lower point; return it, the move, and the Lagrangian's gradient there."""
    length, backtracks = 1.0, 0
    size = ball.measure(at.z)
    price = step.multiplier - ball.least
    while backtracks < _MAX_BACKTRACKS:
        trial = ball.pull_back(at.z + length * step.direction, step.escape)
        if trial is None:
            if length <= _SHORTEST:
                return None
            length /= 2
            continue
        new = _Point(trial, *evaluate(trial))
        moved = (trial - at.z).astype(step.residual.dtype, copy=False)
        residual = ball.lagrangian(new.gradient, trial, step.multiplier, moved.dtype)
        growth = ball.measure(trial) - size
        rise = new.value - at.value + ball.least * growth
        if abs(rise) <= noise:  # the trapezoid rule on the Lagrangian
            rise = 0.5 * float(moved @ (step.residual + residual))
            if price * abs(growth) > noise:
                rise -= price * growth
        if rise < 0:
            return new, moved, residual
        parabola = length * step.predicted / (2 * (rise + length * step.predicted))
        least, most = _BACKTRACK
        length *= min(max(parabola, least), most) if math.isfinite(rise) else least
        backtracks += 1
    return None


def minimise(
    evaluate: Callable[[Array], tuple[float, Array]],
    z: Array,
    start: tuple[float, Array],
    precondition: Callable[[Array], Array],
    ball: FactorNormConstraint,
    *,
    steps: int,
    reduction: float,
    noise: float,
    dtype: DTypeLike = np.float64,
    is_done: Callable[[Array, float, Array], bool] | None = None,
) -> Array:
    """Take up to `steps` steps from a feasible `z`, whose value and gradient are `start`.

    Each step solves the quasi-Newton model under the linearised constraint, which also updates
    the multiplier, so one code serves the boundary and the interior. A point that ends outside is
    pulled back along the direction that costs least under the model, not toward the origin.

    It stops early when the predicted decrease has shrunk by `reduction`, or when
    ``is_done(z, value, gradient)``. Changes of the value below `noise` mean nothing; such steps
    are judged by their gradients instead. `dtype` is the precision of the remembered steps.
    """
    at = _Point(z, *start)
    inverse = _InverseHessian(len(z), steps, dtype)
    is_bounded = ball.radius < math.inf
    multiplier = float(ball.multiplier if is_bounded else ball.least)
    first_predicted = None
    last: tuple[Array, Array, Array] | None = None  # s, y, and M times the residual before them
    size = ball.measure(z)
    working = dtype if len(z) > _LONG and 1 / _SINGLE_RANGE < size < _SINGLE_RANGE else np.float64
    residual = ball.lagrangian(at.gradient, z, multiplier, working)
    drift = math.inf  # how far z has moved since the normal was preconditioned
    for _ in range(steps):
        size = ball.measure(at.z)
        room = ball.radius - size
        M_residual = precondition(residual)
        if last is not None:
            inverse.learn(last[0], last[1], M_residual - last[2])
        direction = inverse(residual, M_residual)
        np.negative(direction, out=direction)
        escape = None
        if is_bounded:
            normal = ball.normal(at.z, working)
            if len(z) <= _LONG or drift > _STALE * math.sqrt(2 * size):
                M_normal, drift = precondition(normal), 0.0
            escape = inverse(normal, M_normal)
            if (reach := float(normal @ escape)) > 0:
                change = max((float(normal @ direction) - room) / reach, ball.least - multiplier)
                multiplier += change
                direction -= change * escape
                M_residual += change * M_normal
                residual = residual + change * normal
        predicted = -float(residual @ direction)
        if is_bounded:
            predicted += (multiplier - ball.least) * max(room, 0)
        first_predicted = predicted if first_predicted is None else first_predicted
        if not predicted > max(reduction * first_predicted, _ROUNDED_GRADIENT * noise):
            break

        step = _Step(direction, escape, multiplier, residual, predicted)
        found = _search(evaluate, at, step, ball, noise)
        if found is None:
            break
        at, moved, residual = found
        last = moved, residual - step.residual, M_residual
        drift += float(np.linalg.norm(moved))
        if is_done is not None and is_done(*at):
            break
    return at.z
