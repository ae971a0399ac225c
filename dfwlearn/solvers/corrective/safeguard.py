"""The plain Frank-Wolfe step, which keeps the O(1/t) bound whatever the correction does."""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels.chunk import Point
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.line_search import line_search
from dfwlearn.solvers.penalty import Penalty


class Safeguard:
    """Compares a correction with the Frank-Wolfe step, mostly without computing that step.

    The proof of the rate needs only the gain that the curvature constant guarantees. No segment
    has a larger curvature than that constant, so it is enough to match the Newton step under the
    largest curvature that has been seen.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._curvature = 0.0

    def choose(
        self, point: Linearization, corrected: Linearization, proposal: Proposal, penalty: Penalty
    ) -> tuple[Linearization, bool]:
        """Return `corrected` and True; or a Frank-Wolfe step or `point`, if that is better."""
        objective = self._objective
        noise = self._objective.rounding(point)

        def gain(other: Linearization) -> float:
            before = penalty.objective(point.loss, point.at.norm)
            return before - penalty.objective(other.loss, other.at.norm)

        best = corrected if gain(corrected) >= -noise else point
        to_beat = max(gain(best), 0)
        plain = self._step(point, proposal, penalty, to_beat + noise)
        if plain is not None and gain(rival := objective.linearize(plain, point.dtype)) > to_beat:
            return rival, False
        return best, best is not point

    def _guaranteed_gain(self, slope: float) -> float:
        return slope**2 / (2 * self._curvature) if self._curvature > -slope else -slope / 2

    def _step(
        self, point: Linearization, proposal: Proposal, penalty: Penalty, gain: float
    ) -> Iterate | None:
        """Return the step with line search, unless `gain` is as good for the proof."""
        at, alpha = point.at, penalty.alpha
        u, sigma, v = proposal.atom
        radius = penalty.reach(point.loss, at.norm) if sigma > alpha else 0.0
        penalty_slope = alpha * (radius - at.norm)
        slope = penalty_slope - point.inner - radius * sigma
        if slope >= 0 or gain >= self._guaranteed_gain(slope):
            return None
        P = np.column_stack([at.U, u])
        Q = np.column_stack([at.V * at.s, 0 * v])
        direction = np.column_stack([-at.V * at.s, -radius * v])

        def derivatives(step: float) -> tuple[float, float]:
            moved = Point(P, Q + step * direction, at.b)
            _, first, second = self._objective.along(moved, direction, point.dtype)
            self._curvature = max(self._curvature, second)
            if gain >= self._guaranteed_gain(slope):
                return 0.0, second  # a slope of zero ends the search
            return first + penalty_slope, second

        step = line_search(derivatives, self._objective.loss.is_quadratic)
        if gain >= self._guaranteed_gain(slope):
            return None
        return penalty.project(Iterate.from_factors(P, Q + step * direction, at.b))
