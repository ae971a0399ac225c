"""How hard each corrective epoch works, judged from the progress of those before."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.solvers.regularization import Regularization

_ROUGH_STEPS, _STEPS, _MAX_STEPS = 4, 10, 320
_PATIENCE = 10
_ILL_STEPS = 15


class ContinuationSchedule:
    """Sets the penalty, the L-BFGS steps and the precision of the next epoch."""

    def __init__(
        self,
        objective: Objective,
        regularization: Regularization,
        start: Linearization,
        target: float,
        rough: bool,
    ) -> None:
        self._objective, self._form, self._target = objective, regularization, target
        self._at_zero = objective.problem.loss_at_zero
        self._penalty = -0.5 * start.inner / start.at.norm if start.at.rank else math.inf
        self._floor = regularization.alpha or 1e-14 * self._at_zero / regularization.radius
        self._lowest = max(self._floor, 0.1 * target / regularization.radius)
        self._best_gap = self._best_value = self._gap = math.inf
        self._rank, self._idle, self._bounded, self._corrected = start.at.rank, 0, 0, True
        self.steps = _ROUGH_STEPS if rough else _STEPS
        self._most_steps = self.steps

    def regularization(self, sigma: float) -> Regularization:
        """Return the problem that the next correction solves.

        A penalty that falls toward alpha or 0 leads the iterates down the regularisation path.
        They stay low-rank and well conditioned, and an optimum inside the ball is reached like
        any other: the gap there is about the penalty times the radius.
        """
        share = 0.01 if self._objective.problem.loss.is_quadratic else 0.03
        self._penalty = max(self._lowest, min(self._penalty, share * sigma))
        return Regularization(self._form.radius, self._penalty, self._form.domain)

    def observe(
        self, linearization: Linearization, value: float, gap: float, corrected: bool
    ) -> None:
        """Take note of an epoch."""
        noise = self._objective.rounding(linearization.at)
        improving = gap < 0.9 * self._best_gap or value < self._best_value - 100 * noise
        self._idle = 0 if improving else self._idle + 1
        self._bounded += value - self._objective.problem.floor <= self._target
        self._best_gap, self._best_value = min(self._best_gap, gap), min(self._best_value, value)
        if linearization.at.norm < 0.5 * self._form.radius and gap > max(
            0.3 * self._gap, 100 * self._at_zero
        ):
            self._penalty /= 5
        if not corrected:  # the penalty made the correction trade loss for a smaller norm
            self._penalty /= 10
            self._lowest = max(min(self._lowest, self._penalty), self._floor)
        # Slow progress at a settled rank means poor conditioning, which longer runs overcome.
        if gap > 0.3 * self._gap and linearization.at.rank <= 1.1 * self._rank + 1:
            self.steps = min(self.steps + self.steps // 2, _MAX_STEPS) if self._idle < 3 else _STEPS
        self._most_steps = max(self._most_steps, self.steps)
        self._gap, self._rank, self._corrected = gap, linearization.at.rank, corrected

    @property
    def reduction(self) -> float:
        """The share of its predicted decrease, which goes as the gap squared, that may be left."""
        on_course = self._target < self._gap <= self._best_gap and not self._idle
        enough = (0.25 * self._target / self._gap) ** 2 if on_course else 0.0
        return max(1e-2 ** (self.steps / 10), enough)

    def correct_gap(self, gap: float) -> None:
        """Take note that the last gap was underestimated."""
        if gap < math.inf:
            self._best_gap, self._gap = max(self._best_gap, gap), gap

    @property
    def is_ill_conditioned(self) -> bool:
        """Whether longer runs have been tried, and are still too short."""
        return self._most_steps > _ILL_STEPS

    @property
    def stuck(self) -> bool:
        """Whether more epochs will not lower the gap."""
        return self._idle >= _PATIENCE or self._bounded >= 2 * _PATIENCE

    def precise(self, linearization: Linearization) -> Linearization:
        """Leave single precision once it hides progress; return the linearization to go on from."""
        objective = self._objective
        coarse = objective.rounding(linearization.at) > 1e-4 * self._at_zero
        fine = self._gap < 3e-6 * self._at_zero
        if objective.dtype == np.float32 and (
            coarse or fine or self._idle > 1 or not self._corrected
        ):
            objective.dtype, self._best_value = np.float64, math.inf
        return (
            linearization
            if linearization.dtype in (objective.dtype, np.float64)
            else objective.linearize(linearization.at)
        )
