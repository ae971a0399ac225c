"""Least squares from its normal equations."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels import gram
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import GRADED, HessianFactor
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.oracles.operator import Dense

FEW_TARGETS = 512  # whose products cost less than another reading of the rows
_NULL = 1e-14  # of the largest eigenvalue of X^T X: a smaller one may be all rounding
_CLEAR = 1e-12  # of the terms that a figure is summed from: above it, the figure is no rounding


class SummedObjective(Objective):
    """Least squares from sums over the rows, which the driver holds."""

    has_rows = True
    """Whether the rows can still be read."""

    @property
    def is_on_driver(self) -> bool:
        return True

    def _linearization(self, at: Iterate, loss: float, G: Array, dtype: DTypeLike) -> Linearization:
        outputs, pivot = HessianFactor.of(self.null.weights), np.zeros(len(G))
        return Linearization(at, max(loss, 0), Dense(G), G @ at.V, 0 * at.b, outputs, pivot, dtype)

    def more_precise(self) -> Objective | None:
        if not self.has_rows:
            return None
        # The normal equations square the condition number; the rows themselves do not.
        return RowObjective(self.problem, self.rows, dense_gradient=True, dense_hessian=True)

    def magnitude(self, at: Iterate) -> float:
        return self.null.value + self.uncancelled(at)

    def gradient_magnitude(self, at: Iterate) -> float:
        return self.design.frobenius * math.sqrt(self.magnitude(at))


class NormalEquations(NamedTuple):
    """Weighted products of the centred and scaled columns."""

    xx: Array
    xy: Array
    yy: Array | None = None
    """Left out where it would cost much and may not be needed."""


class NormalEquationsObjective(SummedObjective):
    """Least squares from ``X^T X`` and ``X^T Y``: at most one round, then only local work.

    If `target_moments` is `to_be_asked`, the same round also sums ``Y^T Y`` where that is no larger
    than ``X^T X``.
    """

    has_exact_model = True

    def __init__(
        self,
        problem: Problem,
        rows: Batches,
        sums: NormalEquations | None = None,
        has_rows: bool = True,
        to_be_asked: bool = False,
    ) -> None:
        super().__init__(problem, rows)
        self.has_rows = has_rows
        d, m = problem.shape
        with_squares = m <= FEW_TARGETS or (to_be_asked and m <= d)
        sums = sums or NormalEquations(*rows.sum(gram.normal_equations, with_squares))
        self.xx, self.xy, self._yy = sums.xx, sums.xy, sums.yy

    @property
    def sums(self) -> NormalEquations:
        """All that it has of the rows."""
        return NormalEquations(self.xx, self.xy, self._yy)

    def target_moments(self, V: Array) -> Array:
        """Return ``(Y V)^T (Y V)``."""
        return self.rows.sum(gram.target_moments, V) if self._yy is None else V.T @ self._yy @ V

    def left_out_slope(self, point: Linearization, along_V: Array, by_output: Array) -> float:
        if self._yy is None:
            return super().left_out_slope(point, along_V, by_output)
        # Leaving rows out adds ``E M`` to both their errors E and their scores.
        assert isinstance(point.G, Dense)
        V, W = point.at.V, point.at.U * point.at.s @ point.at.V.T
        M, by_scores = V * along_V @ V.T + np.diag(by_output), W.T @ point.G.matrix
        squares = self._yy + by_scores - self.xy.T @ W
        return point.inner + float(np.vdot(M, by_scores + squares + squares @ M))

    def evaluate(self, at: Point, dtype: DTypeLike) -> tuple[float, Array, Array, Array]:
        xx, xy = self._singles if dtype == np.float32 else (self.xx, self.xy)
        P, Q = at.P.astype(xx.dtype, copy=False), at.Q.astype(xx.dtype, copy=False)
        xxP, xyQ = xx @ P, xy @ Q
        grad_P = xxP @ (Q.T @ Q) - xyQ
        loss = self.null.value + 0.5 * float((P * (grad_P - xyQ)).sum(dtype=np.float64))
        return loss, grad_P, Q @ (P.T @ xxP) - xy.T @ P, np.zeros_like(at.b)

    @cached_property
    def _singles(self) -> tuple[Array, Array]:
        return self.xx.astype(np.float32), self.xy.astype(np.float32)

    @property
    def _entries(self) -> float:
        return self.xx.size + self.xy.size

    def linearize(self, at: Iterate, dtype: DTypeLike) -> Linearization:
        P = at.U * at.s
        xxP = self.xx @ P
        G = xxP @ at.V.T
        G -= self.xy
        loss = self.null.value + float(np.vdot(P, 0.5 * xxP - self.xy @ at.V))
        return self._linearization(at, loss, G, dtype)

    def along(self, at: Point, direction: Array, dtype: DTypeLike) -> Array:
        xx = at.P.T @ self.xx @ at.P
        yx = self.xy.T @ at.P
        grad_Q = at.Q @ xx - yx
        loss = self.null.value + 0.5 * np.vdot(at.Q, grad_Q - yx)
        return np.array([loss, np.vdot(grad_Q, direction), np.vdot(direction @ xx, direction)])

    @cached_property
    def _features(self) -> HessianFactor:
        return HessianFactor.of(self.xx / self.design.weight)

    @cached_property
    def spectrum(self) -> HessianFactor:
        """The curvature without the null space of X, where a slight penalty magnifies rounding."""
        basis, values = self._features.basis, self._features.values
        kept = values > _NULL * values.max()
        slopes = np.linalg.norm(basis[:, ~kept].T @ self.xy, axis=1)
        kept[~kept] = slopes > _CLEAR * np.linalg.norm(self.xy)
        graded = self.design.mean_squares[self.design.mean_squares > 0]
        if kept.all() or graded.max() > GRADED * graded.min():  # a tiny column is no null direction
            return self._features
        return HessianFactor(basis[:, kept], values[kept])

    def features(self, point: Linearization) -> HessianFactor:
        return self.spectrum

    def excess(self, point: Linearization, radius: float) -> float:
        # Along each eigenvector of X^T X the loss can fall by at most the Newton decrement.
        # Where the eigenvalue may be rounding, it can fall by at most the slope times the reach.
        assert isinstance(point.G, Dense)
        factor = self._features
        slopes = (factor.analyse(point.G.matrix) ** 2).sum(axis=1)
        sure = factor.values > _CLEAR * (np.sqrt(self.design.mean_squares) @ abs(factor.basis)) ** 2
        sure &= factor.values > _NULL * factor.values.max()
        bound = float((slopes[sure] / factor.values[sure]).sum()) / self.design.weight
        if slopes[~sure].any():
            bound += (radius + point.at.norm) * math.sqrt(slopes[~sure].sum())
        return min(bound, point.loss)
