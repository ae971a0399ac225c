"""The block Frank-Wolfe step: size new directions, resize the old ones, drop the spent ones.

Write ``W = C V^T`` over the current and the new right vectors V. The sum of the lengths of C's
columns bounds the trace norm, with equality at the current W. Under the Kronecker model of the
Hessian the columns then separate, given the multiplier, and each has a one-dimensional secular
equation for its length. For least squares the model is exact.
"""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.hessian import HessianFactor


class _Columns:
    """Minimisers of ``h_j/2 c^T diag(e) c - t_j^T c + multiplier |c|``, one for each column."""

    def __init__(self, targets: Array, e: Array, h: Array) -> None:
        self.targets, self.e, self.h = targets, e, h
        squares = targets**2
        if len(e) > 4096:  # pool nearly equal curvatures; the lengths barely notice
            bins = np.unique(np.round(np.log(e + 1e-300) * 200), return_inverse=True)[1]
            e = np.bincount(bins, e) / np.bincount(bins)
            squares = np.column_stack([np.bincount(bins, column) for column in squares.T])
        self._squares, self._curvatures = squares, np.outer(e, h)
        self.largest = float(np.sqrt(squares.sum(axis=0).max()))

    def lengths(self, multiplier: float, below: Array) -> tuple[Array, float]:
        """Return the columns' lengths and the slope of their sum, from lengths known `below`."""
        # The stiffest curvature gives a lower bound too, which keeps a tiny multiplier in range.
        stiffest = np.maximum(self._curvatures.max(axis=0), 1e-300)
        s = np.maximum(below, (np.sqrt(self._squares.sum(axis=0)) - multiplier) / stiffest)
        for _ in range(100):  # Newton on a concave function rises to the root from the left
            inverse = 1 / (self._curvatures * s + multiplier)
            terms = self._squares * inverse**2
            total = terms.sum(axis=0)
            terms *= inverse
            slope = np.maximum(np.einsum("ij,ij->j", terms, self._curvatures), 1e-300)
            step = np.maximum(total * (np.sqrt(total) - 1), 0) / slope
            s = s + step
            if (step <= 1e-9 * s).all():
                break
        active = s > 0
        return s, -float((terms.sum(axis=0)[active] / slope[active]).sum())

    def solve(self, least: float, radius: float) -> tuple[Array, float]:
        """Return the columns and the smallest multiplier from `least` that keeps to `radius`."""
        none = np.zeros(len(self.h))
        multiplier, (s, slope) = least, self.lengths(least, none)
        if s.sum() > radius:
            low, high, below = least, self.largest, none
            for _ in range(200):
                excess = s.sum() - radius
                if abs(excess) <= 1e-13 * radius or high - low <= 4e-16 * high:
                    break
                if excess > 0:
                    low = multiplier
                else:
                    high, below = multiplier, s
                multiplier = multiplier - excess / slope if slope else low
                if not low < multiplier < high:
                    multiplier = math.sqrt(low) * math.sqrt(high)
                s, slope = self.lengths(multiplier, below)
            if not s.any():  # a radius so small that only the steepest column matters
                s = radius * np.eye(1, len(s), int(self._squares.sum(axis=0).argmax()))[0]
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
