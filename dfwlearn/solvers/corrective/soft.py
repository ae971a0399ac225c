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

from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.solvers.corrective.factors import Factors

_UNCANCELLED = 0.1  # of the multiplier, which is kept because sigma moves during a run
_CAUTION = 5  # times the loss's modelled curvature, which is too low along a gradient's vectors


class SoftModes:
    """What the inverse Hessian has along those moves, beyond the inverse of its blocks."""

    def __init__(self, factors: Factors, z: Array, V: Array, GV: Array, multiplier: float) -> None:
        features, outputs = factors.features, factors.linearization.outputs
        P, Q, _ = factors.split(z)
        sigmas = np.linalg.norm(GV, axis=0)
        U = GV / -np.maximum(sigmas, TINY)
        by_loss = np.outer(features.along(U), outputs.along(Q))
        by_loss += np.outer(outputs.along(V), features.along(P))
        by_loss /= 2
        left = np.maximum(multiplier - sigmas, _UNCANCELLED * multiplier)
        extra = 1 / (_CAUTION * by_loss + left[:, None] + TINY) - 1 / (by_loss + multiplier + TINY)
        dtype = factors.objective.dtype
        self._U, self._V = U.astype(dtype), V.astype(dtype)
        self._extra = (np.maximum(extra, 0) / 2).astype(dtype)

    def __call__(self, grad_P: Array, grad_Q: Array) -> tuple[Array, Array]:
        """Return what to add to the steps in P and Q."""
        dtype = self._U.dtype
        moves = self._U.T @ grad_P.astype(dtype, copy=False) + self._V.T @ grad_Q.astype(dtype)
        moves *= self._extra
        return self._U @ moves, self._V @ moves
