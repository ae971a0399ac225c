"""An approximate inverse of the Hessian with respect to the factors and the intercept.

It starts from the Kronecker model, in which all outputs have the same curvature over the features.
A likelihood does not: a class is curved where its own rows lie. So the first pass of an epoch also
samples (row, output) entries by their curvature. From those, each output gets its own block for its
row of Q, and its own mean row, about which its intercept is measured.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dfwlearn.engine.cores import product
from dfwlearn.kernels.blocks import Blocks
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.by_output import Curvature
from dfwlearn.objectives.hessian import HessianFactor, eigen
from dfwlearn.objectives.problem import Problem
from dfwlearn.solvers.corrective.block_step import Step
from dfwlearn.solvers.corrective.factors import Factors
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.corrective.soft import SoftModes
from dfwlearn.solvers.corrective.stiff import StiffBlock
from dfwlearn.solvers.sweeps import driver_instructions

_PIVOTS_SHARE = 1 / 32  # of the multiplications of an evaluation
_NEARLY_DIAGONAL = 0.3  # the spectral norm of correlations that are not worth a rotation


def _diagonalised(gram: Array) -> tuple[Array, Array | None]:
    """Return the eigenvalues and vectors; or the diagonal and None if that is nearly the same."""
    lengths = np.sqrt(np.diag(gram))
    if lengths.all():
        correlations = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))
        if np.abs(correlations - 1).max(initial=0) < _NEARLY_DIAGONAL:
            return np.diag(gram), None
    return eigen(gram)


class _OutputBlocks:
    """Inverts ``h_k S_k + l`` for row k of Q, where S_k is the spread of X P under its curvature.

    S_k is the output's own along the axes that were sampled, and pooled over the outputs elsewhere.
    """

    def __init__(
        self, spread: Array, outputs: HessianFactor, multiplier: float, turn: Array, own: Array
    ) -> None:
        rest = np.linalg.qr(turn, mode="complete")[0][:, turn.shape[1] :]
        values, axes = eigen(rest.T @ spread @ rest)
        self._outputs, self._turn, self._rest = outputs, turn, rest @ axes
        self._by = np.outer(outputs.values, values) + multiplier
        self._own = Blocks(own, multiplier, driver_instructions())

    def solve(self, Q: Array) -> Array:
        own = product(self._own.solve(product(Q, self._turn)), self._turn.T)
        return own + product(self._outputs.divide(product(Q, self._rest), self._by), self._rest.T)


class _Pivots:
    """The mean row under each output's curvature, or one for them all, as columns.

    With wide sparse rows, products with all of it would cost a good part of an evaluation. So only
    the features that stand out most in some output are kept, which are the frequent ones.
    """

    def __init__(self, problem: Problem, pivots: Array) -> None:
        d, m = problem.shape
        self._kept: slice | Array = np.s_[:]
        count = int(
            _PIVOTS_SHARE
            * problem.design.n_rows
            * (2 * d * problem.design.density + 3 * m)
            / (2 * m)
        )
        if problem.design.density < 1 and pivots.shape[1] > 1 and count < d:
            lengths = np.einsum("ij,ij->i", pivots, pivots)
            self._kept = np.sort(np.argpartition(-lengths, count)[:count])
        self._pivots = pivots[self._kept]

    def without(self, P: Array, by_output: Array) -> Array:
        """Return P less the sum of each pivot's outer product with that row of `by_output`."""
        if self._pivots.shape[1] == 1:
            return P - self._pivots * by_output.sum(axis=0)
        P = P.astype(self._pivots.dtype)
        P[self._kept] -= product(self._pivots, by_output)
        return P

    def times(self, P: Array) -> Array:
        """Return a row for each pivot."""
        return product(self._pivots.T, P[self._kept])


