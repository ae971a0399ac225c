"""Preconditioned L-BFGS inside a Euclidean ball, with a memory that outlives its preconditioner."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.matrix import Array
from dfwlearn.solvers.sweeps import combine, dots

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
        curvature = float(dots(step, change)[0])
        if not 0 < curvature < math.inf:
            return 0.0
        slot = self._learned % len(self._steps)
        self._learned += 1
        count, unit = len(self), curvature**-0.5
        combine(self._steps[slot], [(unit, step)])
        products = combine(self._changes[slot], [(unit, change)], [self._steps[:count]])
        self._products[slot] = 0
        self._products[:count, slot] = products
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
        first = inverse @ dots(gradient, steps)
        reduced = np.empty_like(gradient)
        combine(reduced, [(1.0, gradient), (-first, changes)])
        result = np.ascontiguousarray(precondition(reduced))
        second = (first - self.scale * dots(result, changes)) @ inverse
        combine(result, [(-self.scale, result), (-second, steps)])
        return result


@dataclass(frozen=True)
class Ball:
    """Adds ``penalty * N`` and requires ``N <= radius``, for ``N = |z[:size]|^2 / 2``."""

    size: int = 0
    penalty: float = 0.0
    radius: float = math.inf

    def normal(self, z: Array) -> Array:
        """Return the gradient of N, less the zeros at its end."""
        return z[: self.size]


class _Slope(NamedTuple):
    """The Lagrangian at a point."""

    multiplier: float
    gradient: Array
    room: float
    """How much N may grow."""
    reach: float
    """The slope of N along the escape."""
    along_escape: float
    """The slope of the Lagrangian along it."""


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
        self._escape_curvature = 0.0  # of N
        self.predicted = math.inf
        """The decrease that the model predicted for the last step."""

    @property
    def penalty(self) -> float:
        """The weight of the norm in what is lowered."""
        return self._ball.penalty

    def _lagrangian(self, at: Position) -> _Slope:
        ball, escape = self._ball, self._escape
        normal, gradient = ball.normal(at.z), np.empty_like(at.gradient)
        if escape is None:
            combine(gradient, [(1.0, at.gradient), (ball.penalty, normal)])
            return _Slope(ball.penalty, gradient, math.inf, 0.0, 0.0)
        square, reach = dots(at.z, normal, ball.normal(escape))
        room, multiplier = ball.radius - square / 2, ball.penalty
        if reach > 0:
            multiplier = max(-(dots(escape, at.gradient)[0] + room) / reach, multiplier)
        along_escape = combine(gradient, [(1.0, at.gradient), (multiplier, normal)], [escape])[0]
        return _Slope(float(multiplier), gradient, room, reach, along_escape)

    def _direction(self, z: Array, slope: _Slope) -> list[tuple[float, Array]]:
        """Return the terms of the next step, and set the decrease that is `predicted`."""
        ball, escape = self._ball, self._escape
        direction = self._memory.descent(slope.gradient, self._precondition)
        if escape is None or not slope.multiplier > ball.penalty:
            self.predicted = -float(dots(direction, slope.gradient)[0])
            return [(1.0, direction)]
        change, growth = dots(direction, slope.gradient, ball.normal(z))
        share = (slope.room - growth) / slope.reach
        by_room = (slope.multiplier - ball.penalty) * max(slope.room, 0)
        self.predicted = float(by_room - change - share * slope.along_escape)
        return [(1.0, direction), (share, escape)]

    def _within_ball(self, terms: list[tuple[float, Array]]) -> Array | None:
        """Return their sum, moved along the escape into the ball; None if that line misses it."""
        ball, escape, z = self._ball, self._escape, np.empty_like(terms[0][1])
        if escape is None:
            combine(z, terms)
            return z
        square, slope = combine(z, terms, [ball.normal(z), ball.normal(escape)])
        if (excess := square / 2 - ball.radius) <= 0:
            return z
        discriminant = slope**2 - 2 * self._escape_curvature * excess
        if not (slope > 0 and discriminant >= 0):
            return None
        combine(z, [(1.0, z), (-2 * excess / (slope + math.sqrt(discriminant)), escape)])
        return z

    def _rise(self, at: Position, new: Position, multiplier: float) -> tuple[float, Array]:
        """Return the change of the penalised value, and the move."""
        ball, moved = self._ball, np.empty_like(at.z)
        normals = [ball.normal(at.z), ball.normal(moved)]
        outward, square = combine(moved, [(1.0, new.z), (-1.0, at.z)], normals)
        growth = float(outward + square / 2)
        rise = new.value - at.value + ball.penalty * growth
        if not abs(rise) <= self._noise:
            return rise, moved
        # The trapezoid rule on the Lagrangian, whose gradient is small.
        terms = [(1.0, end.gradient) for end in (at, new)]
        terms += [(multiplier, ball.normal(end.z)) for end in (at, new)]
        slopes = float(combine(np.empty_like(moved), terms, [moved])[0])
        bought = (multiplier - ball.penalty) * growth
        return slopes / 2 - bought * (abs(bought) > self._noise), moved

    def _search(self, at: Position, slope: _Slope) -> tuple[Position, Array, float] | None:
        """Backtrack to a lower point; return it, the move, and its share of the full step."""
        direction, length = self._direction(at.z, slope), 1.0
        for _ in range(MAX_TRIALS if self.predicted > _ROUNDED_GRADIENT * self._noise else 0):
            rise, step = math.inf, [(length * share, vector) for share, vector in direction]
            if (z := self._within_ball([*step, (1.0, at.z)])) is not None:
                new = self._evaluate(z)
                rise, moved = self._rise(at, new, slope.multiplier)
                if rise < 0:
                    return new, moved, length
            length *= backtrack(-length * self.predicted, rise)
        return None

    def _find_escape(self, z: Array) -> None:
        normal = np.empty_like(z)
        combine(normal, [(1.0, self._ball.normal(z))])
        self._escape = self._precondition(normal)
        self._escape_curvature = float(dots(self._escape, self._ball.normal(self._escape))[0])

    def steps(self, at: Position) -> Iterator[Position]:
        """Yield ever lower points, until none can be found."""
        memory = self._memory
        if self._ball.radius < math.inf and self._escape is None:
            self._find_escape(at.z)
        slope = self._lagrangian(at)
        while (found := self._search(at, slope)) or len(memory):
            if found is None:
                memory.clear()
                continue
            (at, moved, length), change = found, slope.gradient
            before, slope = float(dots(moved, change)[0]), self._lagrangian(at)
            combine(change, [(1.0, slope.gradient), (-1.0, change)])
            curvature = memory.learn(moved, change)
            # The usual scale, s^T y / y^T M y, would cost another product with M. So it moves
            # halfway to where the full step would have ended at the minimum along its line.
            if curvature > 0 and before < 0:
                memory.scale *= math.sqrt(np.clip(-length * before / curvature, 1 / 4, 4))
            yield at
