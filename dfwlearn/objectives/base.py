"""The loss over all rows, as the solvers see it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.losses import Loss
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.passes import left_out_slope
from dfwlearn.kernels.worker_state import WorkerState
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.by_output import Curvature
from dfwlearn.objectives.hessian import FLAT, HessianFactor
from dfwlearn.objectives.iterate import Iterate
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
class Problem:
    """What the first pass over the data established."""

    loss: Loss
    n_rows: int
    """The rows that have any weight."""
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
    totals: Array | None = None
    """The weight of each output's targets, unless centring settles the intercept."""
    floor: float = 0.0
    """A value that the loss never goes below."""
    observed: float = 1.0
    """The share of the targets that are known."""
    observations: float = 0.0
    """The effective number of rows, under their weights."""
    weights_are_counts: bool = True
    """Whether a sample weight says how often a row is repeated, or else how much it matters."""
    x_mean: Array | None = None
    y_mean: Array | float = 0.0
    """What centring took off the features and the targets, in the units of the problem."""
    has_intercept: bool = False
    """Whether there is one, be it free or settled by centring."""
    divisors: Array | None = None
    """What the features and the targets were divided by."""
    stored_eps: float = float(np.finfo(np.float64).eps)
    """The precision of the fitted attributes."""

    @property
    def shape(self) -> tuple[int, int]:
        """(d, m)."""
        return len(self.mean_squares), len(self.intercept)

    @property
    def zero(self) -> Iterate:
        """W = 0 with its best intercept."""
        return Iterate.zero(len(self.mean_squares), self.intercept)

    @property
    def n_varying(self) -> int:
        """The features that are not constant."""
        return int(np.count_nonzero(self.mean_squares))

    @property
    def typical_spread(self) -> float:
        """The median standard deviation of those."""
        squares = self.mean_squares[self.mean_squares > 0]
        return math.sqrt(np.median(squares)) if squares.size else 1.0

    @property
    def frobenius(self) -> float:
        """The Frobenius norm of the centred X, with each row times the root of its weight."""
        return math.sqrt(self.weight * float(self.mean_squares.sum()))

    def stored_as(self, dtype: type[np.floating[Any]]) -> Problem:
        """Return the same problem, for fitted attributes of this precision."""
        return replace(self, stored_eps=float(np.finfo(dtype).eps))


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
    dtype: DTypeLike = np.float64
    """The precision that it was computed in."""

    @property
    def multiplier(self) -> float:
        """The penalty under which the iterate would be optimal, if it is so in its ball."""
        return max(-self.inner / self.at.norm, 0.0) if self.at.rank else 0.0

    @property
    def inner(self) -> float:
        """``<G, W>``."""
        return float(np.einsum("ij,ij->j", self.at.U, self.GV) @ self.at.s)

    def slope_toward(self, other: Iterate) -> float:
        """Return the derivative of the loss along the segment to `other`."""
        there = float(np.einsum("ij,ij->j", other.U, self.G.times(other.V)) @ other.s)
        return there - self.inner + float(self.grad_b @ (other.b - self.at.b))


