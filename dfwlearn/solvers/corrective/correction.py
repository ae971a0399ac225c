"""Steps 2 and 3 of an epoch: a block step, and then the next stretch of one run of L-BFGS."""

from __future__ import annotations

from itertools import islice

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.cores import product
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.by_output import Survey
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.listed import ListedLoss, lists_pay, loss_alone
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.oracles.operator import Domain
from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.corrective.block_step import BlockStep, Step
from dfwlearn.solvers.corrective.factors import Factors
from dfwlearn.solvers.corrective.precondition import Preconditioner
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.corrective.schedule import Plan
from dfwlearn.solvers.corrective.smoothing import GapSmoother
from dfwlearn.solvers.corrective.steps import ShortSteps, Steps, draw_lists
from dfwlearn.solvers.corrective.trust import Trust

_LONG_FACTOR = 2**16  # entries of P, from which products with it are a good part of a step


class Correction:
    """Lowers the regularised loss, with ``(|P|^2 + |Q|^2) / 2`` for the trace norm.

    It keeps what L-BFGS has learned from one epoch to the next, and from one radius to the next.
    """

    def __init__(self) -> None:
        self._last: tuple[Factors, Array, lbfgs.CurvaturePairs] | None = None
        self._earned = 0  # steps since a run last settled, which pay for the next preconditioner
        self.in_rows, self.in_lists = Trust(), Trust()
        """The trust in samples of the rows, and in shortlists."""
        self.is_settled = False
        """Whether the last epoch ended because little was left to gain."""

    def _memory(self, at: Iterate, step: Step, factors: Factors) -> lbfgs.Memory:
        """Turn the remembered steps with the columns; cut those that drop, pad those that come."""
        is_kept = step.is_used[: at.rank]
        memory = lbfgs.Memory(factors.length, factors.dtype)
        if self._last is None or not (is_kept.any() and self._last[0].rank):
            return memory
        old, Q, (pairs, memory.scale) = self._last
        # W does not change when P and Q turn alike, so the turn is a Procrustes problem.
        left, _, right = np.linalg.svd(Q.T @ at.V * np.sqrt(at.s), full_matrices=False)
        turn = np.zeros((old.rank, factors.rank), old.dtype)
        turn[:, : is_kept.sum()] = left @ right[:, is_kept]
        turn = turn if step.turn is None else turn @ step.turn.astype(old.dtype)

        def convert(vector: Array) -> Array:
            P, Q, b = old.split(vector)
            return factors.join(product(P, turn), Q @ turn, b)

        for pair in pairs:
            memory.learn(*map(convert, pair))
        return memory

    def _lists_pay(self, objective: Objective) -> bool:
        return objective.may_list and lists_pay(objective.problem, self.in_lists.growth)

    def _survey(
        self, objective: Objective, at: Point, request: Request | None, dtype: DTypeLike
    ) -> tuple[Survey, ListedLoss | None]:
        """Make the first pass of an epoch. Where lists pay, it draws those, and their curvature."""
        if not self._lists_pay(objective) or request is None or request.axes.size:
            return objective.survey(at, request, dtype), None
        lists = draw_lists(objective, at, dtype, self.in_lists, request)
        return (lists.at_anchor, lists.curvature), lists

    def improve(
        self, objective: Objective, point: Linearization, proposal: Proposal, plan: Plan
    ) -> Iterate | None:
        """Return a better iterate, or None if not even the block step found one."""
        eased, noise = plan.eased, objective.rounding(point)
        self.is_settled = False
        is_exact = objective.has_exact_model
        block_step = BlockStep(objective, point, proposal, eased, is_exact)
        for _ in range(lbfgs.MAX_TRIALS):
            step = block_step.propose()
            # With many outputs, about every other step is too long, and its lists would be wasted.
            if self._lists_pay(objective):
                assert isinstance(objective, RowObjective)
                if not block_step.accepts(loss_alone(objective, step.point, point.dtype), noise):
                    continue
            if eased.domain is Domain.GENERAL and step.point.P.size > _LONG_FACTOR:
                step = step.decoupled(point.outputs, point.dtype)
            request = objective.curvature_request(point, step.point, step.multiplier, self._earned)
            (sums, curvature), lists = self._survey(objective, step.point, request, point.dtype)
            if block_step.accepts(sums[0], noise):
                break
            if is_exact:  # only a step from the current point can be damped
                is_exact, block_step = False, BlockStep(objective, point, proposal, eased)
        else:
            return None

        factors = Factors.of(step.point, eased.domain, point.dtype)
        self._last = None if plan.holds_Q else self._last
        memory = self._memory(point.at, step, factors)

        walk = Steps(objective, factors, point.dtype)
        if objective.may_list:
            walk = ShortSteps(objective, factors, point.dtype, lists, self.in_lists, noise)
        del lists  # so that the next draw can free it
        descent = lbfgs.Descent(
            walk.evaluate,
            Preconditioner(
                objective, point, proposal, step, factors, request, curvature, plan.holds_Q
            ),
            memory,
            lbfgs.Ball(factors.size, eased.alpha, eased.radius),
            noise,
        )
        smoother = GapSmoother(factors, plan.penalty, objective.loss)
        start = walk.position(factors.join(*step.point), sums)
        z, first, steps, self.is_settled = start.z, 0.0, 0, True
        for at in islice(walk.take(descent, start), plan.steps):
            z, first = at.z, first or descent.predicted
            steps += 1
            objective.rows.engine.check_wanted()
            if plan.goal and (smoothed := smoother.within(at, plan.goal)) is not None:
                z = smoothed
                break
            if descent.predicted < plan.least_gain(first, factors.norm(z)):
                break
        else:
            self.is_settled = steps < plan.steps
        self._earned = steps + (0 if self.is_settled else self._earned)
        end = factors.split(walk.checked(z).astype(np.float64))
        self._last = factors, end.Q.copy(), memory.latest()
        return eased.project(Iterate.from_factors(*end))
