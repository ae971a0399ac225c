"""A small convex quadratic over the l1 ball, the group ball, or the cone of the simplex.

Accelerated projected gradient finds the face on which the minimiser lies, and Newton's method on
that face overcomes the conditioning.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.projection import shrink_to_ball

_PIVOTS = 8  # smaller faces tried in one round; each costs a factorisation
_FACE_RIDGE = 1e-11  # of the diagonal, so that duplicate atoms leave the system solvable
_LEAST_SCALE = 1e-12  # of the largest, for an atom without curvature
_SINGLE_SIZE = 256  # from this size on, the gradient steps gain by single precision
_POWER_STEPS, _SAFETY = 12, 1.15  # so many steps come within this factor of the top eigenvalue
_GRADIENT_STEPS = 10  # and one for every so many atoms, which costs about a factorisation
_NOISE = 1e-14  # of the terms of a gain
_ALIKE = 0.1  # of the largest curvature in a group; above it, a projection loses little
_RIDGE = 1e-13  # of the diagonal, which covers the rounding in the Hessian
_SECULAR_STEPS, _SECULAR_TOLERANCE = 50, 1e-13  # Newton's method reaches rounding far sooner


@dataclass(frozen=True)
class Ball:
    """``sum_g costs_g |x_g| <= radius``. An infinite radius stands for ``x >= 0`` instead."""

    radius: float
    groups: Array
    """The group of each entry, counted from 0."""
    costs: Array

    @property
    def is_cone(self) -> bool:
        """Whether the domain is ``x >= 0``."""
        return self.radius == math.inf

    def norms(self, x: Array) -> Array:
        """Return the length of each group."""
        single = len(self.costs) == len(x)
        return np.abs(x) if single else np.sqrt(np.bincount(self.groups, x * x))

    def project(self, x: Array) -> Array:
        """Return the nearest point of the domain."""
        if self.is_cone:
            return np.maximum(x, 0)
        norms = self.norms(x)
        costs = self.costs
        if costs @ norms <= self.radius:
            return x
        left = shrink_to_ball(norms, self.radius, costs, rates=costs)[0]
        left *= self.radius / (costs @ left)
        return x * (left / np.where(norms > 0, norms, 1.0))[self.groups]

    def gap(self, x: Array, g: Array) -> float:
        """Return the duality gap; on the cone, the squared length of the projected gradient."""
        if self.is_cone:
            return float(((x - self.project(x - g)) ** 2).sum())
        return float(g @ x + self.radius * (self.norms(g) / self.costs).max())


def _accelerate(H: Array, g: Array, x: Array, ball: Ball, step: float, count: int) -> Array:
    start = x
    ahead = x
    momentum = 1.0
    for _ in range(count):
        new = ball.project(ahead - step * (g + H @ (ahead - start).astype(H.dtype)))
        if (ahead - new) @ (new - x) > 0:  # restart
            momentum = 1.0
        following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = new + (momentum - 1) / following * (new - x)
        x, momentum = new, following
    return x


def _with_shares(H: Array, linear: Array, norms: Array, ball: Ball) -> Array:
    """Minimise ``x H x / 2 - linear x`` over the ellipsoid that touches the ball at these norms.

    By Cauchy-Schwarz, ``sum_g costs_g |x_g|^2 / norms_g <= radius`` lies within the ball if the
    norms add up to the radius. Unlike a projection, this does not depend on the scales of the
    columns within a group. The multiplier is found as in More and Sorensen (1983).
    """
    x = np.zeros(len(linear))
    free = norms[ball.groups] > 0
    norms = norms * (ball.radius / (ball.costs @ norms))
    root = np.sqrt(norms / ball.costs)[ball.groups][free]
    A = H[free][:, free] * root * root[:, None]
    c = linear[free] * root
    A.flat[:: len(A) + 1] *= 1 + _RIDGE
    bound = math.sqrt(ball.radius)
    high = float(np.linalg.norm(c)) / bound
    multiplier = _RIDGE * min(high, np.diag(A)[np.diag(A) > 0].min(initial=high))
    best = 0 * c
    for _ in range(_SECULAR_STEPS * (high > 0)):
        try:
            factor = cho_factor(A + multiplier * np.eye(len(A)), check_finite=False)
        except LinAlgError:
            multiplier = math.sqrt(multiplier * high)
            continue
        best = cho_solve(factor, c, check_finite=False)
        length = float(np.linalg.norm(best))
        if length <= bound * (1 + _SECULAR_TOLERANCE):
            break  # from the left, Newton's method never passes the root
        slope = best @ cho_solve(factor, best, check_finite=False)
        multiplier += length**2 / slope * (length - bound) / bound
    x[free] = root * best
    return x * min(1.0, ball.radius / (ball.costs @ ball.norms(x) or 1.0))


def _on_face(H: Array, g: Array, x: Array, ball: Ball) -> list[Array]:
    """Return Newton's point on the face of x and on smaller ones, and the last that is on it."""
    norms = ball.norms(x)
    groups = ball.groups
    free = norms[groups] > 0
    unit = x / np.where(free, norms[groups], 1.0)
    normal = unit * ball.costs[groups]
    bent = H
    found: list[Array] = []
    if len(norms) < len(x) and x.any():  # a group's norm is curved
        bend = max(-(g @ x), 0) / (ball.costs @ norms) * ball.costs / np.where(norms, norms, 1.0)
        across = np.eye(len(x)) - np.outer(unit, unit) * (groups[:, None] == groups)
        bent = H + bend[groups, None] * across
    for _ in range(_PIVOTS * bool(free.any())):
        system = bent[free][:, free]
        system.flat[:: len(system) + 1] *= 1 + _FACE_RIDGE
        system.flat[:: len(system) + 1] += _LEAST_SCALE**2
        try:
            factor = cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
        except LinAlgError:
            break
        sides = np.column_stack([(H @ (x * ~free) - g)[free], normal[free]])
        move, escape = cho_solve(factor, sides, check_finite=False).T
        excess = normal[free] @ (x[free] + move) - ball.radius
        new = np.zeros_like(x)
        new[free] = x[free] + move - max(excess, 0) / (normal[free] @ escape) * escape
        along = np.bincount(groups, unit * new)
        crossed = along < 0
        if not found and crossed.any():
            reach = (norms[crossed] / (norms - along)[crossed]).min()
            found.append(x + reach * (new - x))
        free &= ~crossed[groups]
        found[1:] = [new * free]
        if not crossed.any() or not free.any():
            break
    if len(norms) == len(x) or np.diag(H).min() > _ALIKE:
        return [ball.project(point) for point in found]
    shares = [np.maximum(np.bincount(groups, unit * point), 0) for point in found]
    shares = [norms, *shares, *((norms + share) / 2 for share in shares[-1:])]
    return [_with_shares(H, H @ x - g, share, ball) for share in shares if share.any()]


