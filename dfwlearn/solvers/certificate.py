"""A duality gap that can be trusted: the intercept at its optimum, sigma_1 computed in full."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np

from dfwlearn.oracles.spectral import spectral_norm
from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.correct import intercept_step, rounding
from dfwlearn.solvers.form import Form
from dfwlearn.solvers.objective import Objective, Tangent
from dfwlearn.tasks.kernels import Point
from dfwlearn.tasks.matrix import Array


@dataclass(frozen=True)
class Certificate:
    """The gap at a tangent's iterate, and the gradient's leading right singular vectors."""

    tangent: Tangent
    gap: float
    vectors: Array


def _best_intercept(objective: Objective, tangent: Tangent) -> Tangent:
    P, Q, b = tangent.at.point
    newton = partial(intercept_step, objective, tangent.outputs)
    decrement = float(tangent.grad_b @ newton(tangent.grad_b))
    enough = 1e-22 * objective.problem.loss_at_zero
    if not decrement > enough:
        return tangent
    b = lbfgs.minimise(
        lambda b: objective.evaluate_intercept(Point(P, Q, b)),
        b,
        (tangent.loss, tangent.grad_b),
        newton,
        lbfgs.Ridge(),
        steps=100,
        reduction=enough / decrement,
        noise=rounding(objective),
    )
    return objective.tangent(dataclasses.replace(tangent.at, b=b))


def certify(
    objective: Objective,
    form: Form,
    tangent: Tangent,
    target: float,
    hints: Array,
    *,
    final: bool,
    clustered: bool,
) -> Certificate:
    """Return the gap at `tangent` with the best intercept.

    Unless it is `final`, the work ends as soon as the gap is known to exceed `target`, and the
    figure is then an estimate. `clustered` says that the iterate's right vectors are near the
    gradient's leading ones.
    """
    tangent = _best_intercept(objective, tangent)
    gap = partial(form.gap, tangent.loss, tangent.inner, tangent.at.norm)

    def settled(lower: float, upper: float) -> bool:
        least = gap(lower)
        if least > target and not final:
            return True
        return gap(upper) <= 1.01 * least + 1e-3 * target and not least <= target < gap(upper)

    working, objective.dtype = objective.dtype, np.float64
    cluster = tangent.at.V if clustered else tangent.at.V[:, :0]
    sigma, vectors = spectral_norm(tangent.G, cluster, hints, settled)
    objective.dtype = working
    return Certificate(tangent, gap(sigma), vectors)


def other_bound(objective: Objective, form: Form, tangent: Tangent) -> float:
    """Bound the distance to the optimal value without the gap, which a huge radius inflates."""
    value = form.objective(tangent.loss, tangent.at.norm)
    radius = value / form.alpha if form.alpha else form.radius
    return objective.excess(tangent, radius) + form.alpha * tangent.at.norm
