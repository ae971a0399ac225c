"""Ends a run of L-BFGS once some combination of its last points has a small enough gap.

L-BFGS lowers the loss, whose error is of second order, while the gap is of first order and jumps
by a factor of five from one step to the next. Within the span of Q the gap costs no pass: the
gradient of P is ``G Q``, which gives ``<G, W>`` and the singular values of G on that span. At the
optimum these all equal the multiplier. Near it, G is linear in the point, so the combination with
the least deviation is a small least-squares problem. This is minimal residual smoothing (Zhou and
Walker, 1994). The weights are convex: ``G^T G`` is a convex function of G, so its mean errs on the
safe side. All this only chooses a point, which the certificate then judges.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.solvers.corrective.factors import Factors
from dfwlearn.solvers.regularization import Regularization

_DEPTH = 8  # points remembered; older ones get no weight to speak of
_MEMORY_FLOATS = 2**24  # 134 MB for them
_LINEAR = 1.2  # times the squared multiplier, below which the deviation is linear in the point
_RIDGE = 1e-9  # of the largest squared deviation, since a small core makes the points dependent


class _Visit(NamedTuple):
    z: Array
    figures: Array
    """The loss, ``<G, W>`` and the bound ``(|P|^2 + |Q|^2) / 2`` on the trace norm."""
    core: Array
    """``V^T G^T G V`` for an orthonormal basis V of the span of Q, less the squared multiplier."""


class GapSmoother:
    """Is called with each point of a run, and returns whether the gap has reached `goal`."""

    def __init__(self, factors: Factors, regularization: Regularization, goal: float) -> None:
        self._factors, self._regularization, self._goal = factors, regularization, goal
        depth = np.clip(_MEMORY_FLOATS // max(factors.size, 1), 1, _DEPTH)
        self._visits: deque[_Visit] = deque(maxlen=int(depth))
        self.result: Array | None = None
        """The point that has reached it."""

    def _visit(self, z: Array, loss: float, gradient: Array) -> _Visit:
        P, Q, _ = self._factors.split(z)
        GQ = self._factors.split(gradient).P
        whiten = np.linalg.inv(np.linalg.cholesky(Q.T @ Q))
        inner, norm = np.vdot(GQ, P), self._norm(z)
        core = whiten @ (GQ.T @ GQ) @ whiten.T - (inner / norm) ** 2 * np.eye(len(whiten))
        return _Visit(z, np.array([loss, inner, norm]), core)

    def _norm(self, z: Array) -> float:
        weights = z[: self._factors.size]
        return 0.5 * float(weights @ weights)

    def _weights(self) -> Array:
        """Return the convex weights that make the core smallest."""
        cores = np.array([visit.core.ravel() for visit in self._visits])
        cores /= np.abs(cores).max() + TINY
        gram = cores @ cores.T + _RIDGE * np.eye(len(cores))
        # The minimiser of ``w^T gram w + (sum(w) - 1)^2`` is a multiple of the convex one.
        system = np.vstack([np.linalg.cholesky(gram).T, np.ones(len(gram))])
        weights = nnls(system, np.eye(len(system))[-1])[0]
        return weights / weights.sum()

    def __call__(self, z: Array, loss: float, gradient: Array) -> bool:
        try:
            last = self._visit(z, loss, gradient)
        except np.linalg.LinAlgError:  # the columns of Q have become dependent
            return False
        _, inner, norm = last.figures
        if not np.isfinite(last.core).all():
            return False
        if np.diag(last.core).max() > (_LINEAR - 1) * (inner / norm) ** 2:
            self._visits.clear()
        self._visits.append(last)

        pairs = list(zip(self._weights(), self._visits, strict=True))
        loss, inner, norm = np.sum([weight * visit.figures for weight, visit in pairs], axis=0)
        core = np.sum([weight * visit.core for weight, visit in pairs], axis=0)
        sigma = math.sqrt(max((inner / norm) ** 2 + np.linalg.eigvalsh(core)[-1], 0.0))
        is_quadratic = self._factors.objective.problem.loss.is_quadratic
        if not self._regularization.gap(is_quadratic, loss, inner, norm, sigma) <= self._goal:
            return False
        self.result = mixed = sum((weight * visit.z for weight, visit in pairs), 0 * z)
        # A mean of points on a sphere lies inside it, which would add to the gap.
        mixed[: self._factors.size] *= math.sqrt(max(norm, 0.0) / self._norm(mixed))
        return True
