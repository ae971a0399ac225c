"""Ends an epoch once some combination of its last points has a small enough gap.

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

from dfwlearn.engine.cores import gram
from dfwlearn.kernels.losses.base import Loss
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.hessian import FLAT
from dfwlearn.solvers.corrective.factors import Factors
from dfwlearn.solvers.lbfgs import Position, memory_depth
from dfwlearn.solvers.penalty import Penalty

_DEPTH = 8  # points remembered; older ones get no weight to speak of
_LINEAR = 1.2  # times the squared multiplier, below which the deviation is linear in the point


class _Visit(NamedTuple):
    z: Array
    figures: Array
    """The loss, ``<G, W>`` and the bound ``(|P|^2 + |Q|^2) / 2`` on the trace norm."""
    core: Array
    """``V^T G^T G V`` for an orthonormal basis V of the span of Q, less the squared multiplier."""


class GapSmoother:
    """Is shown each point of an epoch."""

    def __init__(self, factors: Factors, penalty: Penalty, loss: Loss) -> None:
        self._factors, self._penalty = factors, penalty
        self._loss, self._seen = loss, 0
        depth = min(_DEPTH, memory_depth(factors.length))
        self._visits: deque[_Visit] = deque(maxlen=depth)

    def _visit(self, z: Array, loss: float, gradient: Array) -> _Visit:
        P, Q, _ = self._factors.split(z)
        GQ = self._factors.split(gradient).P
        Q = Q.astype(np.float64)
        whiten = np.linalg.inv(np.linalg.cholesky(Q.T @ Q))
        inner, norm = float(np.vdot(GQ, P)), self._factors.norm(z)
        core = whiten @ gram(GQ) @ whiten.T - (inner / norm) ** 2 * np.eye(len(whiten))
        return _Visit(z, np.array([loss, inner, norm]), core)

    def _weights(self) -> Array:
        """Return the convex weights that make the core smallest."""
        cores = np.array([visit.core.ravel() for visit in self._visits])
        cores /= np.abs(cores).max() + TINY
        products = cores @ cores.T + FLAT * np.eye(len(cores))  # the points may be dependent
        # The minimiser of ``w^T gram w + (sum(w) - 1)^2`` is a multiple of the convex one.
        system = np.vstack([np.linalg.cholesky(products).T, np.ones(len(cores))])
        weights = nnls(system, np.eye(len(system))[-1])[0]
        return weights / weights.sum()

    def within(self, at: Position, goal: float) -> Array | None:
        """Take note of a point; return a combination whose gap is within `goal`, if one is."""
        if self._factors.signs is not None or not self._factors.rank:
            return None
        try:
            last = self._visit(*at)
        except np.linalg.LinAlgError:  # the columns of Q have become dependent
            return None
        _, inner, norm = last.figures
        if not np.isfinite(last.core).all():
            return None
        if np.diag(last.core).max() > (_LINEAR - 1) * (inner / norm) ** 2:
            self._visits.clear()
        self._visits.append(last)
        self._seen += 1

        if self._seen < _DEPTH // 2:  # a few steps cost little beside an epoch, and settle a score
            return None
        pairs = list(zip(self._weights(), self._visits, strict=True))
        loss, inner, norm = np.sum([weight * visit.figures for weight, visit in pairs], axis=0)
        core = np.sum([weight * visit.core for weight, visit in pairs], axis=0)
        sigma = math.sqrt(max((inner / norm) ** 2 + np.linalg.eigvalsh(core)[-1], 0.0))
        if not self._penalty.gap(self._loss, loss, inner, norm, sigma) <= goal:
            return None
        mixed = sum((float(weight) * visit.z for weight, visit in pairs), 0 * at.z)
        # A mean of points on a sphere lies inside it, which would add to the gap.
        mixed[: self._factors.size] *= math.sqrt(max(norm, 0.0) / self._factors.norm(mixed))
        return mixed
