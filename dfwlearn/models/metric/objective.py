"""The metric learner's loss, with a model of its curvature."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.engine.base import call_method
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.matrix_loss import Factored
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.matrix_loss import MatrixLossObjective


class NeighbourObjective(MatrixLossObjective):
    """If the differences of pairs are normal with covariance C, the Hessian is near C (x) C."""

    @property
    def _entries(self) -> float:
        return self.problem.n_rows * min(self.problem.n_rows, 512) / 2

    def gradient_magnitude(self, at: Iterate) -> float:
        return math.sqrt(self.problem.n_rows) * float(self.problem.mean_squares.sum())

    @property
    def _curvature_cost(self) -> float:
        return 2 + self.problem.shape[0] / 64

    def _curvature(self, W: Factored, G: Array) -> tuple[HessianFactor, HessianFactor]:
        scatter, weight = self.rows.sum(call_method, "scatter", W, self.dtype)
        if not np.trace(scatter) > 1e-100:  # every row is fitted to the last digit
            return self._factors or (HessianFactor.of(np.ones(len(G))),) * 2
        # Rounding must not pass for a direction of low curvature.
        noise = 10 * np.finfo(np.dtype(self.dtype).name).eps * np.abs(np.diag(scatter))
        metric = HessianFactor.of((scatter + np.diag(noise)) / weight)
        return metric, HessianFactor(metric.basis, weight * metric.values)
