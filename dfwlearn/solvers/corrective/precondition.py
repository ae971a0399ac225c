"""Approximate inverses of the Hessian with respect to the factors and the intercept."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import FLAT, SATURATED
from dfwlearn.solvers.corrective.factors import Factors
from dfwlearn.solvers.corrective.soft import SoftModes
from dfwlearn.solvers.corrective.stiff import stiff_block

_RANK_TOLERANCE = 1e-15  # of the largest eigenvalue
_SPREAD_NOISE = 1e-5  # of a second moment that was summed in single precision
_NEARLY_DIAGONAL = 0.3  # the spectral norm of correlations that are not worth a rotation
_SINGLE_SPREAD = 1e5  # of curvatures, up to which single precision leaves the stiffest two digits


def _is_nearly_diagonal(gram: Array) -> bool:
    lengths = np.sqrt(np.diag(gram))
    if not (lengths > 0).all():
        return False
    values = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))
    return bool(np.abs(values - 1).max(initial=0) < _NEARLY_DIAGONAL)


def _decompose(gram: Array) -> tuple[Array, Array]:
    values, axes = np.linalg.eigh(gram)
    return np.maximum(values, _RANK_TOLERANCE * values.max(initial=0)), axes


class Preconditioner:
    """Inverts a block-diagonal model of the Hessian; l is the multiplier.

    The block of P is ``A (x) Q^T B Q + l``. Output k has a block of its own for its row of Q and
    its intercept, ``h_k (c_k c_k^T + S) + l``. Here c_k is the mean of ``[X P, 1]`` under that
    output's curvature, which lies far from the origin for a class, and S is the spread about
    these means, pooled over the outputs. Using the means halves the evaluations. Without such
    moments, the block of Q is ``B (x) P^T A P + l``. A `StiffBlock` may cost `budget` evaluations.
    """

    def __init__(
        self,
        factors: Factors,
        z: Array,
        moments: list[Array],
        multiplier: float,
        budget: int,
        soft: SoftModes,
    ) -> None:
        self.factors, outputs = factors, factors.linearization.outputs
        self.soft = soft
        P, Q, _ = factors.split(z)
        # Q starts with orthogonal columns, so a loss that treats all outputs alike needs no axes.
        gram = outputs.gram(Q)
        alike = factors.objective.problem.loss.is_uniform or _is_nearly_diagonal(gram)
        self.p_axes: Array | None
        values, self.p_axes = (np.diag(gram), None) if alike else _decompose(gram)
        self.p_by = np.outer(factors.features.values, values) + multiplier
        self.stiff = stiff_block(factors, z, self.p_by.max(axis=1, initial=0), multiplier, budget)
        self._choose_precision()
        self.by_output = bool(moments) and moments[0][:, -1].sum() > SATURATED
        if not self.by_output:
            values, self.q_axes = _decompose(factors.features.gram(P))
            self.q_by = np.outer(outputs.values, values) + multiplier
            return
        sums = moments[0][:, :-1]
        h = moments[0][:, -1]
        total = moments[1][:-1, :-1]
        self.h = h + FLAT * h.max()
        means = sums / self.h[:, None]
        # Rounding must not pass for a direction without spread.
        spread = (total - means.T @ sums + _SPREAD_NOISE * np.diag(np.diag(total))) / self.h.sum()
        values, self.q_axes = _decompose(spread)
        self.q_by = np.outer(self.h, values) + multiplier
        self.means = (means - factors.pivot @ P) @ self.q_axes
        self.solved_means = self.means / self.q_by
        self.stiffness = 1 / self.h + (self.means * self.solved_means).sum(axis=1)

    def _choose_precision(self) -> None:
        """Solve the block of P, which is the large one, in the objective's precision if it can."""
        is_mild = self.p_by.max(initial=0) < _SINGLE_SPREAD * self.p_by.min(initial=np.inf)
        dtype = self.factors.objective.dtype if is_mild else np.float64
        features = self.factors.features
        self.features = replace(features, basis=features.basis.astype(dtype, copy=False))
        self.p_by = self.p_by.astype(dtype, copy=False)
        if self.p_axes is not None:
            self.p_axes = self.p_axes.astype(dtype, copy=False)

    def _solve_features(self, P: Array) -> Array:
        P = P.astype(self.p_by.dtype, copy=False)
        if self.p_axes is None:
            return self.features.divide(P, self.p_by)
        return self.features.divide(P @ self.p_axes, self.p_by) @ self.p_axes.T

    def _solve_outputs(self, Q: Array, b: Array) -> tuple[Array, Array]:
        objective, outputs = self.factors.objective, self.factors.linearization.outputs
        if not self.by_output:
            return outputs.divide(Q, self.q_by), objective.intercept_step(outputs, b)
        Q = Q / self.q_by
        if objective.problem.free_intercept:
            Q -= self.solved_means * b[:, None]
            return Q, b / self.h - np.einsum("ij,ij->i", self.means, Q)
        along = np.einsum("ij,ij->i", self.means, Q) / self.stiffness  # Sherman and Morrison
        return Q - self.solved_means * along[:, None], b

    def __call__(self, vector: Array) -> Array:
        factors, objective = self.factors, self.factors.objective
        P, Q, b = factors.split(vector)
        Q, b = objective.visible(Q.astype(float)), objective.visible(b.astype(float))
        more_P, more_Q = self.soft(P, Q)
        step = self._solve_features(P)
        if self.stiff is None:
            Q, b = self._solve_outputs(Q @ self.q_axes, b)
            Q = Q @ self.q_axes.T
        else:
            step[self.stiff.rows], Q, b = self.stiff.solve(Point(P, Q, b))
        step += more_P
        return factors.join(step, objective.visible(Q + more_Q), objective.visible(b), vector.dtype)