class Objective(ABC):
    """What the solvers and the certificate need of a loss."""

    dtype: DTypeLike = np.float64
    """The precision of `evaluate` and `linearization`."""

    has_exact_model = False
    """Whether the Hessian is the Kronecker product that the solver takes it for."""

    sweeps = 1
    """Products with the gradient and its transpose that make one block iteration."""

    def __init__(self, problem: Problem, rows: Batches) -> None:
        self.problem, self.rows = problem, rows

    @property
    def is_on_driver(self) -> bool:
        """Whether an evaluation needs no round."""
        return False

    @property
    def flops(self) -> float:
        """About what an evaluation costs at a typical rank; infinite if that is unknown."""
        return _FLOPS_PER_ENTRY * self._entries * min(TYPICAL_RANK, *self.problem.shape)

    def adopt(self, other: Objective) -> None:
        """Take over what a copy of this objective has learned in a task."""
        vars(self).update(vars(other))

    def more_precise(self) -> Objective | None:
        """Return a form of the same loss with less rounding, if there is one."""
        return None

    @property
    def worker_state(self) -> Callable[[Any], WorkerState]:
        """What makes a chunk's state for the solvers that add one atom an epoch."""
        raise NotImplementedError

    def intercept_change(self, grad_b: Array) -> Array:
        """Return a change of a free intercept that cannot raise the loss."""
        raise NotImplementedError

    @abstractmethod
    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        """Return the loss and its gradients with respect to P, Q and b."""

    @abstractmethod
    def linearize(self, at: Iterate) -> Linearization:
        """Linearise the loss."""

    @abstractmethod
    def along(self, at: Point, direction: Array) -> Array:
        """Return the loss and two derivatives as Q moves along `direction`."""

    @abstractmethod
    def features(self, linearization: Linearization) -> HessianFactor:
        """Return the model of the curvature over the features, for a unit of weight."""

    def visible(self, block: Array) -> Array:
        """Remove from a block over the outputs the direction that the loss cannot see."""
        return block - block.mean(axis=0) if self.problem.loss.is_shift_invariant else block

    def intercept_step(self, outputs: HessianFactor, grad_b: Array) -> Array:
        """Return the Newton step on the intercept, with its sign reversed."""
        if not self.problem.free_intercept:
            return np.zeros_like(grad_b)
        by = outputs.values + FLAT * outputs.values.max()
        return self.visible(outputs.divide(self.visible(grad_b)[:, None], by[:, None])[:, 0])

    def curvature_request(
        self, linearization: Linearization, at: Point, multiplier: float, evaluations: int
    ) -> Request | None:
        """Return what is worth sampling at a point near by, for about that many evaluations."""
        return None

    def survey(self, at: Point, request: Request | None) -> tuple[Any, Curvature | None]:
        """Return `evaluate`, and each output's curvature if the outputs differ in it."""
        return self.evaluate(at), None

    def evaluate_intercept(self, at: Point) -> tuple[float, Array]:
        """Return the loss and its gradient with respect to b."""
        loss, _, _, grad_b = self.evaluate(at)
        return loss, grad_b

    def left_out_slope(self, at: Iterate, along_V: Array, by_output: Array) -> float:
        """Return `passes.left_out_slope` over all the rows."""
        return self.rows.sum(left_out_slope, at.point, at.V, along_V, by_output, self.dtype)

    def excess(self, linearization: Linearization, radius: float) -> float:
        """Bound how far the loss is above its least value in the ball, without the gap."""
        return linearization.loss - self.problem.floor

    def loose_bound(self, at: Iterate | None, value: float) -> float:
        """Bound how far an objective `value` is above the least, without any further work."""
        if self.rows.sampled:
            return math.inf
        rounding = self.rounding(at) if at else _DOUBLE_NOISE[0] * self.problem.loss_at_zero
        return value - self.problem.floor + rounding

    def allow_float32(self) -> None:
        """Work in single precision from now on, if that is faster and the data's range allows."""
        problem = self.problem
        squares = problem.mean_squares[problem.mean_squares > 0]
        if squares.size:  # a column that is lost beside a typical one may as well underflow
            squares = squares[squares > LOST_SQUARE * np.median(squares)]
        if problem.divisors is not None:  # the rows are read before they are scaled
            squares = np.append(squares, problem.divisors[np.isfinite(problem.divisors)] ** 2)
        sizes = np.append(squares, [problem.loss_at_zero, problem.loss_at_zero / problem.weight])
        is_in_range = sizes.min() > 1 / _SINGLE_RANGE and sizes.max() < _SINGLE_RANGE
        if self._entries > _SINGLE_ENTRIES and is_in_range:
            self.dtype = np.float32

    @property
    @abstractmethod
    def _entries(self) -> float:
        """About how many numbers an evaluation reads or makes."""

    def magnitude(self, at: Iterate) -> float:
        """Return the size of the terms that cancel in the loss."""
        problem = self.problem
        scores = math.sqrt(
            problem.loss_at_zero * self.uncancelled(at) / max(problem.n_rows, ROUND_ROWS)
        )
        return scores if problem.loss.is_quadratic else scores + problem.weight

    def uncancelled(self, at: Iterate) -> float:
        """Return what ``|X W|^2`` would be if the features were uncorrelated."""
        problem = self.problem
        return problem.weight * problem.observed * float(problem.mean_squares @ at.U**2 @ at.s**2)

    def gradient_magnitude(self, at: Iterate) -> float:
        """Return the size of the terms that cancel in the gradient; the rows' errors are random."""
        problem = self.problem
        residuals = 2 * problem.loss_at_zero + self.uncancelled(at)
        return problem.frobenius * math.sqrt(residuals / problem.n_rows)

    def rounding(self, at: Iterate) -> float:
        """Return the change of the loss near `at` that is lost in rounding."""
        floor, eps = _SINGLE_NOISE if self.dtype == np.float32 else _DOUBLE_NOISE
        return floor * self.problem.loss_at_zero + eps * self.magnitude(at)
