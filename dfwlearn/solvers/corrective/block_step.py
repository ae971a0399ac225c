"""The block Frank-Wolfe step: size new directions, resize the old ones, drop the spent ones.

Write ``W = C V^T`` over the current and the new right vectors V. The sum of the lengths of C's
columns bounds the trace norm, with equality at the current W. Under the Kronecker model of the
Hessian the columns then separate, given the multiplier, and each has a one-dimensional secular
equation for its length. For least squares the model is exact.
"""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.solvers.newton import bracketed_newton, geometric_mean

_POOLED_ABOVE = 4096  # features; the secular equations would then cost more than a round
_BINS_PER_E_FOLD = 200  # curvatures within half a percent are pooled; the lengths barely notice
_NEWTON_STEPS = 100  # never reached in practice, as the convergence is quadratic
_LENGTH_TOLERANCE = 1e-9  # of a step; the one after it would be lost in rounding
_RADIUS_TOLERANCE = 1e-13  # the relative excess at which the radius is met


class _Columns:
    """Minimisers of ``h_j/2 c^T diag(e) c - t_j^T c + multiplier |c|``, one for each column."""

    def __init__(self, targets: Array, e: Array, h: Array) -> None:
        self.targets, self.e, self.h = targets, e, h
        squares = targets**2
        if len(e) > _POOLED_ABOVE:
            bins = np.unique(np.round(np.log(e + TINY) * _BINS_PER_E_FOLD), return_inverse=True)[1]
            e = np.bincount(bins, e) / np.bincount(bins)
            squares = np.column_stack([np.bincount(bins, column) for column in squares.T])
        self._squares = squares
        self._curvatures = np.outer(e, h)
        self._pulls = np.sqrt(squares.sum(axis=0))
        self._stiffest = np.maximum(self._curvatures.max(axis=0), TINY)

    def lengths(self, multiplier: float, below: Array) -> tuple[Array, float]:
        """Return the columns' lengths and the slope of their sum, from lengths known `below`.

        A column of length s is ``t s / (h e s + multiplier)``, so s solves the secular equation
        ``|t / (h e s + multiplier)| = 1``. The inverse of that norm is concave in s, so Newton's
        method rises to the root from the left (More and Sorensen, 1983).
        """
        # The stiffest curvature gives a lower bound too, which keeps a tiny multiplier in range.
        s = np.maximum(below, (self._pulls - multiplier) / self._stiffest)
        for _ in range(_NEWTON_STEPS):
            inverse = 1 / (self._curvatures * s + multiplier)
            terms = self._squares * inverse**2
            total = terms.sum(axis=0)
            terms *= inverse
            slope = np.maximum(np.einsum("ij,ij->j", terms, self._curvatures), TINY)
            step = np.maximum(total * (np.sqrt(total) - 1), 0) / slope
            s = s + step
            if (step <= _LENGTH_TOLERANCE * s).all():
                break
        active = s > 0
        return s, -float((terms.sum(axis=0)[active] / slope[active]).sum())

    def solve(self, least: float, radius: float) -> tuple[Array, float]:
        """Return the columns and the smallest multiplier from `least` that keeps to `radius`."""
        below = s = np.zeros(len(self.h))
        multiplier = least

        def room(trial: float) -> tuple[float, float]:
            nonlocal below, s, multiplier
            multiplier = trial
            s, slope = self.lengths(multiplier, below)
            left = radius - s.sum()
            below = s if left > 0 else below
            return (left if abs(left) > _RADIUS_TOLERANCE * radius else 0.0), -slope

        if radius == math.inf:
            room(least)
        else:
            bracket = least, max(least, float(self._pulls.max()))
            bracketed_newton(room, least, bracket, lambda *_: False, middle=geometric_mean)
        if multiplier > least and not s.any():  # so small a radius that one column gets it all
            s = radius * np.eye(1, len(s), int(self._pulls.argmax()))[0]
        return self.targets * (s / (np.outer(self.e, self.h * s) + multiplier)), multiplier


def model_step(
    C: Array, GV: Array, features: HessianFactor, h: Array, least: float, radius: float
) -> tuple[Array, float]:
    """Return the best columns under the model around `C`, and their multiplier.

    `h` is the curvature along each right vector. The multiplier is at least `least`, and the
    lengths of the columns sum to at most `radius`.
    """
    e = features.values
    targets = features.analyse(C) * np.outer(e, h) - features.analyse(GV)
    coordinates, multiplier = _Columns(targets, e, h).solve(least, radius)
    columns = features.synthesise(coordinates)
    total = float(np.linalg.norm(columns, axis=0).sum())
    return columns * (radius / total) if total > radius else columns, multiplier
