"""The epochs that one sample of tall data is good for. They run where the sample is."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Self

from dfwlearn.engine.base import Engine
from dfwlearn.objectives.base import Linearization
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.sampled import SampledObjective
from dfwlearn.solvers.corrective.choice import PenaltySearch
from dfwlearn.solvers.corrective.correction import Correction
from dfwlearn.solvers.corrective.propose import Proposal
from dfwlearn.solvers.corrective.schedule import Schedule
from dfwlearn.solvers.corrective.solver import CorrectiveRun
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.penalty import Penalty

_MARGIN = 3  # by which the sample's gap is to be below the target, to leave room for its error
# Of the loss where the sample was drawn. On nearly separable classes the residuals shrink with the
# loss while the correction does not, so it would soon outweigh them.
_LEAST_LOSS = 0.7


class RunOnSample(CorrectiveRun):
    """Minimises the corrected loss about as closely as that follows the whole one.

    With k rows for each weight, the two gradients differ by about ``1 / sqrt(k)`` of their change.
    """

    objective: SampledObjective
    has_moved = False
    is_final = False
    """Whether the whole loss can be expected to meet its tolerance now."""

    def __init__(
        self,
        objective: SampledObjective,
        penalty: Penalty,
        options: Options,
        correction: Correction,
        search: PenaltySearch | None = None,
    ) -> None:
        # The user's power_iter may not pickle, and with a formed gradient it hardly counts.
        own = replace(Options.for_pilot(), tol=options.tol / _MARGIN, oracle=options.oracle)
        history, zero = History(objective.rows.engine), objective.problem.zero
        super().__init__(objective, penalty, zero, own, history, correction, search)

    def improve(
        self, engine: Engine, whole: Linearization, proposal: Proposal, is_first: bool
    ) -> Self:
        """Go on from the `whole` loss's iterate, on the sample that `engine` holds.

        At the zero model of a `is_first` epoch, every residual is large, and a correction would add
        more noise than it removes. So that sample is fitted as if it were all the data.
        """
        objective, search = self.objective, self.search
        objective.rows = Batches(engine)
        point = objective.anchor_at(whole, is_corrected=not is_first)
        if search is not None and is_first:
            search.alpha *= math.sqrt(objective.rows_per_draw)  # as the gradient's noise is
            self.penalty = self.penalty.with_alpha(search.alpha)
        surplus = objective.rows_per_weight(whole.at.rank)
        gap = self._gap(point, proposal)
        tol = max(self.options.tol, gap / surplus / objective.null.scale)
        self.is_final = search is None and tol <= _MARGIN * self.options.tol
        self._point, self._proposal = point, proposal
        self._schedule = Schedule(objective, tol, point)

        is_searching = search is not None and not is_first
        for epoch in range(max(int(math.log2(surplus)), 1)):
            if search is not None and is_searching and self._move_penalty(search):
                if epoch:  # only the start is known to be right, so the next sample has to agree
                    search.radius = None
                    break
                self._bind_to(search)
                is_searching = False
            self._epoch()
            self.has_moved |= self._point.at is not whole.at
            if not is_searching and self.gap <= self._schedule.target:
                break
            if self._point.loss < _LEAST_LOSS * whole.loss and not is_first:
                break
        return self

    def _bind_to(self, search: PenaltySearch) -> None:
        """Turn to the problem that the search has chosen."""
        assert search.radius is not None
        self.penalty = self.penalty.with_radius(search.radius)
        if (at := self.penalty.project(self._point.at)) is not self._point.at:
            self._propose(self._linearize(at, self._point.dtype), 1, self._proposal.block)
