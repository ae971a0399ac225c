"""Which way an epoch moves: toward the new atom, away from an old one, or from one to the other.

The away and pairwise rules are Algorithms 3 and 4 of Zheng's thesis (2018). An atom is
``-radius u v^T``. In the penalised form each has a radius of its own, and pays alpha for it.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

from dfwlearn.kernels.worker_state import Direction, WorkerState
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.dfw_trace.workers import Workers
from dfwlearn.solvers.penalty import Penalty

_ORIGIN = 0  # the number of the atom W = 0
_NO_WEIGHT = 1e-12  # what rounding leaves of weights that add up to 1
_ALL_WEIGHT = 1 - 1e-9  # an atom that has it cannot be stepped away from
_TIED = 1e-8  # of the new atom's slope, which a line search resolves


class Move(NamedTuple):
    """A segment to search."""

    direction: Direction
    length: float
    """The longest step that stays in the domain."""
    penalty_slope: float


class FrankWolfeStep:
    """Plain Frank-Wolfe."""

    def __init__(self, workers: Workers, penalty: Penalty) -> None:
        self.workers, self.alpha = workers, penalty.alpha

    def choose(self, radius: float, sigma: float, norm: float) -> Move:
        """Return the move, given the new atom's radius and ``u^T G v``, and the trace norm."""
        return Move(Direction(-1, -radius), 1.0, self.alpha * (radius - norm))

    def take(self, move: Move, share: float) -> None:
        """Go this share of the way."""
        self.workers.step(share, move.direction, ())


class ActiveSetStep(FrankWolfeStep):
    """Keeps W as a convex combination of atoms, so that a step can take weight off the worst."""

    def __init__(self, workers: Workers, penalty: Penalty, start: Iterate, pairwise: bool) -> None:
        super().__init__(workers, penalty)
        self.pairwise = pairwise
        self._numbers = itertools.count(start.rank + 1)
        radius = penalty.radius_at(start)
        workers.stored = {i + 1: (-start.U[:, i], start.V[:, i]) for i in range(start.rank)}
        self.radii = {_ORIGIN: 0.0} | dict.fromkeys(workers.stored, radius)
        self.weights = {i + 1: float(s) / radius for i, s in enumerate(start.s)}
        if (rest := 1 - sum(self.weights.values())) > _NO_WEIGHT:
            self.weights[_ORIGIN] = rest

    def choose(self, radius: float, sigma: float, norm: float) -> Move:
        workers, alpha = self.workers, self.alpha
        products = workers.ask(WorkerState.slopes) if workers.stored else ()
        slopes = {_ORIGIN: 0.0} | {
            atom: self.radii[atom] * (alpha - product)
            for atom, product in zip(workers.stored, products, strict=True)
        }
        # An exact line search leaves its two atoms tied. The heavier allows the longer step.
        tied = max(map(slopes.__getitem__, self.weights)) - _TIED * radius * sigma
        worst = max(self.weights, key=lambda atom: (slopes[atom] >= tied, self.weights[atom]))
        weight, left = self.weights[worst], self.radii[worst]
        away = (left or None, worst)
        if self.pairwise:
            return Move(Direction(0, -radius, *away), weight, alpha * (radius - left))
        here = sum(self.weights[atom] * slopes[atom] for atom in self.weights)
        size = sum(self.weights[atom] * self.radii[atom] for atom in self.weights)
        if here - radius * (alpha - sigma) >= slopes[worst] - here or weight > _ALL_WEIGHT:
            return super().choose(radius, sigma, size)
        return Move(Direction(1, None, *away), weight / (1 - weight), alpha * (size - left))

    def take(self, move: Move, share: float) -> None:
        step = share * move.length
        (own, toward, _, worst) = move.direction
        weights = {atom: (1 + step * own) * weight for atom, weight in self.weights.items()}
        if worst in weights:
            weights[worst] = weights[worst] - step if share < 1 else 0.0
        if toward is not None:
            new = next(self._numbers) if toward else _ORIGIN
            weights[new] = weights.get(new, 0.0) + step
            self.radii[new] = -toward
        self.weights = {atom: weight for atom, weight in weights.items() if weight > 0}
        self.radii = {atom: self.radii[atom] for atom in (_ORIGIN, *self.weights)}
        self.workers.step(step, move.direction, tuple(a for a in self.weights if a != _ORIGIN))
