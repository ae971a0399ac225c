"""What a duality gap must allow for besides the gradient that was computed.

The plain gap assumes exact arithmetic and the best intercept. docs/mathematics.md has the proofs.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from dfwlearn.kernels.losses import ScoreLoss
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective, Problem
from dfwlearn.objectives.iterate import Iterate

EPS = float(np.finfo(np.float64).eps)
ROUNDINGS = 4  # a sum or a product of factors is off by about this many units in the last place
_TRIFLE = 1e-6  # of the scale: a few roundings to single precision, 1% of the default tol
_NO_WEIGHT = 1e-12  # of the total: an output with less has its best intercept at infinity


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

    Residuals that add up to g are repaired by moving a share ``|g| / room`` of the output's
    weight. The weighted squares of that change add up to at most ``2 sum(g^2 / room)``, and by
    Cauchy-Schwarz the gradient moves by at most their root times the Frobenius norm of X.
    """
    if not (problem.free_intercept and grad_b.any()):
        return Slack(0.0, 0.0)
    assert problem.totals is not None
    room = cast(ScoreLoss, problem.loss).intercept_room(problem.totals, problem.weight)
    excess = np.abs(grad_b)
    if problem.loss.is_quadratic:
        squares = float((excess[room > 0] ** 2 / room[room > 0]).sum())
        return Slack(math.sqrt(squares) * problem.frobenius, squares)
    shares = excess / np.maximum(np.maximum(room, excess), np.finfo(float).tiny)
    squares = float(shares @ excess)
    share = float(shares[room > _NO_WEIGHT * problem.weight].max(initial=0.0))
    value = share * loss + squares + abs(float(grad_b @ b))
    return Slack(math.sqrt(2 * squares) * problem.frobenius, value)


def arithmetic_slack(objective: Objective, linearization: Linearization) -> Slack:
    """Return the rounding in a linearization that was computed in double precision."""
    size = (
        abs(linearization.loss) + abs(linearization.inner) + objective.magnitude(linearization.at)
    )
    gradient = objective.gradient_magnitude(linearization.at)
    return Slack(ROUNDINGS * EPS * gradient, ROUNDINGS * EPS * size)


def storage_error(objective: Objective, at: Iterate, inner: float) -> float:
    """Return how much the objective can rise when the model is rounded to the fitted attributes.

    The weights move it in proportion to ``<G, W>``. The scores of uncentred columns move too,
    and no loss has a curvature above 1.
    """
    problem = objective.problem
    eps = problem.stored_eps
    shift = np.abs(at.b + problem.y_mean)
    if problem.x_mean is not None:
        shift = shift + np.abs(at.V) @ (np.abs(problem.x_mean) @ np.abs(at.U) * at.s)
    squares = problem.weight * problem.observed * float(shift @ shift) + objective.uncancelled(at)
    return 2 * eps * abs(inner) + eps**2 * squares