def minimise(H: Array, g: Array, x: Array, ball: Ball, target: float, rounds: int) -> Array:
    """Lower a quadratic with gradient `g` at the feasible `x`, until `Ball.gap` meets `target`."""
    scales = np.zeros(len(ball.costs))
    np.maximum.at(scales, ball.groups, np.sqrt(np.maximum(np.diag(H), 0)))
    scales = np.maximum(scales, _LEAST_SCALE * scales.max() or 1.0)
    ball = Ball(ball.radius, ball.groups, ball.costs / scales)
    scale = scales[ball.groups]
    H = H / scale / scale[:, None]
    g = g / scale
    x = x * scale
    singles: Array = H.astype(np.float32 if len(x) > _SINGLE_SIZE else np.float64, copy=False)
    v = np.random.default_rng(0).standard_normal(len(x)).astype(singles.dtype)
    for _ in range(_POWER_STEPS):
        v = singles @ (v / (np.linalg.norm(v) or 1.0))
    step = 1 / max(_SAFETY * float(np.linalg.norm(v)), 1.0)

    def move(*points: Array) -> bool:
        """Go to the best of the points, if it is better; the gap judges a gain lost in rounding."""
        nonlocal x, g
        if not points:
            return False
        slopes = [g + H @ (point - x) for point in points]
        gains = [-0.5 * float((g + s) @ (p - x)) for s, p in zip(slopes, points, strict=True)]
        best = int(np.argmax(gains))
        noise = _NOISE * float(np.abs(g) @ np.abs(x))
        closer = gains[best] >= -noise and ball.gap(points[best], slopes[best]) < ball.gap(x, g)
        if better := gains[best] > noise or closer:
            x, g = points[best], slopes[best]
        return better

    count = 1 if ball.is_cone else _GRADIENT_STEPS + len(x) // _GRADIENT_STEPS
    for _ in range(rounds):
        moved = move(_accelerate(singles, g, x, ball, step, count))
        if ball.gap(x, g) > target:
            moved |= move(*_on_face(H, g, x, ball))
        if not moved or ball.gap(x, g) <= target:
            break
    return x / scale
