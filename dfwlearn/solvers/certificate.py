"""A duality gap that can be trusted. docs/mathematics.md has the proofs.

The solvers' own gaps are estimates. Here the intercept is optimised, the gradient is recomputed
in double precision, its spectral norm is bounded from above, and what remains is allowed for.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.hessian import FLAT, HessianFactor, eigen
from dfwlearn.oracles.operator import Dense, Domain
from dfwlearn.oracles.spectral import spectral_norm
from dfwlearn.oracles.symmetric import strongest
from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.history import History
from dfwlearn.solvers.penalty import Penalty
from dfwlearn.solvers.slack import (
    Slack,
    arithmetic_slack,
    intercept_slack,
    is_within,
    storage_error,
)

_INTERCEPT_SHARE = 0.02  # of the target, which an intercept short of its optimum may add
_INTERCEPT_STEPS = 50  # an intercept that heads for infinity gains one digit in two steps
_ROUGH_STEPS = 12  # which reach the rounding of single precision
_INTERCEPT_RUNS = 4  # each starts from a fresh model of the curvature
_NEWTON_GAIN = 0.1  # a Newton step that leaves more of the gradient is far from the optimum
_FINEST_GRADIENT = 1e-15  # of a residual's typical size: a smaller mean residual is rounding
_GAP_ACCURACY = 0.01  # a gap is reported to two digits,
_NEGLIGIBLE = 1e-3  # or to this share of the target
_PROBES = 8  # random signs that estimate a squared length to within about a half
_STATIONARY = 1e-4  # of the target: the Newton decrement is an estimate, so it must be far below


@dataclass(frozen=True)
class Certificate:
    """The gap at a linearization's iterate, and the gradient's leading right singular vectors."""

    point: Linearization
    gap: float
    """Infinite if the gradient's norm could not be bounded."""
    vectors: Array
    rounding: float
    """The part of the gap that allows for rounding and for the intercept."""
    own_gap: float = math.inf
    """For a model at its cap, the gap among the models with its left span or its right one."""

    def misses_by_rounding(self, target: float) -> bool:
        """Return whether only rounding keeps the gap above the target, which no epoch can mend."""
        return self.gap - self.rounding <= target < min(self.gap, 2 * self.rounding)


def _gap(
    objective: Objective, penalty: Penalty, point: Linearization, slack: Slack, sigma: float
) -> float:
    if sigma == math.inf:
        return math.inf
    norm, loss = point.at.norm, objective.loss
    inner = point.inner + slack.gradient * norm
    sigma = max(sigma + slack.gradient, 0.0)
    return penalty.gap(loss, point.loss, inner, norm, sigma) + slack.value


def _best_intercept(
    objective: Objective, penalty: Penalty, point: Linearization, target: float
) -> Linearization:
    """Return a float64 linearization at the same W, whose intercept adds little to the gap."""
    problem, at, noise = objective.problem, point.at, objective.rounding(point)
    reach = penalty.reach(point.loss, at.norm) + at.norm
    finest = _FINEST_GRADIENT * problem.loss.cancelled(problem.null)[1] * problem.design.weight

    def evaluate(b: Array, is_rough: bool = False) -> lbfgs.Position:
        if is_rough:
            loss, _, _, grad_b = objective.evaluate(at.point._replace(b=b), np.float32)
            return lbfgs.Position(b, loss, grad_b)
        return lbfgs.Position(b, *objective.evaluate_intercept(at.point._replace(b=b)))

    def is_close(b: Array, loss: float, grad_b: Array) -> bool:
        slack = intercept_slack(problem, loss, b, grad_b)
        is_slight = slack.gradient * reach + slack.value <= _INTERCEPT_SHARE * target
        return is_slight or np.abs(grad_b).max() <= finest

    # Where the Hessian of the intercept is known exactly, a Newton step or two is all it takes.
    # The first is free if the pass has to be repeated in double precision anyway.
    hessian = None
    while problem.null.is_free:
        last = point
        if last.computed_in == np.float64 and is_close(last.at.b, last.loss, last.grad_b):
            break
        if hessian is None or objective.has_exact_outputs:  # one that costs a pass is kept
            hessian = objective.intercept_hessian(last)
        if hessian is None:
            break
        b = last.at.b - objective.intercept_step(hessian, last.grad_b)
        trial = objective.linearize(dataclasses.replace(at, b=b), np.float64)
        point = trial if trial.loss <= last.loss + noise else last
        if not np.abs(point.grad_b).max() < _NEWTON_GAIN * np.abs(last.grad_b).max():
            break

    for _ in range(_INTERCEPT_RUNS):
        b = point.at.b
        if not is_close(b, point.loss, point.grad_b):
            newton = partial(objective.intercept_step, point.outputs)
            memory = lbfgs.Memory(len(b), np.float64)
            # A first run in single precision is three times as fast, and the next pass checks it.
            is_rough = point.computed_in == np.float32
            own = partial(evaluate, is_rough=is_rough)
            descent = lbfgs.Descent(own, newton, memory, lbfgs.Ball(), noise)
            start = lbfgs.Position(b, point.loss, point.grad_b)
            for position in islice(
                descent.steps(start), _ROUGH_STEPS if is_rough else _INTERCEPT_STEPS
            ):
                b = position.z
                if is_close(*position):
                    break
        if b is point.at.b and point.computed_in == np.float64:
            break
        point = objective.linearize(dataclasses.replace(at, b=b), np.float64)
    return point


