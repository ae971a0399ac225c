"""What a duality gap must allow for besides the gradient that was computed.

The plain gap assumes exact arithmetic and the best intercept. docs/mathematics.md has the proofs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem

EPS = float(np.finfo(np.float64).eps)
ROUNDINGS = 4  # a sum or a product of factors is off by about this many units in the last place
_TRIFLE = 1e-6  # of the scale: a few roundings to single precision, 1% of the default tol


def is_within(gap: float, rounding: float, tol: float, scale: float) -> bool:
    """Return whether a gap meets ``tol * scale``, or would but for a trifle of `rounding`."""
    return gap - min(rounding, _TRIFLE * scale) <= tol * scale or not scale


class Slack(NamedTuple):
    """How far the figures of an exactly feasible dual point can be from the computed ones."""

    gradient: float
    """In the spectral norm of the gradient."""
    value: float
    """In the objective."""

    def __add__(self, other: Slack) -> Slack:  # type: ignore[override]
        return Slack(self.gradient + other.gradient, self.value + other.value)


def intercept_slack(problem: Problem, loss: float, b: Array, grad_b: Array) -> Slack:
    """Return the cost of making the residuals add up to zero in each output, as the dual needs.

    By Cauchy-Schwarz, the gradient moves by at most the length of that change times the Frobenius
    norm of X.
    """
    if problem.null.room is None or not grad_b.any():
        return Slack(0.0, 0.0)
    length, cost = problem.loss.intercept_slack(problem.null.room, loss, b, grad_b)
    return Slack(length * problem.design.frobenius, cost)


def arithmetic_slack(objective: Objective, point: Linearization) -> Slack:
    """Return the rounding in a linearization that was computed in double precision."""
    size = abs(point.loss) + abs(point.inner) + objective.magnitude(point.at)
    gradient = objective.gradient_magnitude(point.at)
    return Slack(ROUNDINGS * EPS * gradient, ROUNDINGS * EPS * size)


def storage_error(objective: Objective, at: Iterate, inner: float) -> float:
    """Return how much the objective can rise when the model is rounded to the fitted attributes.

    The weights move it in proportion to ``<G, W>``. The scores of uncentred columns move too.
    """
    design, null = objective.design, objective.null
    eps = float(np.finfo(design.dtype).eps)
    centres = design.centre, objective.loss.score_centre(null.centre)
    x_mean, y_mean = (centre.scaled(centre.mean) for centre in centres)
    shift = np.abs(at.b + y_mean) + np.abs(at.V) @ (np.abs(x_mean) @ np.abs(at.U) * at.s)
    squares = objective.loss.curvature_bound(null) * float(null.weights @ shift**2)
    squares += objective.uncancelled(at)
    return 2 * eps * abs(inner) + eps**2 * squares
