"""Preconditioned L-BFGS inside a Euclidean ball, with a memory that outlives its preconditioner."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.cores import SWEPT, by_rows, dots, plus
from dfwlearn.kernels.matrix import Array

MAX_TRIALS = 12  # of one step: each costs an evaluation, and it has shrunk 4,000-fold by then
_MEMORY_FLOATS = 2**21  # of the remembered steps: reading more costs as much as the steps it saves
_DEPTHS = 5, 40  # steps remembered: fewer is no quasi-Newton method, and more gains nothing
_CARRIED = 3  # pairs; the older ones describe a curvature that a fresh preconditioner knows better
_ROUNDED_GRADIENT = 1e-17  # of the noise in the value: a smaller decrease is that of rounding
_FIRST_SCALE = 0.5  # the preconditioner ignores the coupling of its blocks, so it overshoots

Preconditioner = Callable[[Array], Array]


def memory_depth(size: int) -> int:
    """Return how many vectors of this size are worth remembering."""
    return int(np.clip(_MEMORY_FLOATS // max(size, 1), *_DEPTHS))


def backtrack(slope: float, rise: float) -> float:
    """Return the share of a step to try after it rose: a parabola's minimiser, from 0.1 to 0.5."""
    return max(-slope / (2 * (rise - slope)), 0.1) if math.isfinite(rise) else 0.1


class Position(NamedTuple):
    """A point with the value and the gradient there."""

    z: Array
    value: float
    gradient: Array


class CurvaturePairs(NamedTuple):
    """Steps with their changes of the gradient, the oldest first, and a scale to start with."""

    pairs: list[tuple[Array, Array]]
    scale: float


class Memory:
    """The last steps s and changes y of the gradient, scaled so that ``s^T y = 1``."""

    def __init__(self, size: int, dtype: DTypeLike) -> None:
        depth = memory_depth(size)
        self._steps, self._changes = np.empty((2, depth, size), dtype)  # rings of slots
        self._products = np.zeros((depth, depth))  # of each s with the y that are no older
        self._learned = 0
        self.scale = _FIRST_SCALE
        """What the preconditioner is multiplied by."""

    def __len__(self) -> int:
        return min(self._learned, len(self._steps))

    def clear(self) -> None:
        """Forget everything."""
        self._learned, self.scale = 0, _FIRST_SCALE

    def learn(self, step: Array, change: Array) -> float:
        """Return a pair's curvature; if that is positive, remember it in place of the oldest."""
        curvature = float(dots(step, change))
        if not 0 < curvature < math.inf:
            return 0.0
        slot = self._learned % len(self._steps)
        self._learned += 1

        def store(part: slice) -> None:
            np.multiply(step[part], curvature**-0.5, out=self._steps[slot, part])
            np.multiply(change[part], curvature**-0.5, out=self._changes[slot, part])

        by_rows(store, len(step), 4 * SWEPT * len(step))
        self._products[slot] = 0
        self._products[: len(self), slot] = dots(self._steps[: len(self)], self._changes[slot])
        return curvature

    def latest(self) -> CurvaturePairs:
        """Return what is worth carrying over to another preconditioner."""
        ages = range(min(len(self), _CARRIED), 0, -1)
        slots = [(self._learned - age) % len(self._steps) for age in ages]
        pairs = list(zip(self._steps[slots], self._changes[slots], strict=True))
        return CurvaturePairs(pairs, math.sqrt(self.scale * max(self.scale, _FIRST_SCALE)))

    def descent(self, gradient: Array, precondition: Preconditioner) -> Array:
        """Return minus the inverse Hessian times the gradient.

        This is the two-loop recursion, with each loop as a triangular solve.
        """
        count = len(self)
        if not count:
            return -self.scale * precondition(gradient)
        steps, changes = self._steps[:count], self._changes[:count]
        inverse = np.linalg.inv(self._products[:count, :count])
        first = inverse @ dots(steps, gradient)
        result = precondition(plus(gradient, -first, changes))
        result *= -self.scale
        second = (first + dots(changes, result)) @ inverse
        return plus(result, -second, steps, out=result)


@dataclass(frozen=True)
class Ball:
    """Adds ``penalty * N`` and requires ``N <= radius``, for ``N = |z[:size]|^2 / 2``."""

    size: int = 0
    penalty: float = 0.0
    radius: float = math.inf

    def inner(self, first: Array, second: Array) -> float:
        """Return the product of the entries that count toward N."""
        return float(dots(first[: self.size], second[: self.size]))

    def room(self, z: Array) -> float:
        """Return how much N may grow."""
        return self.radius - 0.5 * self.inner(z, z)

    def normal(self, z: Array) -> Array:
        """Return the gradient of N."""
        normal = z.copy()
        normal[self.size :] = 0
        return normal

    def with_normal(self, vector: Array, z: Array, factor: float) -> Array:
        """Return a vector plus a multiple of the gradient of N."""
        result = plus(vector, factor, z)
        result[self.size :] = vector[self.size :]
        return result

    def pull_back(self, z: Array, escape: Array | None) -> Array | None:
        """Return `z` moved along `escape` into the ball, or None if that line misses it."""
        if escape is None or (excess := -self.room(z)) <= 0:
            return z
        slope = self.inner(z, escape)
        discriminant = slope**2 - 2 * self.inner(escape, escape) * excess
        if not (slope > 0 and discriminant >= 0):
            return None
        return plus(z, -2 * excess / (slope + math.sqrt(discriminant)), escape)


