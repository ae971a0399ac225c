"""The block Frank-Wolfe step: size new directions, resize the old ones, drop the spent ones.

W is a sum of atoms ``s u v^T``, whose sizes s add up to its trace norm. Under the Kronecker model
of the Hessian, atoms with different right vectors hardly interact. So each size takes a Newton
step of its own, at one multiplier that keeps the sum within the radius. Under a cap on the rank,
the atoms that lower the model of the loss most get the places, be they old or new.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.cores import product
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.kernels.projection import shrink_to_ball
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.hessian import HessianFactor, eigen
from dfwlearn.oracles.operator import Domain
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.penalty import Terms

_TURNS = 3  # of the new left vectors; L-BFGS finishes what these leave
# Times the loss. No parabola that stays above 0 starts steeper than 2, and a likelihood, whose
# curvature rises on the way from W = 0, is best served by a little less.
_STEEPEST = 1.5


def _unit(block: Array) -> Array:
    return block / (np.sqrt(np.einsum("ij,ij->j", block, block, dtype=np.float64)) + TINY)


class Step(NamedTuple):
    """Where a block step leads."""

    point: Point
    is_used: Array
    """Which of the old atoms, followed by the proposed ones, are its columns."""
    multiplier: float
    turn: Array | None = None
    """What the columns of both factors have been multiplied by since."""

    def decoupled(self, outputs: HessianFactor, dtype: DTypeLike) -> Step:
        """Turn both factors so that the curvature couples no two columns of P.

        W stays as it is, and the preconditioner is spared two products with P in every step.
        """
        P, Q, b = self.point
        turn = eigen(outputs.gram(Q))[1]
        turned = Point(product(P.astype(dtype), turn.astype(dtype)), Q @ turn, b)
        return self._replace(point=turned, turn=turn)


class BlockStep:
    """Proposes ever more damped steps, until one does not raise the objective.

    If the model of the Hessian `is_exact`, the old atoms turn too, and no step is damped.
    """

    def __init__(
        self,
        objective: Objective,
        point: Linearization,
        proposal: Proposal,
        terms: Terms,
        is_exact: bool = False,
    ) -> None:
        self._point, self._terms, self._V = point, terms, proposal.V
        self._loss = objective.loss
        self._features = features = objective.features(point)
        self._height = max(point.loss - objective.loss.floor, objective.rounding(point))
        self._damping = 1.0
        self._by_outputs = point.outputs.along(proposal.V)
        self._b_step = objective.intercept_step(point.outputs, point.grad_b)
        self._old_sizes = np.pad(point.at.s, (0, proposal.V.shape[1] - point.at.rank))
        # The features are measured from the pivot, so that an atom leaves the intercept alone.
        descents = np.outer(point.pivot, point.grad_b @ proposal.V) - proposal.GV
        old, new = np.hsplit(descents, [point.at.rank])
        self._old_pulls = np.einsum("ij,ij->j", point.at.U, old)
        # L-BFGS has begun to size the old atoms, so they take half a step.
        self._old_by_features = 2 * features.along(point.at.U)
        self._descents = features.analyse(new)  # the new left vectors are coordinates too
        self._U = _unit(self._descents)
        self._held = point.at.rank
        if is_exact and terms.domain is Domain.GENERAL:
            self._release(features.analyse(point.at.U), features.analyse(old))
        if terms.domain is not Domain.GENERAL:
            self._U = proposal.V[:, point.at.rank :]
            if terms.domain is Domain.SYMMETRIC:
                self._U = self._U * np.where(np.einsum("ij,ij->j", self._U, new) < 0, -1, 1)
            self._tied, self._U = self._U, features.analyse(self._U)

    def _release(self, U: Array, descents: Array) -> None:
        """Fit the old atoms afresh, left vectors and all, as if the step began at W = 0."""
        at = self._point.at
        fitted = self._features.values[:, None] * U * (at.s * self._by_outputs[: at.rank])
        self._descents = np.hstack([descents + fitted, self._descents])
        self._U = np.hstack([U, self._U])
        self._old_sizes = np.zeros_like(self._old_sizes)
        self._old_pulls = self._old_by_features = np.zeros(0)
        self._held, self._height = 0, np.inf

    def _size(self) -> None:
        """Find the best sizes, and the model's first and second derivative along that step."""
        radius, alpha, U = self._terms.radius, self._terms.alpha, self._U
        pulls = np.append(self._old_pulls, np.einsum("ij,ij->j", U, self._descents))
        by_features = np.append(self._old_by_features, self._features.values @ U**2)
        rates = 1 / (self._damping * by_features * self._by_outputs + TINY)
        wanted = self._old_sizes + pulls * rates
        self._sizes, self._multiplier = shrink_to_ball(wanted, radius, 1.0, rates, alpha)
        if (cap := self._terms.max_rank) is not None and np.count_nonzero(self._sizes) > cap:
            wanted[np.argsort(-(self._sizes**2) / rates, kind="stable")[cap:]] = 0
            self._sizes, self._multiplier = shrink_to_ball(wanted, radius, 1.0, rates, alpha)
        change = self._sizes - self._old_sizes
        by_intercept = float(self._point.grad_b @ self._b_step) / self._damping
        self._slope = -float(pulls @ change) - by_intercept
        self._curvature = float(change / rates @ change) + by_intercept

    def _turn(self) -> None:
        """Make each new left vector the best for its size s: a ridge regression of the descent."""
        if self._terms.domain is Domain.GENERAL:
            stiffness = self._damping * self._by_outputs * self._sizes / self._multiplier
            by = np.outer(self._features.values, stiffness[self._held :]) + 1
            self._U = _unit(self._descents / by)
            self._size()

    def propose(self) -> Step:
        """Return the best step under the damped model."""
        point, V = self._point, self._V
        self._size()
        for _ in range(_TURNS):
            self._turn()
            if (excess := -self._slope / (_STEEPEST * self._height)) > 1:
                self._damping *= excess
                self._size()
        is_general = self._terms.domain is Domain.GENERAL
        new = _unit(self._features.synthesise(self._U)) if is_general else self._tied
        U, is_used = np.hstack([point.at.U[:, : self._held], new]), self._sizes > 0
        shift = V @ (point.pivot @ U * (self._sizes - self._old_sizes))
        b = point.at.b - self._b_step / self._damping - shift
        roots = np.sqrt(self._sizes[is_used])
        # What the loss cannot see would use up norm for good, since no later step moves along it.
        Q = self._loss.visible(V[:, is_used] * roots)
        factors = Point(U[:, is_used] * roots, Q, b)
        least = point.multiplier * point.at.norm / self._terms.radius
        return Step(factors, is_used, max(float(self._multiplier), least))

    def accepts(self, loss: float, noise: float) -> bool:
        """Return whether the last step's loss will do; if not, take the curvature that it met."""
        point, value_of = self._point, self._terms.objective
        if value_of(loss, self._sizes.sum()) <= value_of(point.loss, point.at.norm) + noise:
            return True
        met = 2 * (loss - point.loss - self._slope)
        is_known = self._curvature > 0 and np.isfinite(met)
        # At least 2, so that the trials end. A step into saturation overstates the curvature.
        self._damping *= float(np.clip(met / self._curvature if is_known else np.inf, 2, 1e3))
        return False
