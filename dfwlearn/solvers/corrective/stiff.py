"""With few outputs, the whole Hessian in Q, b and the stiff axes of the features.

The Kronecker model gives every output the same curvature over the features. But each class is
contested in its own region, and by its own rivals, and along a heavy-tailed column a few rows
decide the curvature. Only the axes whose curvature is not lost beside the multiplier matter.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor
from scipy.linalg.blas import dtrsv

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request, contrasts
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.by_output import Curvature
from dfwlearn.objectives.hessian import FLAT
from dfwlearn.objectives.problem import Problem
from dfwlearn.solvers.corrective.block_step import Step
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.corrective.soft import UNCANCELLED


def _kronecker_sum(moments: Array, left: Array, right: Array) -> Array:
    """Return the sum over c of ``kron(moments[c], outer(left[c], right[c]))``."""
    products = np.tensordot(moments, left[:, :, None] * right[:, None], (0, 0))
    return products.transpose(0, 2, 1, 3).reshape(moments.shape[1] * left.shape[1], -1)


class StiffBlock:
    """The unknowns are P's coordinates along the request's axes, then Q by columns, then b."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        curvature: Curvature,
        proposal: Proposal,
        step: Step,
    ) -> None:
        assert curvature.moments is not None
        (m, rank), k, multiplier = step.point.Q.shape, request.axes.shape[1], step.multiplier
        moments, by_b = curvature.moments, contrasts(m, request.is_paired)
        by_P = by_b @ step.point.Q
        self._split = split = k * rank
        hessian = np.zeros((split + m * (rank + 1),) * 2)  # only its upper triangle is read
        hessian[:split, :split] = _kronecker_sum(moments[:, :k, :k], by_P, by_P)
        hessian[split:, split:] = _kronecker_sum(moments[:, k:, k:], by_b, by_b)

        # The term <G, dP dQ^T> of `soft`, with G cut down so that the sum stays positive definite.
        left, sigmas, right = np.linalg.svd(request.axes.T @ proposal.GV, full_matrices=False)
        still_to_move = np.clip(proposal.atom.sigma / multiplier - 1, UNCANCELLED, 1)
        sigmas = np.minimum(sigmas, multiplier) * (1 - still_to_move)
        G = (left * sigmas) @ right @ proposal.V.T
        cross, columns = _kronecker_sum(moments[:, :k, k:], by_P, by_b), np.arange(rank)
        cross.reshape(k, rank, rank + 1, m)[:, columns, columns] += G[:, None]
        hessian[:split, split:] = cross

        h = curvature.by_output  # a flat shift of b is never asked for, so any curvature will do
        hessian[-m:, -m:] += problem.loss.n_flat * np.outer(h, h) / h.sum()
        # What was cut from G makes a long step in Q unsafe, so Q is damped by as much.
        dampings = [multiplier, max(multiplier, proposal.atom.sigma)]
        ridge = np.append(np.repeat(dampings, [split, m * rank]), FLAT * curvature.by_output)
        diagonal = np.diag(hessian) * (1 + FLAT) + ridge
        hessian[:, -m:] *= problem.null.is_free
        np.fill_diagonal(hessian, diagonal)
        self._lower = cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)[0]

    def solve(self, P: Array, Q: Array, b: Array) -> Point:
        """Return the step for a gradient, in which P has a row for each axis."""
        halfway = dtrsv(self._lower, np.concatenate([P.ravel(), Q.T.ravel(), b]), lower=1)
        step = dtrsv(self._lower, halfway, lower=1, trans=1)
        outputs = step[self._split :].reshape(-1, len(Q))
        return Point(step[: self._split].reshape(P.shape), outputs[:-1].T, outputs[-1])
