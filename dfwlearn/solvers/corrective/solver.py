"""Corrective block Frank-Wolfe, the default solver.

An epoch takes new directions from a block power method, sizes them, corrects all the factors,
and falls back on a plain Frank-Wolfe step if that does better.
"""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.kernels.passes import Point
from dfwlearn.objectives.base import Objective, Tangent
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.certificate import certify, conclude
from dfwlearn.solvers.corrective.propose import Proposal, propose
from dfwlearn.solvers.corrective.refine import correct
from dfwlearn.solvers.corrective.schedule import Pace
from dfwlearn.solvers.corrective.symmetric import correct_symmetric
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.line_search import line_search
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Form

_WORSE_THAN_ZERO = 1.5  # times the loss at W = 0; a batch's estimate of that can exceed 1


class _Safeguard:
    """The plain Frank-Wolfe step, which keeps the O(1/t) bound whatever the correction does.

    The proof needs only the gain that the curvature constant guarantees. No segment has a larger
    curvature than that constant, so matching the Newton step under any that was seen is enough.
    """

    def __init__(self, objective: Objective, form: Form) -> None:
        self.objective, self.form, self.curvature = objective, form, 0.0

    def _is_beaten(self, slope: float, rival: float) -> bool:
        return rival >= (slope**2 / (2 * self.curvature) if self.curvature > -slope else -slope / 2)

    def step(self, tangent: Tangent, proposal: Proposal, rival: float) -> Iterate | None:
        """Return the step with line search, unless a gain of `rival` is as good for the proof."""
        form, at, (u, sigma, v) = self.form, tangent.at, proposal.atom
        radius = form.reach(tangent.loss, at.norm) * (sigma > form.alpha)
        slope = form.alpha * (radius - at.norm) - tangent.inner - radius * sigma
        if slope >= 0 or self._is_beaten(slope, rival):
            return None
        P, Q = np.column_stack([at.U, u]), np.column_stack([at.V * at.s, 0 * v])
        direction = np.column_stack([-at.V * at.s, -radius * v])

        def derivatives(step: float) -> tuple[float, float]:
            _, first, second = self.objective.along(Point(P, Q + step * direction, at.b), direction)
            self.curvature = max(self.curvature, second)
            if self._is_beaten(slope, rival):
                return 0.0, second  # a slope of zero ends the search
            return first + form.alpha * (radius - at.norm), second

        step = line_search(derivatives, self.objective.problem.loss.quadratic)
        if self._is_beaten(slope, rival):
            return None
        return form.tidy(Iterate.from_factors(P, Q + step * direction, at.b))


def _descend(
    safeguard: _Safeguard, pace: Pace, tangent: Tangent, proposal: Proposal
) -> tuple[Tangent, bool]:
    """Return the best of the correction, a Frank-Wolfe step and staying, and if it is the first."""
    objective, form = safeguard.objective, safeguard.form

    def gain(other: Tangent) -> float:
        before = form.objective(tangent.loss, tangent.at.norm)
        return before - form.objective(other.loss, other.at.norm)

    if not proposal.V.size:
        return tangent, False
    noise, eased = objective.rounding(tangent.at), pace.form(proposal.atom[1])
    correction = correct if form.domain == "general" else correct_symmetric
    moved = correction(objective, tangent, proposal.V, proposal.GV, eased, pace)
    corrected = tangent if moved is tangent.at else objective.tangent(moved)
    best = corrected if gain(corrected) >= -noise else tangent
    plain = safeguard.step(tangent, proposal, max(gain(best), 0) + noise)
    if plain is not None and gain(rival := objective.tangent(plain)) > max(gain(best), 0):
        return rival, False
    return best, best is not tangent


def solve_corrective(
    objective: Objective, form: Form, start: Iterate, options: Options, history: History
) -> Outcome:
    """Run epochs from `start` until the certified gap is within the tolerance."""
    target, rows = options.tol * objective.problem.loss_at_zero, objective.rows
    quadratic = objective.problem.loss.quadratic
    objective.allow_float32()
    rows.resample(options.batch(len(history) + 1), options.rng)
    tangent, count = objective.tangent(start), options.iterations(len(history) + 1)
    if tangent.loss > _WORSE_THAN_ZERO * objective.problem.loss_at_zero:
        # A model of other data can saturate the loss, where there is no curvature to go by.
        start = Iterate.zero(len(start.U), objective.problem.intercept)
        tangent = objective.tangent(start)
    proposal = propose(objective, tangent, options, form.domain, count, start.V[:, :0])
    pace = Pace(objective, form, tangent, target, rough=not options.certified)
    safeguard = _Safeguard(objective, form)

    while True:
        tangent, corrected = _descend(safeguard, pace, pace.precise(tangent), proposal)
        at, used, last = tangent.at, count, len(history) + 1 >= options.max_iter
        count = count if last else options.iterations(len(history) + 2)
        if resampled := rows.resample(options.batch(len(history) + 2), options.rng):
            tangent = objective.tangent(at)
        proposal = propose(objective, tangent, options, form.domain, count, proposal.block)
        value = form.objective(tangent.loss, at.norm)
        gap = form.gap(quadratic, tangent.loss, tangent.inner, at.norm, proposal.atom[1])
        history.inner = tangent.inner
        stopped = history.record(
            at, value, gap, at.rank, used, bound=objective.loose_bound(at, value)
        )
        if not resampled:
            pace.observe(tangent, value, gap, corrected)

        stuck = options.tol > 0 and pace.stuck
        final = stuck or last or stopped
        hopeful = gap <= target and options.tol > 0 and not rows.sampled
        if hopeful and not options.certified:
            return "converged"
        if final or hopeful:
            if rows.resample(math.inf, options.rng):
                tangent = objective.tangent(at)
            proof = certify(objective, form, tangent, target, proposal.block, final=final)
            if proof.misses_by_rounding(target):
                stuck = final = True
            if conclude(objective, form, proof, target, history, final=final, stuck=stuck):
                return "converged"
            if final:
                return "stopped" if stopped else "stalled" if stuck else "max_iter"
            pace.correct_gap(proof.gap)
            tangent = proof.tangent
            proposal = propose(objective, tangent, options, form.domain, count, proof.vectors)
