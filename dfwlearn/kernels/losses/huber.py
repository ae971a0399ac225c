"""The loss for targets with outliers."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from dfwlearn.kernels.losses.base import Derivatives, ErrorLoss, NullFit, Room, Visit, total
from dfwlearn.kernels.matrix import TINY, Array, Centre, scale_rows, tiles
from dfwlearn.kernels.moments import Moments

if TYPE_CHECKING:
    from dfwlearn.kernels.chunk import Chunk

_MOST_STEPS = 200  # toward the best intercept: enough to halve any bracket down to its last digits
_SETTLED = 1e-10  # of the loss, which a further step would have to gain
_TYPICAL = 3  # times the loss of a typical error: a little more than the mean loss of normal errors
_LONGEST_STEP = 8  # times the reweighted step, which is about that much too short at a small delta


class Huber(ErrorLoss):
    """Half the squared error up to an error of `delta`, and its tangent beyond.

    The true curvature is 0 beyond delta, which would leave an output without any where delta is
    small. `diagonal` therefore falls off with the square of the error.
    """

    name = "huber"

    def __init__(self, delta: float) -> None:
        self.parameter = delta

    def _terms(self, errors: Array) -> tuple[Array, Array]:
        """Return the loss and the slope of each error."""
        limit = min(self.parameter, float(np.finfo(errors.dtype).max))
        slopes = np.clip(errors, -limit, limit)
        return slopes * (errors - slopes / 2), slopes

    def working_weights(self, scores: Array, y: Array) -> Array:
        return self.parameter / np.maximum(np.abs(scores - y), self.parameter, dtype=np.float64)

    def derivatives(self, scores: Array, y: Array, w: Array | None) -> Derivatives:
        scores -= y
        values, slopes = self._terms(scores)

        def diagonal() -> Array:
            return scale_rows((self.working_weights(scores, 0 * y) ** 2).astype(scores.dtype), w)

        return Derivatives(total(values.sum(axis=1), w), scale_rows(slopes, w), diagonal)

    def null_fit(self, summary: Moments, fit_intercept: bool, standardize: bool = False) -> NullFit:
        """Return a first guess, at the means."""
        summary, zeros = summary.filled(), np.zeros(len(summary.mean))
        centre = Centre(None, fit_intercept * summary.mean, summary.scale if standardize else None)
        room = Room(zeros, 0.0) if fit_intercept else None
        return NullFit(math.nan, zeros, zeros + summary.weight, centre, room)

    def _log_size(self, errors: Array) -> Array:
        """Return a measure whose mean is hardly moved by a few errors of any size."""
        return np.log1p(np.abs(errors, dtype=np.float64) / self.parameter)

    def _at_centre(self, chunk: Chunk) -> Array:
        """Return each output's loss, slope, curvature, working weight and log error at 0."""
        sums = np.zeros((5, chunk.n_outputs))
        for rows in tiles(chunk.X.shape[0], chunk.tile_height):
            y, w = chunk.targets(rows), chunk.weights(rows)
            weights, ones = self.working_weights(0 * y, y), np.ones(rows.stop - rows.start)
            each = *self._terms(-y), np.floor(weights), weights, self._log_size(y)
            sums += [chunk.spread(scale_rows(values, w), rows).T @ ones for values in each]
        return sums

    def settled(self, null: NullFit, summary: Moments, visit: Visit) -> NullFit:
        """Move the centre to the best intercept, by Newton's method within a bracket."""
        low, high = np.outer([-np.inf, np.inf], np.ones(len(null.weights)))
        for _ in range(_MOST_STEPS):
            values, slopes, curvatures, weights, logs = visit(self._at_centre, null)
            steps = -slopes / (np.maximum(curvatures, weights / _LONGEST_STEP) + TINY)
            here = null.centre.mean
            low, high = np.where(slopes < 0, here, low), np.where(slopes > 0, here, high)
            there = here + steps * null.centre.divisors
            is_open = (-slopes * steps > _SETTLED * values) & (there != here)
            if not (null.is_free and is_open.any()):
                break
            is_beyond = is_open & ((there <= low) | (there >= high))
            there[is_beyond] = (low[is_beyond] + high[is_beyond]) / 2
            null = replace(null, centre=replace(null.centre, after=np.where(is_open, there, here)))
        value = float(values[(summary.variance > 0) | (not null.is_free)].sum())
        errors = self.parameter * np.expm1(logs / np.maximum(null.weights, TINY))
        typical = _TYPICAL * float(null.weights @ self._terms(errors)[0])
        null = replace(null, value=value, typical=typical or math.inf)
        slope = self.cancelled(null)[1]
        offsets = np.abs(null.centre.scaled(summary.filled().mean - null.centre.mean))
        room = Room(slope * null.weights, slope, offsets + slope / 2)
        return replace(null, room=room if null.is_free else None)

    def cancelled(self, null: NullFit) -> tuple[float, float]:
        return 0.0, min(math.sqrt(2 * null.value / null.weights.sum()), self.parameter)

    def noise(self, null: NullFit, weight: float, observations: float) -> tuple[float, float]:
        slope = self.cancelled(null)[1]
        error = 2 * null.scale / null.weights.sum() / slope
        return slope**2 * null.weights.mean() / weight, error

    def dispersion(self, null: NullFit, value: float, by_output: Array) -> float:
        return min(2 * value, self.parameter**2 * null.weights.sum()) / by_output.sum()
