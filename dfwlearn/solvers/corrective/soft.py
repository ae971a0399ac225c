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

from dfwlearn.engine.cores import cross, gram, product
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.solvers.corrective.block_step import Step
from dfwlearn.solvers.corrective.propose import Proposal

UNCANCELLED = 0.02  # of the multiplier, which is kept even at the optimum


def _along(matrix: Array, axes: Array) -> Array:
    return np.einsum("ij,ij->j", axes, matrix @ axes)


class SoftModes:
    """What the inverse Hessian has along those moves, beyond the inverse of its blocks.

    The loss curves them by a sum of two Kronecker products, one for the move of P and one for that
    of Q. Singular vectors with nearly equal values are arbitrary mixtures, of large classes with
    small ones for instance. So they are first turned to the axes of that curvature.
    """

    def __init__(
        self,
        features: HessianFactor,
        outputs: HessianFactor,
        proposal: Proposal,
        step: Step,
        spread: Array,
        dtype: DTypeLike,
    ) -> None:
        multiplier = step.multiplier
        squares, axes = np.linalg.eigh(gram(proposal.GV))
        is_soft = squares > multiplier**2 / 4  # the others gain less than a factor of 2
        sigmas, axes = np.sqrt(squares[is_soft]), axes[:, is_soft]
        U, V = product(proposal.GV, axes / -sigmas).astype(dtype), proposal.V @ axes
        left = np.clip(np.abs(1 - sigmas / multiplier), UNCANCELLED, 1)
        terms = (features.gram(U), outputs.gram(step.point.Q)), (outputs.gram(V), spread)

        by_vectors = sum(first * np.trace(second) for first, second in terms)
        root = np.sqrt(left)[:, None]
        mix = np.linalg.eigh(by_vectors / root / root.T)[1] / root
        mix /= np.linalg.norm(mix, axis=0)
        turn = np.linalg.eigh(sum(second * np.trace(first) for first, second in terms))[1]
        by_loss = sum(np.outer(_along(first, mix), _along(second, turn)) for first, second in terms)

        # The halves of a move add up in the scores, which doubles the curvature that they have.
        by_loss = 2 * np.maximum(by_loss, 0) + TINY
        remaining = multiplier * (left @ mix**2)[:, None]
        extra = 1 / (by_loss + 2 * remaining) - 1 / (by_loss + 2 * multiplier)
        self._U, self._V = U, V.astype(dtype)
        self._mix, self._turn = mix.astype(dtype), turn.astype(dtype)
        self._extra = np.maximum(extra, 0).astype(dtype)

    def __call__(self, grad_P: Array, grad_Q: Array) -> tuple[Array, Array]:
        """Return what to add to the steps in P and Q."""
        slopes = cross(self._U, grad_P) + self._V.T @ grad_Q.astype(self._V.dtype)
        moves = self._mix @ (self._mix.T @ slopes @ self._turn * self._extra) @ self._turn.T
        return product(self._U, moves), self._V @ moves
