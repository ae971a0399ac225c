"""Corrective block Frank-Wolfe, the default solver.

An epoch takes new directions from a block power method, sizes them, corrects all the factors,
and falls back on a plain Frank-Wolfe step if that does better.
"""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

import numpy as np

from dfwlearn.oracles.exact import leading, top_pair
from dfwlearn.oracles.operator import Dense, orthonormal
from dfwlearn.oracles.power import block_power
from dfwlearn.solvers.certificate import certify, other_bound
from dfwlearn.solvers.correct import correct, rounding
from dfwlearn.solvers.form import Form
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.solvers.objective import Objective, Tangent
from dfwlearn.solvers.options import Options, power_iterations
from dfwlearn.solvers.steps import line_search
from dfwlearn.tasks.kernels import Point
from dfwlearn.tasks.matrix import Array

_MIN_WIDTH = 16
_STEPS, _MAX_STEPS = 10, 320
_PATIENCE = 10


@dataclass(frozen=True)
class _Proposal:
    """What the oracle found at a tangent."""

    V: Array  # the iterate's right vectors, then the new ones
    GV: Array
    atom: tuple[Array, float, Array]  # the best u, u^T G v and v in their span
    block: Array  # where the next block power method starts


def _propose(
    objective: Objective, tangent: Tangent, options: Options, iterations: int, previous: Array
) -> _Proposal:
    at, G = tangent.at, tangent.G
    d, m = G.shape
    room = min(d, m - objective.problem.loss.shift_invariant) - at.rank
    width = min(max(_MIN_WIDTH, at.rank), m - at.rank)
    if not isinstance(G, Dense):
        width = min(width, max(1, min(d, m) // 2 - at.rank // 2))
    if room <= 0:
        values, block = np.zeros(0), at.V[:, :0]
    elif options.oracle == "exact":
        assert isinstance(G, Dense)
        outside = G.matrix - tangent.GV @ at.V.T
        values, block = leading(outside - at.U @ (at.U.T @ outside), width)
    else:
        kept = previous[:, : width - max(1, width // 4)] if width > 1 else previous[:, :1]
        start = np.hstack([kept, options.rng.standard_normal((m, width - kept.shape[1]))])
        values, block = block_power(G, start, iterations, at.U, at.V)
    multiplier = max(-tangent.inner / at.norm, 0.0) if at.rank else 0.0
    count = min(room, np.count_nonzero(values > max(multiplier, 1e-10 * values.max(initial=0))))
    V, GV = at.V, tangent.GV
    if count and (new := orthonormal(block[:, :count], V)).size:
        # Keep the singular vectors themselves, not another basis of their span.
        new = new @ (new.T @ block[:, :count]) if new.shape[1] == count else new
        V, GV = np.hstack([V, new]), np.hstack([GV, G.times(new)])
    if not V.size:
        return _Proposal(V, GV, (np.eye(1, d)[0], 0.0, np.eye(1, m)[0]), block)
    u, sigma, mix = top_pair(GV)
    return _Proposal(V, GV, (u, sigma, V @ mix), block[:, count:])


def _frank_wolfe_step(
    objective: Objective, form: Form, tangent: Tangent, proposal: _Proposal, rival: float
) -> Iterate | None:
    """Return the Frank-Wolfe step with line search, unless it cannot gain more than `rival`.

    The O(1/t) proof needs only the gain that the curvature constant guarantees. The curvature
    at the start of the segment is no larger, so matching its Newton step is enough.
    """
    at, (u, sigma, v) = tangent.at, proposal.atom
    value = form.objective(tangent.loss, at.norm)
    radius = form.radius if not form.alpha else value / form.alpha * (sigma > form.alpha)
    slope = form.alpha * (radius - at.norm) - tangent.inner - radius * sigma
    if -slope <= rival:
        return None
    P = np.column_stack([at.U, u])
    Q, direction = (np.column_stack([at.V * at.s * k, v * e]) for k, e in ((1, 0), (-1, -radius)))

    def derivatives(step: float) -> tuple[float, float]:
        _, first, second = objective.along(Point(P, Q + step * direction, at.b), direction)
        return first + form.alpha * (radius - at.norm), second

    opening = derivatives(0.0)
    if opening[1] > -slope and slope**2 / (2 * opening[1]) <= rival:
        return None
    quadratic = objective.problem.loss.quadratic
    step = line_search(lambda step: derivatives(step) if step else opening, quadratic)
    return Iterate.from_factors(P, Q + step * direction, at.b).within(form.radius)


def _descend(
    objective: Objective,
    form: Form,
    tangent: Tangent,
    proposal: _Proposal,
    least: float,
    steps: int,
) -> tuple[Tangent, bool]:
    """Return the best of the correction, a Frank-Wolfe step and staying, and if it is the first."""

    def gain(other: Tangent) -> float:
        before = form.objective(tangent.loss, tangent.at.norm)
        return before - form.objective(other.loss, other.at.norm)

    if not proposal.V.size:
        return tangent, False
    noise = rounding(objective)
    moved = correct(objective, tangent, proposal.V, proposal.GV, least, form.radius, steps)
    corrected = tangent if moved is tangent.at else objective.tangent(moved)
    best = corrected if gain(corrected) >= -noise else tangent
    plain = _frank_wolfe_step(objective, form, tangent, proposal, max(gain(best), 0) + noise)
    if plain is not None and gain(rival := objective.tangent(plain)) > max(gain(best), 0):
        return rival, False
    return best, best is not tangent


def solve_corrective(
    objective: Objective, form: Form, start: Iterate, options: Options, history: History
) -> Outcome:
    """Run epochs from `start` until the certified gap is within the tolerance."""
    problem = objective.problem
    target, noise = options.tol * problem.loss_at_zero, rounding(objective)
    objective.allow_float32()

    def iterations(epoch: int) -> int:
        return power_iterations(options.power_iter, epoch) if options.oracle == "power" else 0

    tangent = objective.tangent(start)
    count = iterations(1)
    proposal = _propose(objective, tangent, options, count, start.V[:, :0])
    # A penalty `least` that falls toward alpha or 0 leads the iterates down the regularisation
    # path. They stay low-rank and well conditioned, and an optimum inside the ball is reached
    # like any other: the gap there is about `least` times the radius.
    least = -0.5 * tangent.inner / start.norm if start.rank else math.inf
    lowest = form.alpha or max(0.1 * target, 0.01 * noise) / form.radius
    steps, idle, bounded = _STEPS, 0, 0
    best_gap = best_value = previous_gap = math.inf

    for epoch in range(1, options.max_iter + 1):
        least = max(
            lowest, min(least, proposal.atom[1] * (0.03 if problem.loss.quadratic else 0.1))
        )
        tangent, corrected = _descend(objective, form, tangent, proposal, least, steps)
        if not corrected:
            least /= 10
            objective.dtype = np.float64
        used, last = count, epoch == options.max_iter
        count = count if last else iterations(epoch + 1)
        proposal = _propose(objective, tangent, options, count, proposal.block)
        at = tangent.at
        value = form.objective(tangent.loss, at.norm)
        gap = form.gap(tangent.loss, tangent.inner, at.norm, proposal.atom[1])
        history.record(lambda at=at: at, value, gap, at.rank, used)  # type: ignore[misc]
        if os.environ.get("DBG"):
            print(
                f"{epoch} F={value / problem.loss_at_zero:.8f} gap={gap / problem.loss_at_zero:.2e} r={at.rank} new={proposal.V.shape[1] - at.rank} N={at.norm:.4g} least={least:.3g} sig={proposal.atom[1]:.4g} steps={steps} ok={corrected} {np.dtype(objective.dtype)} {history.costs()[:2]}"
            )

        improving = gap < 0.9 * best_gap or value < best_value - 100 * noise
        idle = 0 if improving else idle + 1
        best_gap, best_value = min(best_gap, gap), min(best_value, value)
        bounded += value <= target
        stuck = options.tol > 0 and (idle >= _PATIENCE or bounded >= 2 * _PATIENCE)
        if (gap <= target and options.tol > 0) or stuck or last:
            final = stuck or last
            hints = np.hstack([proposal.V[:, at.rank :], proposal.block])
            proof = certify(objective, form, tangent, target, hints, final=final, clustered=True)
            tangent, gap = proof.tangent, proof.gap
            if (
                final
                and gap > target
                and (bound := other_bound(objective, form, tangent)) <= target
            ):
                gap = bound
            history.amend(tangent.at, form.objective(tangent.loss, at.norm), gap)
            if gap <= target:
                return "converged"
            if final:
                return "stalled" if stuck else "max_iter"
            best_gap = max(best_gap, gap)
            outside = proof.vectors - at.V @ (at.V.T @ proof.vectors)
            missed = outside[:, np.linalg.norm(outside, axis=0) > 0.5]
            proposal = _propose(objective, tangent, options, count, missed)

        # Slow progress at a settled rank means poor conditioning, which longer runs overcome.
        if gap > 0.3 * previous_gap and proposal.V.shape[1] <= 1.1 * at.rank + 1:
            steps = min(steps + steps // 2, _MAX_STEPS) if idle < 3 else _STEPS
        if idle >= 2 or gap < 3e-6 * problem.loss_at_zero:
            objective.dtype = np.float64
        previous_gap = gap
    raise AssertionError("unreachable: the last epoch returns")
