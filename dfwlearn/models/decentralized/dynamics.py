"""The three solvers of the agents' problem, which is the paper's equation (13), halved.

The alternating solver gossips until the agents agree, since one round for each solve can diverge.
The other two use the paper's doubling trick and exact projections. The paper starts its step sizes
at 1, which diverges on data of another scale, so each variable's first step comes from the data.
"""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.engine.base import Call
from dfwlearn.engine.network import Stage
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.decentralized.agents import agree, descend, gossip, solve_locally
from dfwlearn.models.decentralized.gossip import agreement, consensus_step
from dfwlearn.models.decentralized.solver import Consensus

# With a small epsilon, D confines each w to the directions that W has already, and they turn very
# slowly. So the alternating solver starts smooth, and sharpens no faster than the turning can
# follow: at 0.7 an epoch some problems are left behind, and at 0.9 all take half as long again.
_FIRST_SMOOTHING, _SMOOTHING_DECAY = 0.3, 0.85


class Alternating:
    """Exact local solves, then enough gossip to agree on ``W W^T``."""

    def __init__(self, problem: Consensus, epochs_before: int) -> None:
        self._problem = problem
        plan = agreement(problem.graphs)
        self._graphs = [graph for graph, _ in plan]
        self._gossip = [problem.exchange(graph, gossip, size) for graph, size in plan]
        # A warm start is first tried as it is, and then smoothed as far as it is off.
        self._smoothing = 0.0 if epochs_before else _FIRST_SMOOTHING

    def first_state(self, W: Array, C: Array, D: Array) -> tuple[Array, tuple[Array, ...]]:
        return C, (D, D, np.zeros(len(W)))

    def next_epoch(self) -> tuple[list[list[Stage]], list[int]]:
        self._smoothing *= _SMOOTHING_DECAY
        penalty = self._problem.penalty
        count = len(self._problem.batches)
        first = [Stage(Call(solve_locally, penalty))] * count
        last = [Stage(Call(agree, penalty, self._smoothing))] * count
        return [first, *self._gossip, last], self._graphs

    def observe(self, gap: float) -> None:
        self._smoothing = self._smoothing or min(_FIRST_SMOOTHING, math.sqrt(gap))


class Subgradient:
    """Equation (15) of the paper: one round an epoch."""

    def __init__(self, problem: Consensus, epochs_before: int) -> None:
        self._problem, self._round = problem, epochs_before
        self._sigma = consensus_step(problem.graphs)

    def first_state(self, W: Array, C: Array, D: Array) -> tuple[Array, tuple[Array, ...]]:
        return D, ()

    def next_epoch(self) -> tuple[list[list[Stage]], list[int]]:
        problem = self._problem
        graph = self._round % len(problem.graphs)
        self._round += 1
        rates = problem.rates(self._round)
        return [problem.exchange(graph, descend, self._sigma, problem.penalty, rates)], [graph]

    def observe(self, gap: float) -> None:
        """The step sizes follow a fixed schedule."""


class SaddlePoint(Subgradient):
    """Equation (20), in which each agent also keeps x and Y in place of an inverse."""

    def first_state(self, W: Array, C: Array, D: Array) -> tuple[Array, tuple[Array, ...]]:
        Y = -np.linalg.inv(D)
        return D, (np.einsum("nij,nj->ni", Y, W), Y)


DYNAMICS: dict[str, type[Alternating | Subgradient]] = {
    "alternating": Alternating,
    "subgradient": Subgradient,
    "saddle_point": SaddlePoint,
}
