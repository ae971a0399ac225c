"""The metric learner's loss, with a model of its curvature."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.matrix_loss import Factored
from dfwlearn.models.metric.chunk import GROUP_ROWS, NeighbourChunk
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import SATURATED, HessianFactor, Kronecker, rounding_on_diagonal
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.matrix_loss import MatrixLossObjective
from dfwlearn.oracles.operator import Domain

_TYPICAL_WIDTH = 64  # of the products in an evaluation, where the scatter's are d wide


class NeighbourObjective(MatrixLossObjective):
    """If the differences of pairs are normal with covariance C, the Hessian is near C (x) C."""

    @property
    def _entries(self) -> float:
        return self.design.n_rows * min(self.design.n_rows, GROUP_ROWS) / 2

    def gradient_magnitude(self, at: Iterate) -> float:
        return math.sqrt(self.design.n_rows) * float(self.design.mean_squares.sum())

    @property
    def _curvature_cost(self) -> float:
        return 2 + self.problem.shape[0] / _TYPICAL_WIDTH

    def _curvature(self, W: Factored, G: Array, dtype: DTypeLike) -> Kronecker:
        scatter, weight = self.rows.sum(NeighbourChunk.scatter, W, dtype)
        if not np.trace(scatter) > SATURATED:
            return self._factors or (HessianFactor.of(np.ones(len(G))),) * 2
        noise = rounding_on_diagonal(scatter, dtype)
        factor = HessianFactor.of((scatter + np.diag(noise)) / weight)
        return factor, HessianFactor(factor.basis, weight * factor.values)


class MetricSolver(TraceNormSolver):
    """Solves for the metric, on bound `NeighbourChunk`s."""

    domain = Domain.PSD
    may_keep_mu = True

    def _make_objective(self) -> NeighbourObjective:
        return NeighbourObjective(self.problem, Batches(self.engine))