def certify(
    objective: Objective,
    penalty: Penalty,
    point: Linearization,
    target: float,
    hints: Array,
    *,
    final: bool,
    clustered: bool = True,
) -> Certificate:
    """Return the gap at `point` with the best intercept.

    Unless it is `final`, the work ends as soon as the gap is known to exceed `target`, and the
    figure is then no bound. `clustered` says that the iterate's right vectors are near the
    gradient's leading ones.
    """
    point = _best_intercept(objective, penalty, point, target)
    problem, at = objective.problem, point.at
    arithmetic = arithmetic_slack(objective, point)
    slack = intercept_slack(problem, point.loss, at.b, point.grad_b)
    slack += Slack(arithmetic.gradient, penalty.gap_per_loss * arithmetic.value)
    slack += Slack(0.0, storage_error(objective, at, point.inner))
    gap = partial(_gap, objective, penalty, point, slack)
    plain_gap = partial(_gap, objective, penalty, point, Slack(0.0, 0.0))

    own_gap = plain_gap(point.own_sigma) if penalty.is_at_cap(at) else math.inf
    final = final or own_gap <= target

    def is_settled(lower: float, upper: float) -> bool:
        if plain_gap(lower) > target and not final:
            return True
        least, most = gap(lower), gap(upper)
        is_accurate = most <= (1 + _GAP_ACCURACY) * least + _NEGLIGIBLE * target
        return is_accurate and not least <= target < most

    if penalty.domain is Domain.PSD:
        assert isinstance(point.G, Dense)
        strengths, _, vectors = strongest(point.G.matrix, psd=True)
        sigma = float(strengths[0])
    else:
        cluster = at.V if clustered else at.V[:, :0]
        sigma, vectors = spectral_norm(
            point.G, cluster, hints, is_settled, lambda sigma: final or gap(sigma) <= target
        )
    rounding = gap(sigma) - plain_gap(sigma) if sigma < math.inf else 0.0
    return Certificate(point, gap(sigma), vectors, rounding, own_gap)


def _own_decrement(features: HessianFactor, point: Linearization) -> float:
    """Return what Newton steps would gain on either factor, with the other fixed."""

    def decrement(free: HessianFactor, slopes: Array, fixed: Array) -> float:
        values, axes = eigen(fixed)
        curved = free.values > FLAT * free.values.max()
        squares = (free.analyse(slopes)[curved] @ axes) ** 2
        return float(1 / free.values[curved] @ squares @ (1 / values))

    at, outputs = point.at, point.outputs
    of_left = decrement(features, point.GV, outputs.gram(at.V))
    return of_left + decrement(outputs, point.G.transpose_times(at.U), features.gram(at.U))


def _is_stationary(
    objective: Objective, penalty: Penalty, point: Linearization, target: float
) -> bool:
    """Return whether the bound is inactive and a Newton step would gain next to nothing."""
    if not penalty.is_inactive(point.at.norm):
        return False
    features = objective.features(point)
    outputs = point.outputs
    if penalty.is_at_cap(point.at):
        return _own_decrement(features, point) <= _STATIONARY * target
    width = min(_PROBES, max(1, point.G.shape[1] // 2))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(outputs.values), width))
    scale = np.sqrt(width * (outputs.values + FLAT * outputs.values.max()))
    slopes = features.analyse(point.G.times(outputs.synthesise(signs / scale[:, None])))
    curved = features.values > 0
    decrement = float(((slopes[curved] ** 2).sum(axis=1) / features.values[curved]).sum())
    return decrement <= _STATIONARY * target


def conclude(
    objective: Objective,
    penalty: Penalty,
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
    that, a solver that is `stuck` at a stationary point has converged all the same. So has a model
    at its cap whose own directions are optimal, although its gap is large.
    """
    point = proof.point
    gap = proof.gap
    problem = objective.problem
    at, at_zero = point.at, problem.null.scale
    stored = storage_error(objective, at, point.inner)
    is_converged, is_own_optimum = gap <= target, proof.own_gap <= target
    final = final or is_own_optimum
    if final and not is_converged:
        rounding = stored + arithmetic_slack(objective, point).value
        excess = objective.excess(point, penalty.reach(point.loss, at.norm))
        bound = penalty.objective(excess, at.norm) + rounding
        is_converged = is_within(gap, proof.rounding, target / at_zero, at_zero)
        if is_within(bound, rounding, target / at_zero, at_zero):
            gap = min(gap, bound)
            is_converged = True
        elif gap == math.inf or penalty.is_at_cap(at):
            gap = min(gap, bound)
        is_converged = is_converged or is_own_optimum
    history.inner = point.inner
    value = penalty.objective(point.loss, at.norm)
    history.amend(at, value, gap, at.rank, is_bound=final or is_converged)
    if is_converged or not stuck or stored > target:
        return is_converged
    return _is_stationary(objective, penalty, point, target)
