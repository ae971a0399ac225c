"""Corrective block Frank-Wolfe, the default solver.

An epoch takes new directions from a block power method, sizes them, corrects all the factors,
and falls back on a plain Frank-Wolfe step if that does better.
"""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.kernels.passes import Point
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.certificate import certify, conclude
from dfwlearn.solvers.corrective.propose import Proposal, propose
from dfwlearn.solvers.corrective.refine import correct
from dfwlearn.solvers.corrective.schedule import ContinuationSchedule
from dfwlearn.solvers.corrective.symmetric import correct_symmetric
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.line_search import line_search
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization

_WORSE_THAN_ZERO = 1.5  # times the loss at W = 0; a batch's estimate of that can exceed 1


class _Safeguard:
    """The plain Frank-Wolfe step, which keeps the O(1/t) bound whatever the correction does.

    The proof needs only the gain that the curvature constant guarantees. No segment has a larger
    curvature than that constant, so matching the Newton step under any that was seen is enough.
    """

    def __init__(self, objective: Objective, regularization: Regularization) -> None:
        self.objective, self.regularization, self.curvature = objective, regularization, 0.0

    def _is_beaten(self, slope: float, rival: float) -> bool:
        return rival >= (slope**2 / (2 * self.curvature) if self.curvature > -slope else -slope / 2)

    def step(
        self, linearization: Linearization, proposal: Proposal, rival: float
    ) -> Iterate | None:
        """Return the step with line search, unless a gain of `rival` is as good for the proof."""
        regularization, at, (u, sigma, v) = self.regularization, linearization.at, proposal.atom
        radius = regularization.reach(linearization.loss, at.norm) * (sigma > regularization.alpha)
        slope = regularization.alpha * (radius - at.norm) - linearization.inner - radius * sigma
        if slope >= 0 or self._is_beaten(slope, rival):
            return None
        P, Q = np.column_stack([at.U, u]), np.column_stack([at.V * at.s, 0 * v])
        direction = np.column_stack([-at.V * at.s, -radius * v])

        def derivatives(step: float) -> tuple[float, float]:
            _, first, second = self.objective.along(Point(P, Q + step * direction, at.b), direction)
            self.curvature = max(self.curvature, second)
            if self._is_beaten(slope, rival):
                return 0.0, second  # a slope of zero ends the search
            return first + regularization.alpha * (radius - at.norm), second

        step = line_search(derivatives, self.objective.problem.loss.is_quadratic)
        if self._is_beaten(slope, rival):
            return None
        return regularization.project(Iterate.from_factors(P, Q + step * direction, at.b))


def _descend(
    safeguard: _Safeguard,
    schedule: ContinuationSchedule,
    linearization: Linearization,
    proposal: Proposal,
) -> tuple[Linearization, bool]:
    """Return the best of the correction, a Frank-Wolfe step and staying, and if it is the first."""
    objective, regularization = safeguard.objective, safeguard.regularization

    def gain(other: Linearization) -> float:
        before = regularization.objective(linearization.loss, linearization.at.norm)
        return before - regularization.objective(other.loss, other.at.norm)

    if not proposal.V.size:
        return linearization, False
    noise, eased = objective.rounding(linearization.at), schedule.regularization(proposal.atom[1])
    correction = correct if regularization.domain == "general" else correct_symmetric
    moved = correction(objective, linearization, proposal.V, proposal.GV, eased, schedule)
    corrected = linearization if moved is linearization.at else objective.linearize(moved)
    best = corrected if gain(corrected) >= -noise else linearization
    plain = safeguard.step(linearization, proposal, max(gain(best), 0) + noise)
    if plain is not None and gain(rival := objective.linearize(plain)) > max(gain(best), 0):
        return rival, False
    return best, best is not linearization


def solve_corrective(
    objective: Objective,
    regularization: Regularization,
    start: Iterate,
    options: Options,
    history: History,
) -> Outcome:
    """Run epochs from `start` until the certified gap is within the tolerance."""
    target, rows = options.tol * objective.problem.loss_at_zero, objective.rows
    is_quadratic = objective.problem.loss.is_quadratic
    objective.allow_float32()
    rows.resample(options.batch(len(history) + 1), options.rng)
    linearization, count = objective.linearize(start), options.iterations(len(history) + 1)
    if linearization.loss > _WORSE_THAN_ZERO * objective.problem.loss_at_zero:
        # A model of other data can saturate the loss, where there is no curvature to go by.
        start = Iterate.zero(len(start.U), objective.problem.intercept)
        linearization = objective.linearize(start)
    proposal = propose(
        objective, linearization, options, regularization.domain, count, start.V[:, :0]
    )
    schedule = ContinuationSchedule(
        objective, regularization, linearization, target, rough=not options.certified
    )
    safeguard = _Safeguard(objective, regularization)

    while True:
        linearization, corrected = _descend(
            safeguard, schedule, schedule.precise(linearization), proposal
        )
        at, used, last = linearization.at, count, len(history) + 1 >= options.max_iter
        count = count if last else options.iterations(len(history) + 2)
        if resampled := rows.resample(options.batch(len(history) + 2), options.rng):
            linearization = objective.linearize(at)
        proposal = propose(
            objective, linearization, options, regularization.domain, count, proposal.block
        )
        value = regularization.objective(linearization.loss, at.norm)
        gap = regularization.gap(
            is_quadratic, linearization.loss, linearization.inner, at.norm, proposal.atom[1]
        )
        history.inner = linearization.inner
        stopped = history.record(
            at, value, gap, at.rank, used, bound=objective.loose_bound(at, value)
        )
        if not resampled:
            schedule.observe(linearization, value, gap, corrected)

        stuck = options.tol > 0 and schedule.stuck
        final = stuck or last or stopped
        hopeful = gap <= target and options.tol > 0 and not rows.sampled
        if hopeful and not options.certified:
            return "converged"
        if final or hopeful:
            if rows.resample(math.inf, options.rng):
                linearization = objective.linearize(at)
            proof = certify(
                objective, regularization, linearization, target, proposal.block, final=final
            )
            if proof.misses_by_rounding(target):
                stuck = final = True
            if conclude(
                objective, regularization, proof, target, history, final=final, stuck=stuck
            ):
                return "converged"
            if final:
                return "stopped" if stopped else "stalled" if stuck else "max_iter"
            schedule.correct_gap(proof.gap)
            linearization = proof.linearization
            proposal = propose(
                objective, linearization, options, regularization.domain, count, proof.vectors
            )
