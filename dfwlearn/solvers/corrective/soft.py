"""The directions in which the factored objective is far flatter than its blocks suggest.

Besides the loss's curvature, moving P and Q by dP and dQ changes the Lagrangian by
``l (|dP|^2 + |dQ|^2) / 2 + <G, dP dQ^T>``, for the multiplier l. If ``G v = -sigma u``, adding u to
a column of P and v to the same column of Q makes these terms cancel but for ``l - sigma``. Near
the optimum, sigma is l for the model's own vectors and nearly l for many more. Only the loss then
curves such a move, in proportion to that column's singular value. A block-diagonal preconditioner
takes l for that curvature, so the weak columns converge slowly, and they are what holds the gap up.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.cores import product
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.solvers.corrective.block_step import Step
from dfwlearn.solvers.corrective.propose import Proposal

_UNCANCELLED = 0.02  # of the multiplier, which is kept even at the optimum


def uncancelled(proposal: Proposal, multiplier: float) -> float:
    """Return the share of the multiplier to keep, since sigma has that far still to move."""
    return float(np.clip(proposal.atom.sigma / multiplier - 1, _UNCANCELLED, 1))


class SoftModes:
    """What the inverse Hessian has along those moves, beyond the inverse of its blocks."""

    def __init__(
        self,
        features: HessianFactor,
        outputs: HessianFactor,
        proposal: Proposal,
        step: Step,
        dtype: DTypeLike,
    ) -> None:
        (P, Q, _), multiplier = step.point, step.multiplier
        sigmas = np.sqrt(np.einsum("ij,ij->j", proposal.GV, proposal.GV))
        is_soft = sigmas > multiplier / 2  # the others gain less than a factor of 2
        V, sigmas = proposal.V[:, is_soft], sigmas[is_soft]
        U = proposal.GV[:, is_soft] / -sigmas
        by_loss = np.outer(features.along(U), outputs.along(Q))
        by_loss += np.outer(outputs.along(V), features.along(P))
        least = uncancelled(proposal, multiplier) * multiplier
        left = np.maximum(np.abs(multiplier - sigmas), least)[:, None]
        # The halves of a move add up in the scores, which doubles the curvature that the blocks
        # give it. The model is too flat along a gradient's vectors, so it is doubled again.
        extra = 1 / (2 * by_loss + left + TINY) - 1 / (by_loss / 2 + multiplier + TINY)
        self._U, self._V = U.astype(dtype), V.astype(dtype)
        self._extra = (np.maximum(extra, 0) / 2).astype(dtype)

    def __call__(self, grad_P: Array, grad_Q: Array) -> tuple[Array, Array]:
        """Return what to add to the steps in P and Q."""
        moves = product(self._U.T, grad_P) + self._V.T @ grad_Q.astype(self._V.dtype)
        moves *= self._extra
        return product(self._U, moves), self._V @ moves
