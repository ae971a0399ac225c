"""A loss of the whole matrix, whose gradient is formed once an epoch."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from dfwlearn.engine.base import call_method
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.matrix_loss import Factored, WholeInformation, check_tangent
from dfwlearn.kernels.passes import Point
from dfwlearn.kernels.worker_state import Information
from dfwlearn.objectives.base import Objective, Problem, Tangent
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import Metric
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.operator import Dense


class WholeObjective(Objective):
    """Sums the methods of a `WholeChunk`. A subclass models the curvature."""

    def __init__(self, problem: Problem, rows: Batches) -> None:
        super().__init__(problem, rows)
        self._metrics: tuple[Metric, Metric] | None = None
        self._evaluations, self._loss_then, self._from_batch = 0, 0.0, False

    @abstractmethod
    def _curvature(self, W: Factored, G: Array) -> tuple[Metric, Metric]:
        """Return A and B of a model ``D -> A D B`` of the Hessian."""

    @property
    @abstractmethod
    def _curvature_cost(self) -> float:
        """What that model costs, in evaluations."""

    @property
    def information(self) -> Callable[[Any], Information]:
        return WholeInformation

    def magnitude(self, at: Iterate) -> float:
        return self.problem.loss_at_zero

    def uncancelled(self, at: Iterate) -> float:
        return self.problem.loss_at_zero  # there are no scores to go by

    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        self._evaluations += 1
        loss, grad_P, grad_Q = self.rows.sum(call_method, "evaluate", at.P, at.Q, self.dtype)
        return loss, grad_P, grad_Q, np.zeros_like(at.b)

    def along(self, at: Point, direction: Array) -> Array:
        return self.rows.sum(call_method, "along", Factored(at.P, at.Q), Factored(at.P, direction))

    def tangent(self, at: Iterate) -> Tangent:
        W = Factored(*at.point[:2])
        loss, G = self.rows.sum(call_method, "tangent", W, self.dtype)
        check_tangent(loss, G)
        moved = abs(loss - self._loss_then) > 0.2 * abs(loss)
        earned = self._evaluations >= (1 if moved else 8) * self._curvature_cost
        stale = earned and (self._from_batch or not self.problem.loss.quadratic)
        if self._metrics is None or stale:
            self._metrics = self._curvature(W, G)
            self._evaluations, self._loss_then, self._from_batch = 0, loss, self.rows.sampled
        outputs, pivot = self._metrics[1], np.zeros(len(G))
        return Tangent(at, loss, Dense(G), G @ at.V, 0 * at.b, outputs, pivot, self.dtype)

    def features(self, tangent: Tangent) -> Metric:
        assert self._metrics is not None
        return self._metrics[0]
