"""The correction of an epoch in the symmetric and PSD domains, where ``W = P diag(signs) P^T``."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.projection import shrink_to_ball
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.operator import Domain
from dfwlearn.solvers.corrective.factors import coordinates
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.corrective.refine import Correction, Trial
from dfwlearn.solvers.regularization import Regularization


class SymmetricCorrection(Correction):
    """The block step sizes eigenvalues, and L-BFGS runs on ``z = sqrt(2) P`` along the axes."""

    _most_damping = 1e6  # the model of a whole matrix's curvature is rougher

    def __init__(
        self,
        objective: Objective,
        point: Linearization,
        proposal: Proposal,
        regularization: Regularization,
    ) -> None:
        super().__init__(objective, point, proposal, regularization)
        at, V = point.at, self.V
        self.old = np.zeros(V.shape[1])
        self.old[: at.rank] = at.s * np.sign(np.einsum("ij,ij->j", at.U, at.V))
        self.slopes = np.einsum("ij,ij->j", V, self.GV)
        self.curvatures = np.diag(self.features.gram(V)) * np.diag(point.outputs.gram(V))
        self.axes, self.features = self.features.diagonalised()
        self.working_axes = None if self.axes is None else self.axes.astype(objective.dtype)

    def _try(self, damping: float) -> Trial:
        alpha, radius = self.regularization.alpha, self.regularization.radius
        curvatures = damping * self.curvatures
        wanted = self.old - self.slopes / curvatures
        is_psd = self.regularization.domain is Domain.PSD
        sizes = np.maximum(wanted, 0) if is_psd else np.abs(wanted)
        sizes, multiplier = shrink_to_ball(sizes, radius, rates=1 / curvatures, least=alpha)
        self.values = np.sign(wanted) * sizes
        self.signs = np.sign(wanted[sizes > 0])
        z = coordinates(self.axes, (self.V * np.sqrt(2 * sizes))[:, sizes > 0]).ravel()
        self._n_weights = len(z)
        return Trial(z, *self._evaluate(z), sizes.sum(), float(multiplier))

    def _model_terms(self, damping: float) -> tuple[float, float]:
        step = self.values - self.old
        return self.slopes @ step, damping * self.curvatures @ step**2

    def _factors(self, z: Array, axes: Array | None) -> Point:
        P = z.reshape(len(self.V), len(self.signs)) / math.sqrt(2)
        P = P if axes is None else axes @ P.astype(axes.dtype, copy=False)
        return Point(P, P * self.signs.astype(P.dtype), self.point.at.b)

    def _evaluate(self, z: Array) -> tuple[float, Array]:
        loss, grad_P, grad_Q, _ = self.objective.evaluate(self._factors(z, self.working_axes))
        gradient = (grad_P + grad_Q * self.signs) / math.sqrt(2)
        gradient = coordinates(self.working_axes, gradient.astype(self.objective.dtype, copy=False))
        return loss, gradient.ravel().astype(np.float64, copy=False)

    def _preconditioner(self, start: Trial, budget: int) -> Callable[[Array], Array]:
        Q = self._factors(start.z, self.axes).Q
        curvatures, mix = np.linalg.eigh(self.point.outputs.gram(Q))
        by = np.outer(self.features.values, np.maximum(curvatures, 0)) + start.multiplier
        return lambda z: (self.features.divide(z.reshape(Q.shape) @ mix, by) @ mix.T).ravel()

    def _iterate(self, z: Array) -> Iterate:
        return Iterate.from_factors(*self._factors(z, self.axes))
