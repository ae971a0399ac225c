"""Least squares."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.kernels.losses.base import Derivatives, ErrorLoss, NullFit, Room, total
from dfwlearn.kernels.matrix import Array, row_dots, scale_rows
from dfwlearn.kernels.moments import Moments


class Squared(ErrorLoss):
    """Half the squared distance between scores and targets."""

    name = "squared_error"
    is_quadratic = is_uniform = True

    def null_fit(self, summary: Moments, fit_intercept: bool, standardize: bool = False) -> NullFit:
        summary, zeros = summary.filled(), np.zeros(len(summary.mean))
        centre = summary.centre(fit_intercept, summary.scale if standardize else None)
        weights, squares = zeros + summary.weight, summary.mean_squares(fit_intercept)
        # Centring settles the intercept for good, unless each output has rows of its own.
        room = Room(weights, 1.0) if fit_intercept and self.is_masked else None
        value = 0.5 * float(weights @ (squares / centre.divisors**2))
        return NullFit(value, zeros, weights, centre, room)

    def derivatives(self, scores: Array, y: Array, w: Array | None) -> Derivatives:
        scores -= y
        value = 0.5 * total(row_dots(scores, scores), w)
        return Derivatives(
            value, scale_rows(scores, w), lambda: scale_rows(np.ones_like(scores), w)
        )

    def along(self, scores: Array, direction: Array, y: Array, w: Array | None) -> Array:
        value, residual, _ = self.derivatives(scores, y, w)
        slope = total(row_dots(residual, direction))
        return np.array([value, slope, total(row_dots(direction, direction), w)])

    def noise(self, null: NullFit, weight: float, observations: float) -> tuple[float, float]:
        squares = 2 * null.value
        return squares / (weight * len(null.weights)), math.sqrt(squares / null.weights.sum())

    def dispersion(self, null: NullFit, value: float, by_output: Array) -> float:
        return 2 * value / by_output.sum()

    def cancelled(self, null: NullFit) -> tuple[float, float]:
        return 0.0, math.sqrt(null.value / null.weights.max())

    def intercept_slack(
        self, room: Room, value: float, b: Array, grad_b: Array
    ) -> tuple[float, float]:
        squares = float((grad_b[room.size > 0] ** 2 / room.size[room.size > 0]).sum())
        return math.sqrt(squares), squares
