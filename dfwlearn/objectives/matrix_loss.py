"""A loss of the whole matrix, whose gradient is formed once an epoch."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.base import call_method
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.matrix_loss import (
    Factored,
    MatrixLossChunk,
    MatrixLossState,
    check_linearization,
)
from dfwlearn.kernels.worker_state import WorkerState
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import HessianFactor, Kronecker
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.oracles.operator import Dense

_MOVED = 0.2  # the relative change of the loss that outdates the model of the curvature
_EARNED_AT_REST = 8  # times its cost, which must otherwise be spent before it is rebuilt


class MatrixLossObjective(Objective):
    """Sums the methods of a `MatrixLossChunk`. A subclass models the curvature."""

    def __init__(self, problem: Problem, rows: Batches) -> None:
        super().__init__(problem, rows)
        self._factors: Kronecker | None = None
        self._evaluations, self._loss_then, self._from_batch = 0, 0.0, False

    @abstractmethod
    def _curvature(self, W: Factored, G: Array, dtype: DTypeLike) -> Kronecker:
        """Return A and B of a model ``D -> A D B`` of the Hessian."""

    @property
    @abstractmethod
    def _curvature_cost(self) -> float:
        """What that model costs, in evaluations."""

    @property
    def worker_state(self) -> Callable[[Any], WorkerState]:
        return MatrixLossState

    def magnitude(self, at: Iterate) -> float:
        return self.null.value

    def uncancelled(self, at: Iterate) -> float:
        return self.null.value if at.rank else 0.0  # there are no scores to go by

    def evaluate(self, at: Point, dtype: DTypeLike) -> tuple[float, Array, Array, Array]:
        self._evaluations += 1
        loss, grad_P, grad_Q = self.rows.sum(
            call_method, MatrixLossChunk.evaluate, at.P, at.Q, dtype
        )
        return loss, grad_P, grad_Q, np.zeros_like(at.b)

    def along(self, at: Point, direction: Array, dtype: DTypeLike) -> Array:
        return self.rows.sum(
            call_method, MatrixLossChunk.along, Factored(at.P, at.Q), Factored(at.P, direction)
        )

    def linearize(self, at: Iterate, dtype: DTypeLike) -> Linearization:
        W = Factored(*at.point[:2])
        loss, G = self.rows.sum(call_method, MatrixLossChunk.visible_gradient, W, dtype)
        check_linearization(loss, G)
        moved = abs(loss - self._loss_then) > _MOVED * abs(loss)
        earned = self._evaluations >= (1 if moved else _EARNED_AT_REST) * self._curvature_cost
        stale = earned and (self._from_batch or not self.loss.is_quadratic)
        if self._factors is None or stale:
            self._factors = self._curvature(W, G, dtype)
            self._evaluations, self._loss_then, self._from_batch = 0, loss, self.rows.sampled
        outputs = self._factors[1]
        pivot = np.zeros(len(G))
        return Linearization(at, loss, Dense(G), G @ at.V, 0 * at.b, outputs, pivot, dtype, dtype)

    def features(self, point: Linearization) -> HessianFactor:
        assert self._factors is not None
        return self._factors[0]
