"""Moves the penalty during a run, until predictions for left-out rows are calibrated."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dfwlearn.objectives.base import Linearization, Objective

_AIM = 0.9  # of the optimism, which can stay just below 1 while a model of high rank overfits
_CLOSE = 0.1  # the change of log(norm) that is left to extrapolation
_FARTHEST = 0.4  # the change of log(norm) that one epoch can follow
# Of the noise in the gradient. A lower penalty frees only directions that are thousands of times
# flatter than a typical one, and those cost more passes than all the rest.
_LEAST_PENALTY = 1 / 80
_SEPARATED = 3e-3  # of F0, or its square for least squares: more norm only sharpens certainties
_UNSOLVED = 3  # times alpha: a point whose own multiplier is larger has not followed the penalty
_MOST_MOVES = 25  # which span a dozen orders of magnitude


class _Visit(NamedTuple):
    """The logarithms of a penalty, of the norm that it led to, and of optimism over its aim."""

    penalty: float
    norm: float
    error: float


class PenaltySearch:
    """The secant method on ``optimism(objective, point, alpha)``, which falls as alpha rises.

    `noise` is the gradient's spectral norm at W = 0 if there is nothing to learn, and `unit` is a
    radius that follows the scale of the data. Where the search would end, it asks
    ``overlooked(objective, point, has_jumped)`` for a far lower penalty that would gain much, and
    jumps there. If that answer `is_exact`, as for least squares, it then replaces the optimism.
    """

    def __init__(
        self,
        optimism: Callable[[Objective, Linearization, float], float],
        overlooked: Callable[[Objective, Linearization, bool], float],
        noise: float,
        unit: float,
        is_exact: bool,
    ) -> None:
        self._optimism, self._overlooked, self._noise, self.unit = optimism, overlooked, noise, unit
        self.alpha, self._is_exact = noise / 2, is_exact
        self._has_jumped = False
        self.radius: float | None = None
        """The answer, once it is known."""
        self.explained = 0.0
        """The share of the loss that the last point has taken off."""
        self._last: _Visit | None = None
        self._moves = 0
        # How fast the error and the norm rise as the penalty falls: typical, until measured.
        self._slope, self._elasticity = 1.5, 0.3

    @property
    def has_run_out(self) -> bool:
        """Whether it has ended for want of moves, and not at its aim."""
        return self._moves >= _MOST_MOVES

    def observe(
        self, objective: Objective, point: Linearization, sigma: float, is_settled: bool
    ) -> None:
        """Move `alpha`, or find `radius`. `is_settled` says that the point is nearly optimal."""
        self._moves += 1
        self.explained = 1 - point.loss / objective.null.value
        if point.multiplier > _UNSOLVED * self.alpha and not self.has_run_out:
            return
        if not (self._has_jumped and self._is_exact and point.at.rank):
            log_norm = self._move(objective, point, sigma, is_settled)
        else:
            log_norm = math.log(point.at.norm) if is_settled or self.has_run_out else None
        if log_norm is None:
            return
        may_jump = not self.has_run_out and (self._is_exact or not self._has_jumped)
        lower = self._overlooked(objective, point, self._has_jumped) if may_jump else math.inf
        if lower < self.alpha / (2 if self._has_jumped else 10):
            self.alpha, self._noise, self._last, self._has_jumped = lower, lower, None, True
        else:  # up to a whole percent, so that rounding in the run cannot move the answer
            percent = math.ceil(100 * (log_norm - math.log(self.unit)))
            self.radius = self.unit * math.exp(percent / 100)

    def _move(
        self, objective: Objective, point: Linearization, sigma: float, is_settled: bool
    ) -> float | None:
        """Return the logarithm of the best norm, or else move `alpha`."""
        last = self._last
        if not point.at.rank:
            if last is None and sigma > 0 and not self.has_run_out:
                self.alpha = min(self.alpha, sigma) / 2
                return None
            # All that the model had learned was noise.
            return math.log(self.unit * _SEPARATED) if last is None else last.norm - 1
        # Far from its aim, the optimism tells no more than the direction.
        ratio = np.clip(self._optimism(objective, point, self.alpha) / _AIM, 1 / 20, 20)
        self._last = here = _Visit(*np.log([self.alpha, point.at.norm, ratio]))
        if last is not None and abs(fall := last.penalty - here.penalty) > _CLOSE:
            # Rough fits are noisy, so these are kept within what exact ones show.
            self._slope = float(np.clip((here.error - last.error) / fall, 1, 4))
            self._elasticity = float(np.clip((here.norm - last.norm) / fall, 0, 2))

        unexplained = max(point.loss / objective.null.value, _SEPARATED**2)
        least = _LEAST_PENALTY * self._noise * math.sqrt(unexplained)
        move = max(here.error / self._slope, min(math.log(least / self.alpha), 0))
        growth = -self._elasticity * move
        is_steady = last is not None and (is_settled or abs(here.norm - last.norm) < _CLOSE)
        is_fitted = unexplained <= _SEPARATED ** (1 + self._is_exact)
        if is_steady and abs(growth) < _CLOSE and abs(move) * self._slope < 0.5:
            return here.norm + growth
        if self.has_run_out or (is_fitted and is_settled and move < 0):
            return here.norm
        self.alpha *= math.exp(move / max(abs(growth) / _FARTHEST, 1))
        return None
