"""A user's task, whose curvature is learned from how its gradient answers random steps."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.base import Engine
from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.matrix_loss import Factored
from dfwlearn.models.custom.chunk import TaskChunk, directions
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import HessianFactor, Kronecker
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.matrix_loss import MatrixLossObjective
from dfwlearn.objectives.problem import Problem
from dfwlearn.oracles.operator import Domain
from dfwlearn.solvers.options import Options

_PROBES = 4, 64  # gradients; a few already show every row and column of a square matrix
_PROBE_FLOATS = 2**23  # keeps their message to 64 MB
_WHOLE_SIDE = 1024  # beyond it, the decompositions cost more than they save
_OVERDETERMINED = 1.5  # equations for each unknown, which a whole matrix needs
_SWEEPS = 4  # of fitting A and B in turn, which converges fast
_FLOOR = 1e-11  # of the largest curvature, below which a finite difference sees nothing
_FIRST_STEP = 1e-2  # of the distance over which the loss could fall to 0
# A step that changes the gradient by a few percent is clear of rounding, and sees the curvature
# of a loss such as Huber's also from where that is flat.
_CHANGE = 0.03
_LEAST_GRADIENT = 1e-4  # of the gradient at 0, which stands in for one that has vanished
_TRIALS, _NEAR, _LONGEST_JUMP = 6, 10, 1e3  # to find that step within a factor, from any start
_NO_CHANGE = 1e-10  # of the wanted change: the loss is linear here
_FLAT = 1e-3  # the curvature then assumed, in units of the slope over the reach


def _factor(D: Array, Y: Array, other: HessianFactor) -> HessianFactor:
    """Return the A that solves ``A (sum D B D^T) A = sum Y B^-1 Y^T``, where B is `other`.

    Unlike a least-squares fit of ``Y = A D B`` it is always positive, and it too is exact if
    the Hessian has that form. With too few probes for a whole matrix, A is diagonal.
    """
    side = D.shape[1]
    root = np.sqrt(other.values)[:, None]
    D, Y = (
        np.vstack([other.analyse(M.T) * scale for M in stack])
        for stack, scale in ((D, root), (Y, 1 / root))
    )
    if side > _WHOLE_SIDE or len(D) < _OVERDETERMINED * side:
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
        self._symmetric = symmetric
        self._slope = slope or 1.0
        self._reach = reach
        self._step = _FIRST_STEP * min(reach, problem.null.value / self._slope)
        sides = problem.shape
        count = int(np.clip(math.ceil(2 * max(sides) / min(sides)), *_PROBES))
        self._count = max(1, min(count, _PROBE_FLOATS // math.prod(sides)))

    @property
    def flops(self) -> float:
        return math.inf  # the user's own code can cost anything

    @property
    def _entries(self) -> float:
        return 0  # a task always works in double precision

    def gradient_magnitude(self, at: Iterate) -> float:
        return self._slope

    @property
    def _curvature_cost(self) -> float:
        return self._count + _TRIALS

    def _curvature(self, W: Factored, G: Array, dtype: DTypeLike) -> Kronecker:
        wanted = _CHANGE * max(float(np.linalg.norm(G)), _LEAST_GRADIENT * self._slope)
        for _ in range(_TRIALS):
            change = float(np.linalg.norm(self.rows.sum(TaskChunk.probe, W, self._step, 0, 1) - G))
            if wanted / _NEAR < change < _NEAR * wanted or (change < wanted and self._is_far):
                break
            ratio = wanted / max(change, wanted / _LONGEST_JUMP)
            ratio = ratio if math.isfinite(change) else 1 / _LONGEST_JUMP
            self._step = min(self._step * ratio, self._reach)
        Y = (self.rows.sum(TaskChunk.probe, W, self._step, 0, self._count) - G) / self._step
        if np.isfinite(Y).all() and np.linalg.norm(Y) * self._step > _NO_CHANGE * wanted:
            return kronecker_fit(directions(G.shape, self._symmetric, 0, self._count), Y)
        flat = _FLAT * self._slope / self._reach
        return HessianFactor.of(np.ones(G.shape[0])), HessianFactor.of(np.full(G.shape[1], flat))

    @property
    def _is_far(self) -> bool:
        return self._step >= self._reach


class TaskSolver(TraceNormSolver):
    """Solves a user's task, on bound `TaskChunk`s; the `facts` are those of `TaskObjective`."""

    def __init__(
        self, engine: Engine, problem: Problem, options: Options, domain: Domain, *facts: float
    ) -> None:
        super().__init__(engine, problem, options)
        self.domain, self._facts = domain, facts

    def _make_objective(self) -> TaskObjective:
        rows = Batches(self.engine, self.engine.n_rows, TaskChunk.batch)
        return TaskObjective(self.problem, rows, self.domain is not Domain.GENERAL, *self._facts)
