"""A duality gap that can be trusted: the intercept at its optimum, sigma_1 computed in full."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np

from dfwlearn.oracles.operator import Dense
from dfwlearn.oracles.spectral import spectral_norm
from dfwlearn.oracles.symmetric import strongest
from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.form import Form
from dfwlearn.solvers.history import History
from dfwlearn.solvers.objective import Objective, Tangent
from dfwlearn.solvers.precondition import intercept_step
from dfwlearn.tasks.kernels import Point
from dfwlearn.tasks.matrix import Array


@dataclass(frozen=True)
class Certificate:
    """The gap at a tangent's iterate, and the gradient's leading right singular vectors."""

    tangent: Tangent
    gap: float
    vectors: Array


def _best_intercept(objective: Objective, tangent: Tangent, target: float, noise: float) -> Tangent:
    """Return a float64 tangent at the same W with the best intercept."""
    P, Q, b = tangent.at.point
    newton = partial(intercept_step, objective, tangent.outputs)
    decrement = float(tangent.grad_b @ newton(tangent.grad_b))
    # The gap moves with the square root of the decrement.
    at_zero = objective.problem.loss_at_zero
    enough = at_zero * max(1e-22, min(1e-12, (3e-3 * target / at_zero) ** 2))
    if not decrement > enough:
        return tangent if tangent.dtype == np.float64 else objective.tangent(tangent.at)
    b = lbfgs.minimise(
        lambda b: objective.evaluate_intercept(Point(P, Q, b)),
        b,
        (tangent.loss, tangent.grad_b),
        newton,
        lbfgs.Ridge(),
        steps=100,
        reduction=enough / decrement,
        noise=noise,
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
    clustered: bool = True,
) -> Certificate:
    """Return the gap at `tangent` with the best intercept.

    Unless it is `final`, the work ends as soon as the gap is known to exceed `target`, and the
    figure is then an estimate. `clustered` says that the iterate's right vectors are near the
    gradient's leading ones.
    """
    noise, working, objective.dtype = objective.rounding(tangent.at), objective.dtype, np.float64
    tangent = _best_intercept(objective, tangent, target, noise)
    gap = partial(
        form.gap, objective.problem.loss.quadratic, tangent.loss, tangent.inner, tangent.at.norm
    )

    def settled(lower: float, upper: float) -> bool:
        least = gap(lower)
        if least > target and not final:
            return True
        return (
            upper < np.inf
            and gap(upper) <= 1.01 * least + 1e-3 * target
            and not least <= target < gap(upper)
        )

    cluster = tangent.at.V if clustered else tangent.at.V[:, :0]
    if form.domain == "psd":
        assert isinstance(tangent.G, Dense)
        strengths, _, vectors = strongest(tangent.G.matrix, psd=True)
        sigma = max(float(strengths[0]), 0.0)
    else:
        sigma, vectors = spectral_norm(
            tangent.G, cluster, hints, settled, lambda sigma: final or gap(sigma) <= target
        )
    objective.dtype = working
    return Certificate(tangent, gap(sigma), vectors)


def _is_stationary(objective: Objective, form: Form, tangent: Tangent, target: float) -> bool:
    """Return whether the bound is slack and a Newton step would gain next to nothing."""
    if form.alpha or tangent.at.norm > 0.9 * form.radius:
        return False
    features, outputs = objective.features(tangent), tangent.outputs
    width = min(8, max(1, tangent.G.shape[1] // 2))  # random signs estimate a squared length
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(outputs.values), width))
    scale = np.sqrt(width * (outputs.values + 1e-9 * outputs.values.max()))
    slopes = features.analyse(tangent.G.times(outputs.synthesise(signs / scale[:, None])))
    curved = features.values > 0
    decrement = float(((slopes[curved] ** 2).sum(axis=1) / features.values[curved]).sum())
    return decrement <= 1e-4 * target


def conclude(
    objective: Objective,
    form: Form,
    proof: Certificate,
    target: float,
    history: History,
    *,
    final: bool,
    stuck: bool = False,
) -> bool:
    """Put the certified figures in the last epoch's entry, and return whether they converged.

    A radius far beyond the optimum multiplies the rounding in the gradient, so that the gap
    cannot reach the target. The `final` figure is then another true bound, if one does. Failing
    that, a solver that is `stuck` at a stationary point has converged all the same.
    """
    tangent, gap = proof.tangent, proof.gap
    value = form.objective(tangent.loss, tangent.at.norm)
    if final and gap > target:
        radius = value / form.alpha if form.alpha else form.radius
        bound = objective.excess(tangent, radius) + form.alpha * tangent.at.norm
        gap = bound if bound <= target else gap
    history.inner = tangent.inner
    history.amend(tangent.at, value, gap, tangent.at.rank)
    return gap <= target or (stuck and _is_stationary(objective, form, tangent, target))
