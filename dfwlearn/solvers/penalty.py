"""The bound on the trace norm and the penalty on it, each with its duality gap."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeVar

from dfwlearn.kernels.losses.base import Loss
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.operator import Domain

T = TypeVar("T", bound="Terms")

INSIDE = 0.9  # of the radius: below it, the bound plainly does not bind


@dataclass(frozen=True)
class Terms:
    """Minimise ``F(W) + alpha ||W||_*`` subject to ``||W||_* <= radius``, as a step sees it.

    Every penalty is made from another by the methods below, so none can lose its domain or its cap.
    """

    radius: float = math.inf
    alpha: float = 0.0
    domain: Domain = Domain.GENERAL
    """In the PSD domain, `sigma` is how far below 0 an eigenvalue of G is."""
    max_rank: int | None = None

    def _as(self, kind: type[T], radius: float, alpha: float) -> T:
        return kind(float(radius), float(alpha), self.domain, self.max_rank)

    def with_radius(self, radius: float) -> Penalty:
        """Return the bound `radius` on the same matrices."""
        return self._as(NormBound, radius, 0.0)

    def with_alpha(self, alpha: float) -> Penalty:
        """Return the penalty `alpha` on the same matrices."""
        return self._as(NormPenalty, math.inf, alpha)

    def as_asked(self, mu: Any, alpha: float | None) -> Penalty:
        """Return the penalty `alpha` if that is given, and else the bound `mu`."""
        return self.with_radius(mu) if alpha is None else self.with_alpha(alpha)

    def eased(self, alpha: float) -> Terms:
        """Return the same bound together with the penalty `alpha`."""
        return self._as(Terms, self.radius, alpha)

    def project(self, at: Iterate) -> Iterate:
        """Return the projection onto the domain."""
        if self.domain is not Domain.GENERAL:
            at = at.symmetrised(self.domain is Domain.PSD)
        return at.leading(self.max_rank).within(self.radius)

    def is_at_cap(self, at: Iterate) -> bool:
        """Return whether the cap keeps a model from taking up another direction."""
        return at.rank == self.max_rank

    def objective(self, value: float, norm: float) -> float:
        """Return what is minimised, given the loss and the trace norm."""
        return value + self.alpha * norm


class Penalty(Terms, ABC):
    """One of those two terms alone, as a user asks for it."""

    gap_per_loss: float
    """The most that an error in F can move the gap, for its size."""

    @abstractmethod
    def gap(self, loss: Loss, value: float, inner: float, norm: float, sigma: float) -> float:
        """Bound the distance to the optimal value, from F, ``<G, W>``, ``||W||_*``, ``||G||_2``.

        Only rounding makes a gap negative, and is then at least as large.
        """

    @abstractmethod
    def reach(self, value: float, norm: float) -> float:
        """Return a bound on the trace norm of the optimum, given any point's loss and norm."""

    @abstractmethod
    def radius_at(self, at: Iterate) -> float:
        """Return the bound under which an optimum `at` would be found, which is `mu_`."""

    def is_inactive(self, norm: float) -> bool:
        """Return whether it plainly does not hold back an optimum of this norm."""
        return False

    def prefers_origin(self, sigma: float) -> bool:
        """Return whether W = 0 is a better vertex than an atom with the slope `sigma`."""
        return sigma <= self.alpha


class NormBound(Penalty):
    """``||W||_* <= radius``, with the Frank-Wolfe gap."""

    gap_per_loss = 0.0

    def gap(self, loss: Loss, value: float, inner: float, norm: float, sigma: float) -> float:
        return abs(inner + self.radius * sigma)

    def reach(self, value: float, norm: float) -> float:
        return self.radius

    def radius_at(self, at: Iterate) -> float:
        return self.radius

    def is_inactive(self, norm: float) -> bool:
        return norm < INSIDE * self.radius

    def prefers_origin(self, sigma: float) -> bool:
        return self.domain is Domain.PSD and sigma <= 0


class NormPenalty(Penalty):
    """``alpha ||W||_*``. Its dual point is the residual times ``min(1, alpha / sigma)``, or 0."""

    gap_per_loss = 1.0

    def gap(self, loss: Loss, value: float, inner: float, norm: float, sigma: float) -> float:
        scale = min(1.0, self.alpha / sigma) if sigma else 1.0
        return abs(min(loss.unexplained(scale) * value + scale * inner, value) + self.alpha * norm)

    def reach(self, value: float, norm: float) -> float:
        return self.objective(value, norm) / self.alpha

    def radius_at(self, at: Iterate) -> float:
        return at.norm