class Preconditioner:
    """Inverts a model of the Hessian in which P, each row of Q, and b have blocks of their own.

    The block of P is ``A (x) Q^T B Q + l``, for the multiplier l. Each intercept is taken about its
    output's pivot, the mean row under that output's curvature, which lies far from the origin for
    a class. There it does not interact with the weights. A `StiffBlock` takes over what it covers.
    """

    def __init__(
        self,
        objective: Objective,
        point: Linearization,
        proposal: Proposal,
        step: Step,
        factors: Factors,
        request: Request | None,
        curvature: Curvature | None,
        holds_Q: bool,
    ) -> None:
        (P, Q, _), multiplier = step.point, step.multiplier
        self._loss, self._factors = objective.loss, factors
        self._features = features = objective.features(point)
        outputs = point.outputs
        if curvature is not None:  # the block step has changed its total
            change = curvature.by_output.sum() / outputs.values.sum()
            outputs = replace(outputs, values=change * outputs.values)
        self._totals = outputs.diagonal if curvature is None else curvature.by_output
        values, turn = _diagonalised(outputs.gram(Q))
        self._dtype = dtype = np.promote_types(factors.dtype, features.basis.dtype)
        self._by = (np.outer(features.values, values) + multiplier).astype(dtype)
        self._turn = None if turn is None else turn.astype(dtype)
        self._Q = Q.astype(dtype)
        self._pivots = _Pivots(objective.problem, point.pivot[:, None].astype(dtype))
        self._centres = np.broadcast_to(point.pivot @ P, Q.shape)

        self._stiff, self._holds_Q = None, holds_Q
        if request is not None and curvature is not None and request.axes.size:
            self._count = request.axes.shape[1]
            with suppress(np.linalg.LinAlgError):
                self._stiff = StiffBlock(objective.problem, request, curvature, proposal, step)
                return
        spread = features.gram(P) if curvature is None else curvature.spread
        self._soft = SoftModes(features, outputs, proposal, step, spread, dtype)
        sampled, own = np.zeros((factors.rank, 0)), np.zeros((len(Q), 0, 0))
        if curvature is None:
            self._h = outputs.values
        else:
            self._h, self._centres = curvature.by_output, curvature.centres
            outputs = HessianFactor.of(self._h)
            if curvature.pivots is not None:
                pivots = curvature.pivots.astype(dtype, copy=False)
                self._pivots = _Pivots(objective.problem, pivots)
            if request is not None and curvature.moments is not None and not request.axes.size:
                sampled, own = request.turn, curvature.moments
        self._blocks = _OutputBlocks(spread, outputs, multiplier, sampled, own)

    def _solve_features(self, coordinates: Array) -> Array:
        if self._turn is None:
            return coordinates / self._by
        return product(product(coordinates, self._turn) / self._by, self._turn.T)

    def __call__(self, vector: Array) -> Array:
        loss, features, pivots = self._loss, self._features, self._pivots
        P, Q, b = self._factors.split(vector)
        Q, b = loss.visible(Q.astype(float)), loss.balanced(b.astype(float), self._totals)
        Q -= self._centres * b[:, None]
        P = pivots.without(P, self._Q * b[:, None].astype(self._dtype))

        coordinates = features.analyse(P)
        step = self._solve_features(coordinates)
        if self._stiff is not None:
            step[-self._count :], Q, b = self._stiff.solve(coordinates[-self._count :], Q, b)
            P = features.synthesise(step)
        elif self._holds_Q:
            P, Q = features.synthesise(step), 0 * Q
        else:
            more_P, more_Q = self._soft(P, Q)
            P = np.add(more_P, features.synthesise(step), out=more_P)
            Q, b = self._blocks.solve(Q) + more_Q, b / self._h if b.any() else b

        b = b - (pivots.times(P) * self._Q + self._centres * Q).sum(axis=1)
        b = b - loss.n_flat * (self._totals @ b) / self._totals.sum()  # `balanced`, transposed
        return self._factors.join(P, loss.visible(Q), b)
