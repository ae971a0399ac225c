"""Any loss, through rounds over the rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.cores import cross, product
from dfwlearn.kernels import curvature, gram, passes
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.compiled import is_W_cheaper
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.fused import INSTRUCTION_SETS, LOSSES
from dfwlearn.kernels.importance import Plan
from dfwlearn.kernels.linear_state import worker_state
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.kernels.worker_state import WorkerState
from dfwlearn.objectives.base import LOST_SQUARE, ROUND_ROWS, TYPICAL_RANK, Linearization, Objective
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.by_output import ROUND_PRODUCTS, Curvature, Survey, affordable_request
from dfwlearn.objectives.hessian import EIGH_FLOPS, SATURATED, HessianFactor, rounding_on_diagonal
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.oracles.operator import Dense

_SKETCH_FLOATS = 2**23  # keeps a sketch to 64 MB
_SKETCH_WIDTHS = 8, 128  # wider ones cost more to apply than they save
_APPLY_FLOPS = 32  # for each entry of a sketch: 8 products a step, on one core in double precision
_LEAST_GAIN = 3  # a direction that the diagonal misjudges by less costs L-BFGS hardly a step
_THINNEST = 16  # a thinner product is limited by memory, not arithmetic
LOSS_FLOPS = 200  # what the loss of one score costs, in multiplications
_MOVED = 0.1  # the change of the logarithm of the total curvature that outdates the model
_EARNED, _EARNED_AT_REST = 10, 20  # times its cost, which must be spent before it is rebuilt
_PROBES = 16  # random directions, which estimate a row's leverage to within a third
_RIDGE = 1e-3  # of the mean curvature, so that a feature which one sample missed takes not all
_PASSES_FOR_COUPLING = 8  # without it, the best intercept of a softmax takes about twenty
_FEW_OUTPUTS = 32  # their Hessian is a smaller message than a block of directions


class _Products:
    """A gradient that is never formed: each product is a round."""

    def __init__(self, rows: Batches, at: Point, dtype: DTypeLike) -> None:
        self._rows, self._at, self._dtype, self.shape = rows, at, dtype, (len(at.P), len(at.Q))

    def times(self, V: Array) -> Array:
        return self._rows.sum(passes.gradient_times, self._at, V, self._dtype)

    def transpose_times(self, U: Array) -> Array:
        return self._rows.sum(passes.gradient_transpose_times, self._at, U, self._dtype)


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
        self._whitener: Array | None = None
        self._features: HessianFactor | None = None
        self._work = 0.0  # multiplications for each row since the model was built
        self._curvature_then = 0.0
        self._from_batch = False

    @property
    def worker_state(self) -> Callable[[Any], WorkerState]:
        return partial(worker_state, self.dense_gradient)

    @property
    def _entries(self) -> float:
        d, m = self.problem.shape
        return self.design.n_rows * (d * self.design.density + 10 * m) / 4

    def _products(self, rank: int) -> float:
        """Return the multiplications that an evaluation makes for each row."""
        d, m = self.problem.shape
        return (2 * d * self.design.density + 3 * m) * max(rank, _THINNEST) + LOSS_FLOPS * m

    def evaluate(self, at: Point, dtype: DTypeLike) -> tuple[float, Array, Array, Array]:
        self.count_work(at.P.shape[1])
        if not self._shares_W(at.P.shape[1]):
            return self.rows.sum(passes.evaluate, at, dtype)
        P, Q = at.P.astype(dtype, copy=False), at.Q.astype(dtype, copy=False)
        value, G, grad_b = self.rows.sum(passes.evaluate_formed, product(P, Q.T), at.b, dtype)
        return value, product(G, Q), cross(G, P).astype(np.float64), grad_b

    def _shares_W(self, rank: int) -> bool:
        """Return whether to form W once for all threads, where each would else form its own."""
        engine, design, (d, m) = self.rows.engine, self.design, self.problem.shape
        is_sparse = design.density < 1 and self.dense_gradient and not self.loss.is_masked
        is_compiled = INSTRUCTION_SETS and engine.kernels != "numpy" and type(self.loss) in LOSSES
        if not (is_sparse and is_compiled and engine.is_local and engine.threads > 1):
            return False
        return is_W_cheaper(design.n_rows, d, m, rank, design.n_rows * d * design.density)

    def count_work(self, rank: int) -> None:
        """Take note of an evaluation, which helps to pay for the next model of the curvature."""
        self._work += self._products(rank)

    def curvature_request(
        self, point: Linearization, at: Point, multiplier: float, evaluations: int
    ) -> Request | None:
        rank = at.P.shape[1]
        if self.loss.is_quadratic or self.loss.is_masked or not (self.dense_gradient and rank):
            return None
        n = max(self.design.n_rows, ROUND_ROWS)
        budget = evaluations * (ROUND_PRODUCTS + n * self._products(rank))
        features = self.features(point)
        least = multiplier / point.outputs.along(at.Q).max()
        return affordable_request(self.problem, features, at, point.pivot, least, budget)

    def survey(self, at: Point, request: Request | None, dtype: DTypeLike) -> Survey:
        if self.loss.is_uniform:
            return self.evaluate(at, dtype), None
        if request is None:
            sums = self.rows.sum(passes.survey, at, dtype, False)
        else:
            sums = self.rows.sum(curvature.survey, at, dtype, request)
        return sums[:4], Curvature.of(sums[4:], request, self.null.is_free)

    def sampling_plan(self, at: Iterate, size: float, rng: np.random.RandomState) -> Plan:
        """Return how to draw about `size` rows by their curvature and their leverage."""
        features = self._features
        if self._whitener is None and features is not None and at.rank:
            values = _PROBES * (features.values + _RIDGE * features.values.mean())
            noise = rng.standard_normal((len(values), _PROBES))
            self._whitener = features.synthesise(noise / np.sqrt(values + TINY)[:, None])
        seed = int(rng.randint(2**31 - 1))
        totals = self.null.weights if self.loss.is_masked else self.null.totals
        return Plan(seed, size, self.design.weight, totals, self._whitener)

    def evaluate_intercept(self, at: Point) -> tuple[float, Array]:
        return self.rows.sum(passes.evaluate_intercept, at)

    def along(self, at: Point, direction: Array, dtype: DTypeLike) -> Array:
        return self.rows.sum(passes.along, at, direction, dtype)

    def linearize(self, at: Iterate, dtype: DTypeLike) -> Linearization:
        V = None if self.dense_gradient else at.V
        sums = self.rows.sum(passes.linearize, at.point, V, self.couples_outputs, dtype)
        return self.linearization_of(at, sums, dtype)

    @property
    def _coupling_cost(self) -> float:
        """The multiplications for each row of the whole Hessian over the outputs."""
        m = self.problem.shape[1]
        return m**2 * (1 + EIGH_FLOPS * m / max(self.design.n_rows, ROUND_ROWS))

    @property
    def couples_outputs(self) -> bool:
        """Whether a linearization has the whole Hessian over the outputs, or its diagonal."""
        is_cheap = self.dense_gradient and self._coupling_cost <= self._products(TYPICAL_RANK)
        return self.loss.is_coupled and (self.problem.shape[1] <= _FEW_OUTPUTS or is_cheap)

    @property
    def has_exact_outputs(self) -> bool:
        return super().has_exact_outputs or self.couples_outputs

    def intercept_hessian(self, point: Linearization) -> HessianFactor | None:
        is_cheap = self._coupling_cost <= _PASSES_FOR_COUPLING * self._products(point.at.rank)
        if self.has_exact_outputs or not (is_cheap and self.dense_gradient):
            return super().intercept_hessian(point)
        at = point.at
        hessian = self.rows.sum(passes.linearize, at.point, at.V[:, :0], True, point.dtype)[3]
        return HessianFactor.of(hessian) if np.trace(hessian) > SATURATED else None

    def linearization_of(self, at: Iterate, sums: Any, dtype: DTypeLike) -> Linearization:
        """Return the linearization that the `sums` of `passes.linearize` describe."""
        d, m = self.problem.shape
        loss, back, grad_b, hessian, row_sum = sums
        is_dense = self.dense_gradient
        G = Dense(np.ascontiguousarray(back)) if is_dense else _Products(self.rows, at.point, dtype)
        total = float(np.trace(hessian) if hessian.ndim == 2 else hessian.sum())
        if not total > SATURATED * self.design.weight:
            hessian = np.full(m, SATURATED * self.design.weight)
            total = math.inf
        pivot = row_sum / total if self.null.is_free else np.zeros(d)
        grad_b = grad_b if self.null.is_free else np.zeros(m)
        GV = G.times(at.V) if is_dense else back
        return Linearization(
            at, loss, G, GV, grad_b, HessianFactor.of(hessian), pivot, dtype, dtype
        )

    def learn_from(self, other: RowObjective) -> None:
        """Take over the model of the curvature from an objective with much the same Hessian."""
        self._features, self._curvature_then = other._features, other._curvature_then
        self._work = other._work

    def features(self, point: Linearization) -> HessianFactor:
        """Rebuild the model when the rows' curvature has moved and the cost has been earned."""
        d = self.problem.shape[0]
        n = max(self.design.n_rows, ROUND_ROWS)
        total = float(point.outputs.values.sum())
        if self._features is not None:
            if self.dense_hessian:  # the driver has half the rate of a pass
                cost = 0.5 * (d * self.design.density) ** 2 + 2 * EIGH_FLOPS * d**3 / n
            else:
                width = self._sketch_shape()[0]
                cost = 8 * d * self.design.density * width + 2 * EIGH_FLOPS * d * width**2 / n
                cost += self._products(point.at.rank)  # for the rows' curvatures
            moved = abs(math.log(total / self._curvature_then)) > _MOVED
            is_earned = self._work >= (_EARNED if moved else _EARNED_AT_REST) * cost
            settled = self.loss.is_quadratic or not is_earned
            is_precise = np.can_cast(point.dtype, self._features.basis.dtype)
            if settled and is_precise and not self._from_batch:
                return self._features
        alike = self.loss.is_uniform or not (point.at.rank or self.loss.is_quadratic)
        at = None if alike else point.at.point
        self._from_batch = self.rows.sampled
        self._features = None  # frees the old one first
        self._features = (self._whole_factor if self.dense_hessian else self._sketch)(
            at, point.dtype
        )
        self._work, self._curvature_then = 0.0, total
        return self._features

    def _whole_factor(self, at: Point | None, dtype: DTypeLike) -> HessianFactor:
        xx, sums, total = self.rows.sum(gram.weighted_gram, at, dtype)
        if not total > 0:
            return self._whole_factor(None, dtype)
        xx /= total
        noise = rounding_on_diagonal(xx, dtype)
        if self.null.is_free:
            xx -= np.outer(sums / total, sums / total)
        # A column that varies less than this cannot move a score at the working precision.
        least = LOST_SQUARE * self.design.typical_spread**2 if dtype == np.float32 else 0.0
        np.fill_diagonal(xx, np.where(self.design.mean_squares > least, np.diag(xx) + noise, 0.0))
        return HessianFactor.of_sums(xx, dtype)

    def _sketch_shape(self) -> tuple[int, float]:
        """Return the sketch's width, and the least gain of a direction that is kept."""
        d, m = self.problem.shape
        width = min(d // 2, int(np.clip(_SKETCH_FLOATS // d, *_SKETCH_WIDTHS)))
        if _APPLY_FLOPS * d * width <= self.design.n_rows * (2 * d * self.design.density + 3 * m):
            return width, 0.0
        # Applying it would cost more than the products with the rows, so few directions are kept.
        return min(width, _THINNEST), _LEAST_GAIN

    def _sketch(self, at: Point | None, dtype: DTypeLike) -> HessianFactor:
        moments = self.rows.sum(gram.weighted_moments, at, dtype)
        if not moments.weight > 0:
            return self._sketch(None, dtype)
        mean = moments.mean if self.null.is_free else 0 * moments.mean
        narrow = max(_SKETCH_WIDTHS[0], self.problem.shape[1] // 2)
        step = self._sketch_shape()[0] if self.dense_gradient else narrow

        def times(U: Array) -> Array:
            parts = [
                self.rows.sum(gram.weighted_gram_times, at, U[:, i : i + step], dtype)
                for i in range(0, U.shape[1], step)
            ]
            return np.hstack([U[:, :0], *parts]) / moments.weight - np.outer(mean, mean @ U)

        diagonal = moments.mean_squares(self.null.is_free) * (self.design.mean_squares > 0)
        return HessianFactor.sketch(times, diagonal, *self._sketch_shape()).rounded(dtype)
