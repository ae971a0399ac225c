"""A user's task, whose curvature is learned from how its gradient answers random steps."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.engine.base import call_method
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.matrix_loss import Factored
from dfwlearn.models.custom.chunk import directions
from dfwlearn.objectives.base import Problem
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.matrix_loss import MatrixLossObjective

_PROBES, _PROBE_FLOATS = (4, 64), 2**23
_WHOLE_SIDE = 1024
_SWEEPS = 4
_FLOOR = 1e-11


def _factor(D: Array, Y: Array, other: HessianFactor) -> HessianFactor:
    """Return the A that solves ``A (sum D B D^T) A = sum Y B^-1 Y^T``, where B is `other`.

    Unlike a least-squares fit of ``Y = A D B`` it is always positive, and it too is exact if
    the Hessian has that form. With too few probes for a whole matrix, A is diagonal.
    """
    side, root = D.shape[1], np.sqrt(other.values)[:, None]
    D, Y = (
        np.vstack([other.analyse(M.T) * scale for M in stack])
        for stack, scale in ((D, root), (Y, 1 / root))
    )
    if side > _WHOLE_SIDE or len(D) < 1.5 * side:
        metric = HessianFactor.of(np.linalg.norm(Y, axis=0) / np.linalg.norm(D, axis=0))
    else:  # through square roots, which lose half as many digits
        R = np.asarray(np.linalg.qr(D, mode="r"))
        _, values, vectors = np.linalg.svd(np.linalg.qr(Y, mode="r") @ R.T)
        basis, values, _ = np.linalg.svd(np.linalg.solve(R, vectors.T * np.sqrt(values)))
        metric = HessianFactor(basis, values**2)
    return HessianFactor(metric.basis, np.maximum(metric.values, _FLOOR * metric.values.max()))


def kronecker_fit(D: Array, Y: Array) -> tuple[HessianFactor, HessianFactor]:
    """Return positive A and B such that ``Y[k]`` is near ``A D[k] B``."""
    B = HessianFactor.of(np.ones(D.shape[2]))
    for _ in range(_SWEEPS):
        A = _factor(D, Y, B)
        B = _factor(D.transpose(0, 2, 1), Y.transpose(0, 2, 1), A)
    return A, B


class TaskObjective(MatrixLossObjective):
    """`slope` is the norm of the gradient at 0, and `reach` a guess of the norm of the solution."""

    def __init__(
        self, problem: Problem, rows: Batches, symmetric: bool, slope: float, reach: float
    ) -> None:
        super().__init__(problem, rows)
        self._symmetric, self._slope, self._reach = symmetric, slope or 1.0, reach
        self._step = 1e-2 * min(reach, problem.loss_at_zero / self._slope)
        sides = problem.shape
        count = int(np.clip(math.ceil(2 * max(sides) / min(sides)), *_PROBES))
        self._count = max(1, min(count, _PROBE_FLOATS // math.prod(sides)))

    @property
    def _entries(self) -> float:
        return 0  # a task always works in double precision

    def gradient_magnitude(self, at: Iterate) -> float:
        return self._slope

    @property
    def _curvature_cost(self) -> float:
        return self._count + 6

    def _curvature(self, W: Factored, G: Array) -> tuple[HessianFactor, HessianFactor]:
        # A step that changes the gradient by a few percent is clear of rounding, and sees the
        # curvature of a loss such as Huber's also from where that is flat.
        wanted = 0.03 * max(float(np.linalg.norm(G)), 1e-4 * self._slope)
        for _ in range(6):
            change = float(
                np.linalg.norm(self.rows.sum(call_method, "probe", W, self._step, 0, 1) - G)
            )
            if 0.1 * wanted < change < 10 * wanted or (change < wanted and self._is_far):
                break
            ratio = wanted / max(change, 1e-3 * wanted) if math.isfinite(change) else 1e-3
            self._step = min(self._step * ratio, self._reach)
        Y = (self.rows.sum(call_method, "probe", W, self._step, 0, self._count) - G) / self._step
        if np.isfinite(Y).all() and np.linalg.norm(Y) * self._step > 1e-10 * wanted:
            return kronecker_fit(directions(G.shape, self._symmetric, 0, self._count), Y)
        flat = 1e-3 * self._slope / self._reach
        return HessianFactor.of(np.ones(G.shape[0])), HessianFactor.of(np.full(G.shape[1], flat))

    @property
    def _is_far(self) -> bool:
        return self._step >= self._reach
