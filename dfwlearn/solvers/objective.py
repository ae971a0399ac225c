"""The loss over all rows as the driver sees it: through rounds, or through normal equations."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.base import Engine
from dfwlearn.oracles.operator import Dense, Operator
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.solvers.metric import Metric
from dfwlearn.tasks import gram, kernels
from dfwlearn.tasks.kernels import Point
from dfwlearn.tasks.losses import Loss
from dfwlearn.tasks.matrix import Array

_SKETCH_FLOATS = 2**23


@dataclass(frozen=True)
class Problem:
    """What the first pass over the data established."""

    loss: Loss
    n_rows: int
    weight: float
    mean_squares: Array
    """The mean square of each centred feature."""
    intercept: Array
    """The best intercept for W = 0, on centred data."""
    free_intercept: bool
    """Whether the best intercept moves with W."""
    loss_at_zero: float
    density: float
    """The share of the entries of X that are stored."""

    @property
    def shape(self) -> tuple[int, int]:
        """(d, m)."""
        return len(self.mean_squares), len(self.intercept)

    @property
    def class_totals(self) -> Array:
        """The weight of each class, which a free softmax intercept reproduces."""
        return self.weight * np.exp(self.intercept)


@dataclass(frozen=True)
class Tangent:
    """The loss to first order at an iterate, with a model of its curvature over the outputs."""

    at: Iterate
    loss: float
    G: Operator
    GV: Array
    grad_b: Array
    outputs: Metric
    pivot: Array
    """The mean row under the curvature; about it, W and the intercept hardly interact."""

    @property
    def inner(self) -> float:
        """``<G, W>``."""
        return float(np.einsum("ij,ij->j", self.at.U, self.GV) @ self.at.s)


class Objective(ABC):
    """What the corrective solver and the certificate need of a loss."""

    dtype: DTypeLike = np.float64
    """The precision of `evaluate` and of products for the oracle; tangents are always float64."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        """Return the loss and its gradients with respect to P, Q and b."""

    @abstractmethod
    def tangent(self, at: Iterate) -> Tangent:
        """Linearise the loss."""

    @abstractmethod
    def along(self, at: Point, direction: Array) -> Array:
        """Return the loss and two derivatives as Q moves along `direction`."""

    @abstractmethod
    def features(self, tangent: Tangent) -> Metric:
        """Return the model of the curvature over the features, for a unit of weight."""

    def evaluate_intercept(self, at: Point) -> tuple[float, Array]:
        """Return the loss and its gradient with respect to b."""
        loss, _, _, grad_b = self.evaluate(at)
        return loss, grad_b

    def excess(self, tangent: Tangent, radius: float) -> float:
        """Bound how far the loss is above its least value in the ball, without the gap."""
        return tangent.loss

    def allow_float32(self) -> None:
        """Evaluate in single precision from now on, where that is faster and safe."""
        return


class GramObjective(Objective):
    """Least squares from ``X^T X`` and ``X^T Y``: one round, then only local work."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        super().__init__(problem)
        self.xx, self.xy = engine.sum(gram.normal_equations)
        self._outputs = Metric.of(np.full(problem.shape[1], problem.weight))

    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        P, Q, b = at
        xxP, xyQ = self.xx @ P, self.xy @ Q
        grad_P = xxP @ (Q.T @ Q) - xyQ
        loss = self.problem.loss_at_zero + 0.5 * float(np.vdot(P, grad_P - xyQ))
        return loss, grad_P, Q @ (P.T @ xxP) - self.xy.T @ P, np.zeros_like(b)

    def tangent(self, at: Iterate) -> Tangent:
        P = at.U * at.s
        xxP = self.xx @ P
        G = xxP @ at.V.T
        G -= self.xy
        GV = G @ at.V
        loss = max(self.problem.loss_at_zero + float(np.vdot(P, GV - 0.5 * xxP)), 0.0)
        return Tangent(at, loss, Dense(G), GV, 0 * at.b, self._outputs, np.zeros(len(G)))

    def along(self, at: Point, direction: Array) -> Array:
        loss, _, grad_Q, _ = self.evaluate(at)
        curvature = np.vdot(at.P.T @ self.xx @ at.P, direction.T @ direction)
        return np.array([loss, np.vdot(grad_Q, direction), curvature])

    @cached_property
    def _features(self) -> Metric:
        return Metric.of(self.xx / self.problem.weight)

    def features(self, tangent: Tangent) -> Metric:
        return self._features

    def excess(self, tangent: Tangent, radius: float) -> float:
        # Along each eigenvector of X^T X the loss can fall by at most the Newton decrement.
        # Where the eigenvalue may be rounding, it can fall by at most the slope times the reach.
        assert isinstance(tangent.G, Dense)
        metric = self._features
        slopes = (metric.analyse(tangent.G.matrix) ** 2).sum(axis=1)
        sure = metric.values > 1e-12 * (np.sqrt(self.problem.mean_squares) @ abs(metric.basis)) ** 2
        sure &= metric.values > 1e-14 * metric.values.max()
        bound = float((slopes[sure] / metric.values[sure]).sum()) / self.problem.weight
        if slopes[~sure].any():
            bound += (radius + tangent.at.norm) * math.sqrt(slopes[~sure].sum())
        return min(bound, tangent.loss)


