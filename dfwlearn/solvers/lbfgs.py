"""Preconditioned L-BFGS inside a Euclidean ball."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.matrix import Array

_MEMORY_FLOATS = 2**25
_DEPTH = 64
_MAX_BACKTRACKS = 12


class _InverseHessian:
    """The compact form of Byrd, Nocedal and Schnabel (1994), on top of a preconditioner M."""

    def __init__(self, size: int, steps: int, dtype: DTypeLike) -> None:
        self.scale = 0.7
        depth = min(steps, int(np.clip(_MEMORY_FLOATS // max(2 * size, 1), 3, _DEPTH)))
        self.pairs = np.empty((2 * depth, size), dtype)  # s and M y, in a ring of slots
        self.sy, self.yMy = np.zeros((depth, depth)), np.zeros((depth, depth))
        self.learned = 0

    def learn(self, s: Array, y: Array, My: Array) -> None:
        curvature = float(s @ y)
        if not (curvature > 0 and float(y @ My) > 0):
            return
        slot, factor = self.learned % len(self.sy), 1 / math.sqrt(curvature)
        self.learned += 1
        count, y = min(self.learned, len(self.sy)), y * factor
        np.multiply(s, factor, out=self.pairs[2 * slot])
        np.multiply(My, factor, out=self.pairs[2 * slot + 1])
        products = self.pairs[: 2 * count] @ y.astype(self.pairs.dtype, copy=False)
        self.sy[slot] = 0  # only an older s meets a newer y
        self.sy[:count, slot] = products[::2]
        self.yMy[slot, :count] = self.yMy[:count, slot] = products[1::2]
        self.scale = 1 / self.yMy[slot, slot]

    def __call__(self, vectors: Array, preconditioned: Array) -> Array:
        """Apply the inverse Hessian to each row, given M times it."""
        result = self.scale * preconditioned
        if count := min(self.learned, len(self.sy)):
            pairs, inverse = self.pairs[: 2 * count], np.linalg.inv(self.sy[:count, :count])
            # BLAS is faster on each vector alone than on so thin a block.
            weights = np.array([pairs @ v.astype(pairs.dtype, copy=False) for v in vectors], float)
            p = weights[:, ::2] @ inverse.T
            middle = p + self.scale * (p @ self.yMy[:count, :count] - weights[:, 1::2])
            weights[:, ::2], weights[:, 1::2] = middle @ inverse, -self.scale * p
            for row, mix in zip(result, weights.astype(pairs.dtype), strict=True):
                row += mix @ pairs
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

    def normal(self, z: Array) -> Array:
        """Return the gradient of N."""
        normal = z.copy()
        normal[self.size :] = 0
        return normal

    def pull_back(self, z: Array, along: Array | None) -> Array | None:
        """Return `z` moved along `along` into the ball, or None if that line misses it."""
        excess = self.measure(z) - self.radius
        if along is None or excess <= 0:
            return z
        slope = float(z[: self.size] @ along[: self.size])
        discriminant = slope**2 - 4 * self.measure(along) * excess
        if slope <= 0 or discriminant < 0:
            return None
        return z - 2 * excess / (slope + math.sqrt(discriminant)) * along


def minimise(
    evaluate: Callable[[Array], tuple[float, Array]],
    z: Array,
    start: tuple[float, Array],
    precondition: Callable[[Array], Array],
    ridge: FactorNormConstraint,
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
    pulled back along the direction that costs least under the model, not toward the origin. It
    stops early when the predicted decrease has shrunk by `reduction`. Changes of the value below
    `noise` mean nothing; such steps are judged by their gradients instead. `dtype` is the
    precision of the remembered steps. ``is_done(z, value, gradient)`` can end the run sooner.
    """
    value, gradient = start
    inverse = _InverseHessian(len(z), steps, dtype)
    multiplier, first, bounded = ridge.multiplier, None, ridge.radius < math.inf
    multiplier = multiplier if bounded else ridge.least
    last: tuple[Array, Array, Array] | None = None  # s, y, and M times the residual before them
    for _ in range(steps):
        normal, size = ridge.normal(z), ridge.measure(z)
        vectors = np.array([gradient + multiplier * normal, *[normal] * bounded])
        preconditioned = np.array([precondition(vector) for vector in vectors])
        if last is not None:
            inverse.learn(last[0], last[1], preconditioned[0] - last[2])
        solved = inverse(vectors, preconditioned)
        direction, escape = -solved[0], solved[1] if bounded else None
        if escape is not None and (reach := float(normal @ escape)) > 0:
            change = (float(normal @ direction) - (ridge.radius - size)) / reach
            change = max(change, ridge.least - multiplier)
            multiplier += change
            direction -= change * escape
            preconditioned[0] += change * preconditioned[1]
        residual = gradient + multiplier * normal
        predicted = -float(residual @ direction)
        predicted += (
            (multiplier - ridge.least) * max(ridge.radius - size, 0) if escape is not None else 0
        )
        first = predicted if first is None else first
        if not predicted > reduction * first:
            break

        length, backtracks = 1.0, 0
        while True:
            trial = ridge.pull_back(z + length * direction, escape)
            if trial is None and length > 1e-12:
                length /= 2
                continue
            if trial is None or backtracks == _MAX_BACKTRACKS:
                return z
            new_value, new_gradient = evaluate(trial)
            moved = trial - z
            y = new_gradient - gradient + multiplier * ridge.normal(moved)
            growth = ridge.measure(trial) - size
            rise = new_value - value + ridge.least * growth
            if abs(rise) <= noise:  # the trapezoid rule on the Lagrangian
                rise = float(moved @ residual) + 0.5 * float(moved @ y)
                if (multiplier - ridge.least) * abs(growth) > noise:
                    rise -= (multiplier - ridge.least) * growth
            if rise < 0:
                break
            fitted = length * predicted / (2 * (rise + length * predicted))
            length *= min(max(fitted, 0.1), 0.5) if math.isfinite(rise) else 0.1
            backtracks += 1
        last = moved, y, preconditioned[0]
        z, value, gradient = trial, new_value, new_gradient
        if is_done is not None and is_done(z, value, gradient):
            break
    return z
