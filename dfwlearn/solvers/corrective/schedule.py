"""How hard each corrective epoch works, judged from the progress of those before."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.solvers.penalty import Penalty, Terms

_PENALTY_SHARE = 0.01  # of sigma: from there, an epoch's steps can reach the eased optimum
_FALL = 6  # divides the penalty in each epoch at least, as a few large columns can hold sigma up
_LEAST_PENALTY = 1e-14  # times F0 over the radius: any less is lost in rounding
_STEPS = 24  # of an epoch, beside which its linearization and its preconditioner cost little
_REDUCTION = 1e-3  # of the predicted decrease; the gap is then held up by missing directions
GOAL = 0.6  # of the target; an estimated gap leaves out directions outside the model
_PATIENCE = 10  # idle epochs, after which the solver is stuck
_FINE, _COARSE = 3e-6, 1e-4  # of F0: a gap that single precision hides, and too much rounding


class Plan(NamedTuple):
    """What the correction of one epoch is to do."""

    penalty: Penalty
    eased: Terms
    """The problem that it solves instead."""
    steps: int
    goal: float
    """The estimated gap at which it ends, or 0 if that is not worth watching."""
    holds_Q: bool = False
    """Whether L-BFGS moves only P and b, in which the problem is convex."""
    is_rough: bool = False
    """Whether it is enough to get the norm right to a few percent."""

    def least_gain(self, first: float, norm: float) -> float:
        """Return the predicted decrease at which the epoch ends, given that of its first step."""
        return _REDUCTION * (2 * self.eased.alpha * norm if self.is_rough else first)


class Schedule:
    """Sets the penalty, the L-BFGS steps and the precision of the next epoch."""

    def __init__(self, objective: Objective, tol: float, start: Linearization) -> None:
        self._objective, self._rank = objective, start.at.rank
        self._at_zero = objective.null.scale
        self.target = tol * self._at_zero
        self._steps, self._is_growing = _STEPS, not self._rank
        self._alpha = start.multiplier or math.inf
        self._best_gap = self._best_value = self._gap = math.inf
        self._idle_epochs = self._epochs_near_floor = 0
        self._slight = self.target / 10  # what the last penalty may add to the gap
        self._was_corrected, self._holds_Q = True, False

    def _eased(self, penalty: Penalty, sigma: float) -> Terms:
        """Return the problem that the next correction solves.

        A penalty that falls toward alpha or 0 leads the iterates down the regularisation path.
        They stay low-rank and well conditioned, and an optimum inside the ball is reached like
        any other: the gap there is about the penalty times the radius.
        """
        least = max(self._slight, _LEAST_PENALTY * self._at_zero) / penalty.radius
        # An exact step goes farther.
        share = _PENALTY_SHARE ** (1 + self._objective.has_exact_model)
        self._alpha = min(self._alpha / _FALL, share * sigma)
        return penalty.eased(max(self._alpha, penalty.alpha, least))

    def plan(self, penalty: Penalty, sigma: float, is_rough: bool) -> Plan:
        """Return the plan of the next epoch, given the gradient's largest singular value."""
        # While directions are missing, more steps would only polish the wrong model.
        steps = _STEPS // 3 if self._is_growing or self._holds_Q else self._steps
        # The block step of the normal equations is nearly exact. From a start near by, it often
        # meets a loose target at once, and steps of L-BFGS can raise the gap again.
        if self._objective.has_exact_model and self._rank and self._gap == math.inf:
            steps = 1
        if is_rough:
            return Plan(penalty, penalty, steps, 0.0, is_rough=True)
        # After an idle epoch, the watched part of the gap may not be the one that holds it up.
        is_near = self._gap * _REDUCTION <= self.target or self._gap == math.inf
        is_watched = is_near and not self._idle_epochs and not self._objective.rows.sampled
        goal = is_watched * GOAL * self.target
        return Plan(penalty, self._eased(penalty, sigma), steps, goal, self._holds_Q)

    def observe(self, point: Linearization, value: float, gap: float, is_corrected: bool) -> None:
        """Take note of an epoch."""
        # Progress is a fall of the value that dwarfs its rounding, or of the gap by a tenth.
        is_lower = value < self._best_value - 100 * self._objective.rounding(point)
        self._idle_epochs = 0 if is_lower or gap < 0.9 * self._best_gap else self._idle_epochs + 1
        self._epochs_near_floor += value - self._objective.loss.floor <= self.target
        # Along very flat directions P and Q follow a curved valley. A step in both then hardly
        # lowers the value, and leaves a gradient that keeps the gap high. With Q fixed the problem
        # is convex in P, so an epoch with an exact block of P removes that gradient.
        is_in_valley = value > self._best_value - self.target and gap > self.target
        self._holds_Q = is_in_valley and not self._holds_Q and self._objective.has_exact_features
        self._best_gap = min(self._best_gap, gap)
        self._best_value = min(self._best_value, value)
        if not is_corrected:  # the penalty may have made the correction raise the loss
            self._slight /= 10
        self._is_growing = 3 * (point.at.rank - 1) > 4 * self._rank  # by more than a third
        # Slow progress means poor conditioning, against which a longer memory helps.
        if 3 * gap > self._gap and not self._is_growing:
            self._steps = min(self._steps + _STEPS // 2, 3 * _STEPS)
        self._gap, self._rank, self._was_corrected = gap, point.at.rank, is_corrected

    def restart(self) -> None:
        """Take note that the problem has changed, so that its figures compare with none before."""
        self._best_gap = self._best_value = self._gap = math.inf

    def correct_gap(self, gap: float) -> None:
        """Take note that the last gap was underestimated."""
        if gap < math.inf:
            self._best_gap = max(self._best_gap, gap)
            self._gap = gap

    @property
    def is_stuck(self) -> bool:
        """Whether more epochs will not lower the gap."""
        return self._idle_epochs >= _PATIENCE or self._epochs_near_floor >= 2 * _PATIENCE

    def at_working_precision(self, point: Linearization) -> Linearization:
        """Leave single precision once it hides progress; return the point to go on from."""
        objective = self._objective
        is_coarse = objective.rounding(point) > _COARSE * self._at_zero
        is_fine = self._gap < _FINE * self._at_zero
        is_hindered = self._idle_epochs > 1 or not self._was_corrected
        if point.dtype == np.float64 or not (is_coarse or is_fine or is_hindered):
            return point
        self._best_value = math.inf
        if point.computed_in == np.float64:
            return dataclasses.replace(point, dtype=np.float64)
        return objective.linearize(point.at, np.float64)
