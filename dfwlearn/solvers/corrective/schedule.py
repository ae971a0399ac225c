"""How hard each corrective epoch works, judged from the progress of those before."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization

# The penalty.
_START_SHARE = 0.5  # of a warm start's multiplier, so that the first epoch can move on from it
_QUADRATIC_SHARE = 0.01  # of sigma; the model of the Hessian is exact, so it can fall fast
_OTHER_SHARE = 0.03  # of sigma, for a loss whose curvature changes on the way
_TARGET_SHARE = 0.1  # of the target, which the last penalty may add to the gap
_LEAST_PENALTY = 1e-14  # times F0 over the radius: any less is lost in rounding
_AFTER_FAILURE = 10  # divides the penalty when it has made a correction raise the loss
_WHILE_STIFF = 5  # divides it while sigma is held up by a few large columns,
_STIFF_GAP = 100  # which shows as a gap of this many times F0
_FAR_INSIDE = 0.5  # at a norm below this share of the radius

# The length of a run of L-BFGS.
_STEPS = 10  # these gain about what the next block of directions does
_ROUGH_STEPS = 4  # for a fit that needs no certificate
_MAX_STEPS = 320  # five times the memory of L-BFGS; a fresh preconditioner then gains more
_ILL_STEPS = 15  # a run that was lengthened twice shows poor conditioning
_SLOW = 0.3  # an epoch that leaves more of the gap than this is slow,
_SETTLED_RANK = 1.1  # unless the rank grew by more than this factor
_REDUCTION = 1e-2  # of the predicted decrease, for each `_STEPS` steps
_AIM = 0.25  # of the target, so that a run that stops early still ends well below it
_NEAR = 300  # times the target: one run gains no more than this
_LAST_LAP = 100  # times the target, from which a run of
_LONGER = 2  # this many times the usual steps is likely to be the last
_GOAL = 0.6  # of the target; the watched gap leaves out the directions outside the model

# Progress.
_PROGRESS = 0.9  # of the best gap so far
_ABOVE_NOISE = 100  # times the rounding, by which a lower objective counts as progress too
_FUTILE = 3  # idle epochs, after which longer runs are no use
_PATIENCE = 10  # idle epochs, after which the solver is stuck

# Single precision.
_COARSE = 1e-4  # of F0: rounding that hides the default tolerance
_FINE = 3e-6  # of F0: a gap that the rounding in the gradient hides


class RunLength(NamedTuple):
    """The most steps of a run, and the share of its first predicted decrease that may be left."""

    steps: int
    reduction: float


class ContinuationSchedule:
    """Sets the penalty, the L-BFGS steps and the precision of the next epoch."""

    def __init__(
        self,
        objective: Objective,
        regularization: Regularization,
        start: Linearization,
        options: Options,
    ) -> None:
        self._objective, self.regularization = objective, regularization
        self._at_zero = objective.problem.loss_at_zero
        self._is_certified = options.is_certified
        self.target = options.tol * self._at_zero
        self.steps = self._most_steps = _STEPS if options.is_certified else _ROUGH_STEPS
        radius = regularization.radius
        self._penalty = -_START_SHARE * start.inner / start.at.norm if start.at.rank else math.inf
        self._floor = regularization.alpha or _LEAST_PENALTY * self._at_zero / radius
        self._lowest = max(self._floor, _TARGET_SHARE * self.target / radius)
        self._best_gap = self._best_value = self._gap = math.inf
        self._rank = start.at.rank
        self._idle_epochs = self._epochs_near_floor = 0
        self._was_corrected = True

    def eased(self, proposal: Proposal) -> Regularization:
        """Return the problem that the next correction solves.

        A penalty that falls toward alpha or 0 leads the iterates down the regularisation path.
        They stay low-rank and well conditioned, and an optimum inside the ball is reached like
        any other: the gap there is about the penalty times the radius.
        """
        share = _QUADRATIC_SHARE if self._objective.problem.loss.is_quadratic else _OTHER_SHARE
        self._penalty = max(self._lowest, min(self._penalty, share * proposal.atom.sigma))
        return dataclasses.replace(self.regularization, alpha=self._penalty)

    def observe(self, point: Linearization, value: float, gap: float, is_corrected: bool) -> None:
        """Take note of an epoch."""
        noise = self._objective.rounding(point.at)
        is_lower = value < self._best_value - _ABOVE_NOISE * noise
        is_progress = is_lower or gap < _PROGRESS * self._best_gap
        self._idle_epochs = 0 if is_progress else self._idle_epochs + 1
        self._epochs_near_floor += value - self._objective.problem.floor <= self.target
        self._best_gap = min(self._best_gap, gap)
        self._best_value = min(self._best_value, value)

        is_slow = gap > _SLOW * self._gap
        is_far_inside = point.at.norm < _FAR_INSIDE * self.regularization.radius
        if is_slow and is_far_inside and gap > _STIFF_GAP * self._at_zero:
            self._penalty /= _WHILE_STIFF
        if not is_corrected:
            self._penalty /= _AFTER_FAILURE
            self._lowest = max(min(self._lowest, self._penalty), self._floor)

        # Slow progress at a settled rank means poor conditioning, which longer runs overcome.
        if is_slow and point.at.rank <= _SETTLED_RANK * self._rank + 1:
            longer = min(self.steps + self.steps // 2, _MAX_STEPS)
            self.steps = longer if self._idle_epochs < _FUTILE else _STEPS
        self._most_steps = max(self._most_steps, self.steps)
        self._gap = gap
        self._rank = point.at.rank
        self._was_corrected = is_corrected

    def learn_from(self, other: ContinuationSchedule) -> None:
        """Run L-BFGS for as long as another schedule has found necessary."""
        self.steps, self._most_steps = other.steps, other._most_steps

    def correct_gap(self, gap: float) -> None:
        """Take note that the last gap was underestimated."""
        if gap < math.inf:
            self._best_gap = max(self._best_gap, gap)
            self._gap = gap

    @property
    def may_finish(self) -> bool:
        """Whether the next run of L-BFGS may reach the target, and so is worth watching."""
        is_near = self._gap <= _NEAR * self.target or self._gap == math.inf
        # After an idle epoch, the watched part of the gap may not be the one that holds it up.
        is_on_course = not self._idle_epochs and not self._objective.rows.sampled
        return self.target > 0 and is_near and is_on_course

    @property
    def goal(self) -> float:
        """The estimated gap at which a watched run ends."""
        return _GOAL * self.target

    def run_length(self, is_watched: bool) -> RunLength:
        """Return when the next run of L-BFGS ends at the latest."""
        # A restart loses what L-BFGS has learned, and a watched run ends as soon as it may.
        is_last_lap = is_watched and self._is_certified and self._gap <= _LAST_LAP * self.target
        steps = _LONGER * self.steps if is_last_lap else self.steps
        reduction = _REDUCTION ** (steps / _STEPS)
        if not is_watched and self.target < self._gap <= self._best_gap and not self._idle_epochs:
            # The predicted decrease goes as the gap squared.
            reduction = max(reduction, (_AIM * self.target / self._gap) ** 2)
        return RunLength(steps, reduction)

    @property
    def preconditioner_budget(self) -> int:
        """The evaluations that an exact block of the preconditioner may cost."""
        return self.steps if self._most_steps > _ILL_STEPS else 0

    @property
    def is_stuck(self) -> bool:
        """Whether more epochs will not lower the gap."""
        return self._idle_epochs >= _PATIENCE or self._epochs_near_floor >= 2 * _PATIENCE

    def at_working_precision(self, point: Linearization) -> Linearization:
        """Leave single precision once it hides progress; return the point to go on from."""
        objective = self._objective
        is_coarse = objective.rounding(point.at) > _COARSE * self._at_zero
        is_fine = self._gap < _FINE * self._at_zero
        is_hindered = self._idle_epochs > 1 or not self._was_corrected
        if objective.dtype == np.float32 and (is_coarse or is_fine or is_hindered):
            objective.dtype = np.float64
            self._best_value = math.inf
        is_precise = point.dtype in (objective.dtype, np.float64)
        return point if is_precise else objective.linearize(point.at)
