"""Any loss, through rounds over the rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from dfwlearn.kernels import gram, passes
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.linear_state import worker_state
from dfwlearn.kernels.losses import Loss
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.worker_state import WorkerState
from dfwlearn.objectives.base import ROUND_ROWS, SATURATED, Linearization, Objective, Problem
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import HessianFactor, rounding_on_diagonal
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.operator import Dense

_SKETCH_FLOATS = 2**23  # keeps a sketch to 64 MB
_SKETCH_WIDTHS = 8, 128  # wider ones cost more to apply than they save
_APPLY_FLOPS = 32  # for each entry of a sketch: 8 products a step, on one core in double precision
_LEAST_GAIN = 3  # a direction that the diagonal misjudges by less costs L-BFGS hardly a step
_THINNEST = 16  # a thinner product is limited by memory, not arithmetic
LOSS_FLOPS = 200  # what the loss of one score costs, in multiplications
_EIGH_FLOPS = 20  # times d^3
_MOVED = 0.1  # the change of the logarithm of the total curvature that outdates the model
_EARNED, _EARNED_AT_REST = 2, 10  # times its cost, which must be spent before it is rebuilt
_WHOLE_OUTPUTS = 32  # among more classes than this, the coupling of any two is slight


class _Products:
    """A gradient that is never formed: each product is a round."""

    def __init__(self, objective: RowObjective, at: Point) -> None:
        self._objective, self._at, self.shape = objective, at, objective.problem.shape

    def _round(self, kernel: Callable[..., Array], block: Array) -> Array:
        return self._objective.rows.sum(kernel, self._at, block, self._objective.dtype)

    def times(self, V: Array) -> Array:
        return self._round(passes.gradient_times, V)

    def transpose_times(self, U: Array) -> Array:
        return self._round(passes.gradient_transpose_times, U)


class RowObjective(Objective):
    """Any loss, by one pass over the rows for each evaluation.

    `dense_gradient` forms the d x m gradient once an epoch, and `dense_hessian` the d x d
    curvature now and then. Without them, neither size is ever formed or sent.
    """

    def __init__(
        self, problem: Problem, rows: Batches, dense_gradient: bool, dense_hessian: bool
    ) -> None:
        super().__init__(problem, rows)
        self.dense_gradient, self.dense_hessian = dense_gradient, dense_hessian
        self.has_factor_hessian = not problem.loss.is_uniform
        self._features: HessianFactor | None = None
        self._work = 0.0  # multiplications for each row since the model was built
        self._curvature_then = 0.0
        self._from_batch = False

    @property
    def worker_state(self) -> Callable[[Any], WorkerState]:
        return partial(worker_state, self.dense_gradient)

    def intercept_change(self, grad_b: Array) -> Array:
        assert self.problem.totals is not None
        return cast(Loss, self.problem.loss).intercept_change(self.problem.totals, grad_b)

    @property
    def _entries(self) -> float:
        d, m = self.problem.shape
        return self.problem.n_rows * (d * self.problem.density + 10 * m) / 4

    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        d, m = self.problem.shape
        rank = max(at.P.shape[1], _THINNEST)
        self._work += (2 * d * self.problem.density + 3 * m) * rank + LOSS_FLOPS * m
        return self.rows.sum(passes.evaluate, at, self.dtype)

    def evaluate_with_moments(self, at: Point) -> tuple[Any, ...]:
        return self.rows.sum(passes.evaluate, at, self.dtype, not self.problem.loss.is_uniform)

    def factor_hessian(self, at: Point, axes: Array, pivot: Array) -> Array:
        return self.rows.sum(passes.factor_hessian, at, axes, pivot)

    def evaluate_intercept(self, at: Point) -> tuple[float, Array]:
        return self.rows.sum(passes.evaluate_intercept, at)

    def along(self, at: Point, direction: Array) -> Array:
        return self.rows.sum(passes.along, at, direction, self.dtype)

    def linearize(self, at: Iterate) -> Linearization:
        V = None if self.dense_gradient else at.V
        sums = self.rows.sum(passes.linearize, at.point, V, self.couples_outputs, self.dtype)
        return self.linearization_of(at, sums)

    @property
    def couples_outputs(self) -> bool:
        """Whether a linearization has the whole Hessian over the outputs, or its diagonal."""
        return self.problem.loss.is_coupled and self.problem.shape[1] <= _WHOLE_OUTPUTS

    def linearization_of(self, at: Iterate, sums: tuple[Any, ...]) -> Linearization:
        """Return the linearization that the `sums` of `passes.linearize` describe."""
        problem, whole = self.problem, self.couples_outputs
        d, m = problem.shape
        loss, product, grad_b, hessian, row_sum = sums
        is_dense = self.dense_gradient
        G = Dense(np.ascontiguousarray(product)) if is_dense else _Products(self, at.point)
        total = float(np.trace(hessian) if whole else hessian.sum())
        if not total > SATURATED * problem.weight:
            hessian = np.full(m, SATURATED * problem.weight)
            total = math.inf
        pivot = row_sum / total if problem.free_intercept else np.zeros(d)
        grad_b = grad_b if problem.free_intercept else np.zeros(m)
        GV = G.times(at.V) if is_dense else product
        return Linearization(at, loss, G, GV, grad_b, HessianFactor.of(hessian), pivot, self.dtype)

    @property
    def known_features(self) -> HessianFactor | None:
        """The last model that `features` built, if any."""
        return self._features

    def learn_from(self, other: RowObjective) -> None:
        """Take over the model of the curvature from an objective with much the same Hessian."""
        self._features, self._curvature_then = other._features, other._curvature_then
        self._work = other._work

    def features(self, linearization: Linearization) -> HessianFactor:
        """Rebuild the model when the rows' curvature has moved and the cost has been earned."""
        problem = self.problem
        d = problem.shape[0]
        n = max(problem.n_rows, ROUND_ROWS)
        curvature = float(linearization.outputs.values.sum())
        if self._features is not None:
            if self.dense_hessian:
                cost = 0.5 * (d * problem.density) ** 2 + _EIGH_FLOPS * d**3 / n
            else:
                width = self._sketch_width
                cost = 8 * d * problem.density * width + _EIGH_FLOPS * d * width**2 / n
            moved = abs(math.log(curvature / self._curvature_then)) > _MOVED
            settled = (
                problem.loss.is_quadratic
                or self._work < (_EARNED if moved else _EARNED_AT_REST) * cost
            )
            if settled and not self._from_batch:
                return self._features
        alike = problem.loss.is_uniform or not (linearization.at.rank or problem.loss.is_quadratic)
        at = None if alike else linearization.at.point
        self._from_batch = self.rows.sampled
        self._features = None  # frees the old one first
        self._features = self._whole_factor(at) if self.dense_hessian else self._sketch(at)
        self._work, self._curvature_then = 0.0, curvature
        return self._features

    def _whole_factor(self, at: Point | None) -> HessianFactor:
        xx, sums, total = self.rows.sum(gram.weighted_gram, at, self.dtype)
        if not total > 0:
            return self._whole_factor(None)
        xx /= total
        noise = rounding_on_diagonal(xx, self.dtype)
        if self.problem.free_intercept:
            xx -= np.outer(sums / total, sums / total)
        np.fill_diagonal(xx, np.where(self.problem.mean_squares > 0, np.diag(xx) + noise, 0.0))
        return HessianFactor.of(xx)

    @property
    def _sketch_width(self) -> int:
        d = self.problem.shape[0]
        return min(d // 2, int(np.clip(_SKETCH_FLOATS // d, *_SKETCH_WIDTHS)))

    def _sketch(self, at: Point | None) -> HessianFactor:
        problem = self.problem
        moments = self.rows.sum(gram.weighted_moments, at, self.dtype)
        if not moments.weight > 0:
            return self._sketch(None)
        mean = moments.mean if problem.free_intercept else 0 * moments.mean
        step = (
            self._sketch_width
            if self.dense_gradient
            else max(_SKETCH_WIDTHS[0], problem.shape[1] // 2)
        )

        def times(U: Array) -> Array:
            parts = [
                self.rows.sum(gram.weighted_gram_times, at, U[:, i : i + step], self.dtype)
                for i in range(0, U.shape[1], step)
            ]
            return np.hstack([U[:, :0], *parts]) / moments.weight - np.outer(mean, mean @ U)

        diagonal = moments.mean_squares(problem.free_intercept) * (problem.mean_squares > 0)
        (d, m), width = problem.shape, self._sketch_width
        is_costly = _APPLY_FLOPS * d * width > problem.n_rows * (2 * d * problem.density + 3 * m)
        return HessianFactor.sketch(times, diagonal, width, _LEAST_GAIN * is_costly)
