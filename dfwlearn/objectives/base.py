"""The loss over all rows, as the solvers see it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.passes import left_out_slope
from dfwlearn.kernels.worker_state import WorkerState
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.by_output import Survey
from dfwlearn.objectives.hessian import FLAT, HessianFactor
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.oracles.exact import top_pair
from dfwlearn.oracles.operator import Operator

ROUND_ROWS = 1024  # the fixed cost of a round is that of about this many rows

TYPICAL_RANK = 32
_FLOPS_PER_ENTRY = 16  # and unit of rank: `_entries` counts a quarter of those that are multiplied
_SINGLE_ENTRIES = 2**16  # below it, an evaluation is all overhead in either precision
_SINGLE_RANGE = 1e16  # of squares and losses, so that their products fit in single precision
LOST_SQUARE = 1e-12  # of the median: the column then moves a score by its last digit at most
# The rounding in the loss, as shares of F0 and of the terms that cancel in it.
_SINGLE_NOISE, _DOUBLE_NOISE = (1e-6, 2e-7), (1e-12, 1e-15)


@dataclass(frozen=True)
class Linearization:
    """The loss to first order at an iterate, with a model of its curvature over the outputs."""

    at: Iterate
    loss: float
    G: Operator
    GV: Array
    grad_b: Array
    outputs: HessianFactor
    pivot: Array
    """The mean row under the curvature; about it, W and the intercept hardly interact."""
    dtype: DTypeLike
    """The precision that was asked for, in which the work near this point goes on."""
    computed_in: DTypeLike = np.float64

    @property
    def multiplier(self) -> float:
        """The penalty under which the iterate would be optimal, if it is so in its ball."""
        return max(-self.inner / self.at.norm, 0.0) if self.at.rank else 0.0

    @property
    def inner(self) -> float:
        """``<G, W>``."""
        return float(np.einsum("ij,ij->j", self.at.U, self.GV) @ self.at.s)

    @cached_property
    def own_sigma(self) -> float:
        """The gradient's largest singular value within the iterate's left span, or its right one.

        With either span fixed the problem is convex, and this gives its gap.
        """
        blocks = self.GV, self.G.transpose_times(self.at.U)
        return max(top_pair(block)[1] for block in blocks)

    def slope_toward(self, other: Iterate) -> float:
        """Return the derivative of the loss along the segment to `other`."""
        there = float(np.einsum("ij,ij->j", other.U, self.G.times(other.V)) @ other.s)
        return there - self.inner + float(self.grad_b @ (other.b - self.at.b))


class Objective(ABC):
    """What the solvers and the certificate need of a loss."""

    has_exact_model = False
    """Whether the Hessian is the Kronecker product that the solver takes it for."""

    may_list = False
    """Whether steps may work on shortlists of the outputs."""

    sweeps = 1
    """Products with the gradient and its transpose that make one block iteration."""

    def __init__(self, problem: Problem, rows: Batches) -> None:
        self.problem, self.rows = problem, rows
        self.design, self.loss, self.null = problem.design, problem.loss, problem.null

    @property
    def is_on_driver(self) -> bool:
        """Whether an evaluation needs no round."""
        return False

    @property
    def has_exact_outputs(self) -> bool:
        """Whether a linearization has the whole Hessian of the intercept."""
        return not self.loss.is_coupled

    @property
    def has_exact_features(self) -> bool:
        """Whether the Kronecker model is right for the left factor alone."""
        return self.loss.is_uniform

    @property
    def flops(self) -> float:
        """About what an evaluation costs at a typical rank; infinite if that is unknown."""
        return _FLOPS_PER_ENTRY * self._entries * min(TYPICAL_RANK, *self.problem.shape)

    def more_precise(self) -> Objective | None:
        """Return a form of the same loss with less rounding, if there is one."""
        return None

    @property
    def worker_state(self) -> Callable[[Any], WorkerState]:
        """What makes a chunk's state for the solvers that add one atom an epoch."""
        raise NotImplementedError

    @abstractmethod
    def evaluate(self, at: Point, dtype: DTypeLike) -> tuple[float, Array, Array, Array]:
        """Return the loss and its gradients with respect to P, Q and b."""

    @abstractmethod
    def linearize(self, at: Iterate, dtype: DTypeLike) -> Linearization:
        """Linearise the loss."""

    @abstractmethod
    def along(self, at: Point, direction: Array, dtype: DTypeLike) -> Array:
        """Return the loss and two derivatives as Q moves along `direction`."""

    @abstractmethod
    def features(self, point: Linearization) -> HessianFactor:
        """Return the model of the curvature over the features, for a unit of weight."""

    def intercept_step(self, outputs: HessianFactor, grad_b: Array) -> Array:
        """Return the Newton step on the intercept, with its sign reversed."""
        if not self.null.is_free:
            return np.zeros_like(grad_b)
        by = outputs.values + FLAT * outputs.values.max()
        slopes = self.loss.balanced(grad_b, outputs.diagonal)
        step = outputs.divide(slopes[:, None], by[:, None])[:, 0]
        return self.loss.visible(step)

    def intercept_hessian(self, point: Linearization) -> HessianFactor | None:
        """Return the whole Hessian of the intercept, if that costs a few passes at most."""
        return point.outputs if self.has_exact_outputs else None

    def curvature_request(
        self, point: Linearization, at: Point, multiplier: float, evaluations: int
    ) -> Request | None:
        """Return what is worth sampling at a point near by, for about that many evaluations."""
        return None

    def survey(self, at: Point, request: Request | None, dtype: DTypeLike) -> Survey:
        """Return `evaluate`, and each output's curvature if the outputs differ in it."""
        return self.evaluate(at, dtype), None

    def evaluate_intercept(self, at: Point) -> tuple[float, Array]:
        """Return the loss and its gradient with respect to b."""
        loss, _, _, grad_b = self.evaluate(at, np.float64)
        return loss, grad_b

    def left_out_slope(self, point: Linearization, along_V: Array, by_output: Array) -> float:
        """Return `passes.left_out_slope` over all the rows."""
        return self.rows.sum(
            left_out_slope, point.at.point, point.at.V, along_V, by_output, point.dtype
        )

    def excess(self, point: Linearization, radius: float) -> float:
        """Bound how far the loss is above its least value in the ball, without the gap."""
        return point.loss - self.loss.floor

    def loose_bound(self, point: Linearization | None, value: float) -> float:
        """Bound how far an objective `value` is above the least, without any further work."""
        if self.rows.sampled:
            return math.inf
        rounding = self.rounding(point) if point else _DOUBLE_NOISE[0] * self.null.value
        return value - self.loss.floor + rounding

    @cached_property
    def fastest_dtype(self) -> DTypeLike:
        """Single precision, if that is faster and the data's range allows."""
        design, null = self.design, self.null
        squares = design.mean_squares[design.mean_squares > 0]
        if squares.size:  # a column that is lost beside a typical one may as well underflow
            squares = squares[squares > LOST_SQUARE * np.median(squares)]
        raw = np.append(design.centre.divisors, null.centre.divisors)  # rows are read unscaled
        if null.totals is not None:
            raw = np.append(raw, null.totals[null.totals > 0] / design.weight)
        sizes = np.r_[squares, raw[np.isfinite(raw)] ** 2, null.value, null.value / design.weight]
        is_in_range = sizes.min() > 1 / _SINGLE_RANGE and sizes.max() < _SINGLE_RANGE
        return np.float32 if self._entries > _SINGLE_ENTRIES and is_in_range else np.float64

    @property
    @abstractmethod
    def _entries(self) -> float:
        """About how many numbers an evaluation reads or makes."""

    def magnitude(self, at: Iterate) -> float:
        """Return the size of the terms that cancel in the loss."""
        squares = self.null.value * self.uncancelled(at) / max(self.design.n_rows, ROUND_ROWS)
        return math.sqrt(squares) + self.design.weight * self.loss.cancelled(self.null)[0]

    def uncancelled(self, at: Iterate) -> float:
        """Return ``|X W|^2`` under the curvature, as if the features were uncorrelated."""
        weight = self.null.weights.mean() * self.loss.curvature_bound(self.null)
        return weight * float(self.design.mean_squares @ at.U**2 @ at.s**2)

    def gradient_magnitude(self, at: Iterate) -> float:
        """Return the size of the terms that cancel in the gradient; the rows' errors are random."""
        curvature = self.loss.curvature_bound(self.null)
        residuals = curvature * (2 * self.null.value + self.uncancelled(at))
        return self.design.frobenius * math.sqrt(residuals / self.design.n_rows)

    def rounding(self, point: Linearization) -> float:
        """Return the change of the loss near a point that is lost in rounding."""
        floor, eps = _SINGLE_NOISE if point.dtype == np.float32 else _DOUBLE_NOISE
        return floor * self.null.value + eps * self.magnitude(point.at)
