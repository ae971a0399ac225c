"""The block Frank-Wolfe step: size new directions, resize the old ones, drop the spent ones.

Write ``W = C V^T`` over the current and the new right vectors V. The sum of the lengths of C's
columns bounds the trace norm, with equality at the current W. Under the Kronecker model of the
Hessian the columns then separate, given the multiplier, and each has a one-dimensional secular
equation for its length. For least squares the model is exact.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.solvers.newton import bracketed_newton, geometric_mean

_POOLED_ABOVE = 4096  # features; the secular equations would then cost more than a round
_BINS_PER_E_FOLD = 200  # curvatures within half a percent are pooled; the lengths barely notice
_NEWTON_STEPS = 100  # never reached in practice, as the convergence is quadratic
_LENGTH_TOLERANCE = 1e-9  # of a step; the one after it would be lost in rounding
_RADIUS_TOLERANCE = 1e-13  # the relative excess at which the radius is met


def _pooled(squares: Array, e: Array) -> tuple[Array, Array]:
    """Return each column's sum of squares and mean curvature, in bins of similar curvature.

    The mean is the one that gives a length exactly where the curvature outweighs the multiplier.
    Elsewhere the error is of second order in the width of a bin.
    """
    e = e + TINY
    keys = np.round(np.log(e) * _BINS_PER_E_FOLD)
    _, firsts, bins = np.unique(keys, return_index=True, return_inverse=True)
    members = sp.csr_matrix((np.ones(len(e)), (bins, np.arange(len(e)))))
    sums = members @ squares
    weighted = members @ (squares * (e[firsts][bins] / e)[:, None] ** 2)
    ratios = np.divide(sums, weighted, out=np.ones_like(sums), where=weighted > 0)
    return sums, e[firsts, None] * np.sqrt(ratios)


class _Columns:
    """Minimisers of ``h_j/2 c^T diag(e) c - t_j^T c + multiplier |c|``, one for each column."""

    def __init__(self, targets: Array, e: Array, h: Array) -> None:
        self.targets, self.e, self.h = targets, e, h
        squares = targets**2
        self._is_pooled = len(e) > _POOLED_ABOVE
        self._squares, curvatures = (
            _pooled(squares, e) if self._is_pooled else (squares, e[:, None])
        )
        self._curvatures = curvatures * h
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
        columns = self.targets * (s / (np.outer(self.e, self.h * s) + multiplier))
        if self._is_pooled:  # any of the radius left unused would raise the loss at first order
            columns *= s / np.maximum(np.linalg.norm(columns, axis=0), TINY)
        return columns, multiplier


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