class Descent:
    """Steps from a feasible point, for one preconditioner M.

    A point is moved onto the sphere along `escape`, which is M times the normal: the direction
    that costs least. What is left is a problem without a constraint. Its gradient is that of the
    Lagrangian, at the multiplier for which a step by M would use up the room.

    Changes of the value below `noise` mean nothing; such steps are judged by their gradients.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], Position],
        precondition: Preconditioner,
        memory: Memory,
        ball: Ball,
        noise: float,
    ) -> None:
        self._evaluate, self._precondition, self._memory = evaluate, precondition, memory
        self._ball, self._noise = ball, noise
        self._escape: Array | None = None
        self.predicted = math.inf
        """The decrease that the model predicted for the last step."""

    @property
    def penalty(self) -> float:
        """The weight of the norm in what is lowered."""
        return self._ball.penalty

    def _lagrangian(self, at: Position) -> tuple[float, Array]:
        """Return the multiplier, and the gradient of the Lagrangian."""
        ball, escape, multiplier = self._ball, self._escape, self._ball.penalty
        if escape is not None and (reach := ball.inner(at.z, escape)) > 0:
            multiplier = max(
                -(float(dots(escape, at.gradient)) + ball.room(at.z)) / reach, multiplier
            )
        return multiplier, ball.with_normal(at.gradient, at.z, multiplier)

    def _direction(self, z: Array, multiplier: float, residual: Array) -> Array:
        ball, escape = self._ball, self._escape
        direction = self._memory.descent(residual, self._precondition)
        self.predicted = 0.0
        if escape is not None and multiplier > ball.penalty:
            room = ball.room(z)
            share = (room - ball.inner(z, direction)) / ball.inner(z, escape)
            plus(direction, share, escape, out=direction)
            self.predicted = (multiplier - ball.penalty) * max(room, 0)
        self.predicted -= float(dots(residual, direction))
        return direction

    def _rise(self, at: Position, new: Position, moved: Array, multiplier: float) -> float:
        """Return the change of the penalised value."""
        ball = self._ball
        growth = ball.inner(moved, at.z) + 0.5 * ball.inner(moved, moved)
        rise = new.value - at.value + ball.penalty * growth
        if not abs(rise) <= self._noise:
            return rise
        # The trapezoid rule on the Lagrangian, whose gradient is small.
        ends = ball.with_normal(at.gradient + new.gradient, at.z + new.z, multiplier)
        bought = (multiplier - ball.penalty) * growth
        return 0.5 * float(moved @ ends) - bought * (abs(bought) > self._noise)

    def _search(
        self, at: Position, multiplier: float, residual: Array
    ) -> tuple[Position, Array, float] | None:
        """Backtrack to a lower point; return it, the move, and its share of the full step."""
        direction, length = self._direction(at.z, multiplier, residual), 1.0
        for _ in range(MAX_TRIALS if self.predicted > _ROUNDED_GRADIENT * self._noise else 0):
            rise = math.inf
            if (z := self._ball.pull_back(plus(at.z, 1, direction), self._escape)) is not None:
                new, moved = self._evaluate(z), plus(z, -1, at.z)
                if (rise := self._rise(at, new, moved, multiplier)) < 0:
                    return new, moved, length
            share = backtrack(-length * self.predicted, rise)
            direction *= share
            length *= share
        return None

    def steps(self, at: Position) -> Iterator[Position]:
        """Yield ever lower points, until none can be found."""
        memory = self._memory
        if self._ball.radius < math.inf and self._escape is None:
            self._escape = self._precondition(self._ball.normal(at.z))
        multiplier, residual = self._lagrangian(at)
        while (found := self._search(at, multiplier, residual)) or len(memory):
            if found is None:
                memory.clear()
                continue
            (at, moved, length), before = found, residual
            multiplier, residual = self._lagrangian(at)
            curvature = memory.learn(moved, plus(residual, -1, before))
            # The usual scale, s^T y / y^T M y, would cost another product with M. So it moves
            # halfway to where the full step would have ended at the minimum along its line.
            if curvature > 0 and (slope := float(dots(moved, before))) < 0:
                memory.scale *= math.sqrt(np.clip(-length * slope / curvature, 1 / 4, 4))
            yield at
