"""The constrained and the penalised problem, and the duality gap of each."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.operator import Domain


@dataclass(frozen=True)
class Regularization:
    """Minimise ``F(W) + alpha ||W||_*`` subject to ``||W||_* <= radius``."""

    radius: float = math.inf
    alpha: float = 0.0
    domain: Domain = Domain.GENERAL
    """In the PSD domain, `sigma` is how far below 0 an eigenvalue of G is."""

    def project(self, at: Iterate) -> Iterate:
        """Return the projection onto the domain."""
        if self.domain is not Domain.GENERAL:
            at = at.symmetrised(self.domain is Domain.PSD)
        return at.within(self.radius)

    def objective(self, loss: float, norm: float) -> float:
        """Return the value that is minimised."""
        return loss + self.alpha * norm

    def reach(self, loss: float, norm: float) -> float:
        """Return a bound on the trace norm of the optimum, given any point's loss and norm."""
        return self.objective(loss, norm) / self.alpha if self.alpha else self.radius

    def gap(
        self, is_quadratic: bool, loss: float, inner: float, norm: float, sigma: float
    ) -> float:
        """Bound the distance to the optimal value, from F, ``<G, W>``, ``||W||_*``, ``||G||_2``.

        The penalised bound is the duality gap at the residual scaled by ``min(1, alpha/sigma)``,
        or by 0 if that is better. It is exact for least squares. Any other non-negative loss has
        a conjugate that is at most 0 at 0, and convexity bounds it on the way there.

        Only rounding makes a gap negative, and is then at least as large.
        """
        if not self.alpha:
            return abs(inner + self.radius * sigma)
        scale = min(1.0, self.alpha / sigma) if sigma else 1.0
        unexplained = (1 - scale) ** (2 if is_quadratic else 1) * loss + scale * inner
        return abs(min(unexplained, loss) + self.alpha * norm)