class _Products:
    """A gradient that is never formed: each product is a round."""

    def __init__(self, objective: RowObjective, at: Point) -> None:
        self._objective, self._at, self.shape = objective, at, objective.problem.shape

    def _round(self, kernel: Callable[..., Array], block: Array) -> Array:
        return self._objective.engine.sum(kernel, self._at, block, self._objective.dtype)

    def times(self, V: Array) -> Array:
        return self._round(kernels.gradient_times, V)

    def transpose_times(self, U: Array) -> Array:
        return self._round(kernels.gradient_transpose_times, U)


class RowObjective(Objective):
    """Any loss, by one pass over the rows for each evaluation.

    `dense_gradient` forms the d x m gradient once an epoch, and `dense_metric` the d x d
    curvature now and then. Without them, neither size is ever formed or sent.
    """

    def __init__(
        self, problem: Problem, engine: Engine, dense_gradient: bool, dense_metric: bool
    ) -> None:
        super().__init__(problem)
        self.engine, self.dense_gradient, self.dense_metric = engine, dense_gradient, dense_metric
        self._features: Metric | None = None
        self._work = 0.0  # multiplications for each row since the metric was built
        self._curvature_then = 0.0

    def allow_float32(self) -> None:
        problem = self.problem
        d, m = problem.shape
        squares = problem.mean_squares[problem.mean_squares > 0]
        sizes = np.append(squares, [problem.loss_at_zero, problem.loss_at_zero / problem.weight])
        large = problem.n_rows * (d * problem.density + 10 * m) > 2**20
        if large and sizes.min() > 1e-16 and sizes.max() < 1e16:
            self.dtype = np.float32

    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        d, m = self.problem.shape
        rank = max(at.P.shape[1], 16)  # thinner products are limited by memory, not arithmetic
        self._work += (2 * d * self.problem.density + 3 * m) * rank + 200 * m
        return self.engine.sum(kernels.evaluate, at, self.dtype)

    def evaluate_intercept(self, at: Point) -> tuple[float, Array]:
        return self.engine.sum(kernels.evaluate_intercept, at)

    def along(self, at: Point, direction: Array) -> Array:
        return self.engine.sum(kernels.along, at, direction)

    def tangent(self, at: Iterate) -> Tangent:
        problem, point = self.problem, at.point
        d, m = problem.shape
        whole = not problem.loss.quadratic and (m <= 16 or m <= min(256, d // 2))
        V = None if self.dense_gradient else at.V
        loss, product, grad_b, hessian, row_sum = self.engine.sum(
            kernels.linearize, point, V, whole
        )
        G = Dense(np.ascontiguousarray(product)) if V is None else _Products(self, point)
        total = float(np.trace(hessian) if whole else hessian.sum())
        if not total > 1e-100 * problem.weight:  # every row is fitted to the last digit
            hessian, total = np.full(m, 1e-100 * problem.weight), math.inf
        pivot = row_sum / total if problem.free_intercept else np.zeros(d)
        grad_b = grad_b if problem.free_intercept else np.zeros(m)
        GV = G.times(at.V) if V is None else product
        return Tangent(at, loss, G, GV, grad_b, Metric.of(hessian), pivot)

    def features(self, tangent: Tangent) -> Metric:
        """Rebuild the metric when the rows' curvature has moved and the cost has been earned."""
        problem = self.problem
        d, n = problem.shape[0], problem.n_rows
        curvature = float(tangent.outputs.values.sum())
        if self._features is not None:
            if self.dense_metric:
                cost = 0.5 * (d * problem.density) ** 2 + 20 * d**3 / n
            else:
                width = self._sketch_width
                cost = 8 * d * problem.density * width + 20 * d * width**2 / n
            moved = abs(math.log(curvature / self._curvature_then)) > 0.1
            if problem.loss.quadratic or self._work < (2 if moved else 10) * cost:
                return self._features
        at = tangent.at.point if tangent.at.rank and not problem.loss.quadratic else None
        self._features = None  # frees the old one first
        self._features = self._whole_metric(at) if self.dense_metric else self._sketch(at)
        self._work, self._curvature_then = 0.0, curvature
        return self._features

    def _whole_metric(self, at: Point | None) -> Metric:
        xx, sums, total = self.engine.sum(gram.weighted_gram, at, self.dtype)
        if not total > 0:
            return self._whole_metric(None)
        xx /= total
        # Rounding must not pass for a direction of low curvature.
        noise = 10 * np.finfo(np.dtype(self.dtype).name).eps * np.abs(np.diag(xx))
        if self.problem.free_intercept:
            xx -= np.outer(sums / total, sums / total)
        np.fill_diagonal(xx, np.where(self.problem.mean_squares > 0, np.diag(xx) + noise, 0.0))
        return Metric.of(xx)

    @property
    def _sketch_width(self) -> int:
        d = self.problem.shape[0]
        return min(d // 2, 128, max(8, _SKETCH_FLOATS // d))

    def _sketch(self, at: Point | None) -> Metric:
        problem = self.problem
        moments = self.engine.sum(gram.weighted_moments, at, self.dtype)
        if not moments.weight > 0:
            return self._sketch(None)
        mean = moments.mean if problem.free_intercept else 0 * moments.mean
        step = self._sketch_width if self.dense_gradient else max(8, problem.shape[1] // 2)

        def times(U: Array) -> Array:
            parts = [
                self.engine.sum(gram.weighted_gram_times, at, U[:, i : i + step], self.dtype)
                for i in range(0, U.shape[1], step)
            ]
            return np.hstack([U[:, :0], *parts]) / moments.weight - np.outer(mean, mean @ U)

        diagonal = moments.mean_squares(problem.free_intercept) * (problem.mean_squares > 0)
        return Metric.sketch(times, diagonal, self._sketch_width)
