"""Multi-task learning by agents that talk only to their neighbours.

The driver takes no part in the mathematics. It sets constants at the start, and after each epoch
it looks at the agents' states, to record them and to decide when to stop.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.engine.base import Call
from dfwlearn.engine.network import Network, Stage
from dfwlearn.solvers.gossip import agreement, consensus_step, routes
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.tasks.agents import Penalty, Rates, State, agree, descend, gossip, solve_locally
from dfwlearn.tasks.matrix import Array, Matrix

_MATRIX_RATE = 0.03


class Sizes(NamedTuple):
    """What the constants are derived from."""

    n_features: int
    at_zero: float
    trace: float
    """The sum of the traces of the agents' Hessians."""
    steepest: float
    """Their largest eigenvalue."""
    floor: float
    """The least loss, without any penalty."""


class Consensus:
    """One problem on one network. `batches` lists the agents of each batch."""

    def __init__(
        self,
        network: Network,
        graphs: Sequence[Matrix],
        batches: Sequence[Array],
        sizes: Sizes,
        alpha: float,
        squared: bool,
        epsilon: float | None,
    ) -> None:
        self.network, self.graphs, self.batches, self.sizes = network, graphs, batches, sizes
        self.alpha, self.routes = alpha, [routes(A, batches) for A in graphs]
        n, d, affordable = graphs[0].shape[0], sizes.n_features, sizes.at_zero / alpha
        natural = math.sqrt(2 * n * d * sizes.at_zero / sizes.trace) if sizes.trace else math.inf
        self.scale = min(natural, affordable ** (0.5 if squared else 1)) or 1.0
        """A guess of the norm of W."""
        epsilon = epsilon or (1e-4 * self.scale) ** 2
        reach = math.sqrt(affordable + d**2 * epsilon) if squared else affordable + d * epsilon**0.5
        self.penalty = Penalty(alpha if squared else alpha / 2, epsilon, squared, n, reach)
        self.typical = 1 / d if squared else max(self.scale / math.sqrt(d), math.sqrt(epsilon))
        """A guess of an eigenvalue of D."""

    def rates(self, k: int) -> Rates:
        """Return the steps of round k, from 1: the doubling trick, in each variable's own units."""
        p, decay = self.penalty, 2 ** (-0.5 * (k.bit_length() - 1))
        largest = 1.0 if p.squared else max(self.scale, self.typical)
        dual = decay / (2 * p.gamma * largest)
        pull = p.gamma / p.agents * (self.scale**2 if p.squared else 1)
        return Rates(
            decay / (self.sizes.steepest + 2 * p.gamma / self.typical),
            decay * _MATRIX_RATE * self.typical / pull,
            dual,
            dual * p.agents / p.epsilon,
        )

    def _start(self, W: Array | None, solver: str) -> list[State]:
        n, d = self.penalty.agents, self.sizes.n_features
        C = np.zeros((1, d, d)) if W is None else (W.T @ W)[None]
        D = self.typical * np.eye(d)[None] if W is None else self.penalty.best(C)
        W, (C, D) = np.zeros((n, d)) if W is None else W, (A.repeat(n, axis=0) for A in (C, D))
        own: tuple[Array, ...] = ()
        if solver == "alternating":
            own, D = (D, D, np.zeros(n)), C
        elif solver == "saddle_point":
            Y = -np.linalg.inv(D)
            own = np.einsum("nij,nj->ni", Y, W), Y
        return [State(W[rows], D[rows], tuple(A[rows] for A in own)) for rows in self.batches]

    def _exchange(self, graph: int, function: Callable[..., State], *args: Any) -> list[Stage]:
        return [Stage(Call(function, L, *args), inbox) for L, inbox in self.routes[graph]]

    def _figures(self, W: Array, loss: float, G: Array) -> tuple[float, float, int]:
        """Return the objective, its duality gap, and the rank of W above the smoothing."""
        p, d = self.penalty, W.shape[1]
        s, slopes = (np.maximum(np.linalg.eigvalsh(A.T @ A), 0) for A in (W, G))
        norm = float(np.sqrt(s + p.epsilon).sum())
        # The square lies above its tangent, which is a penalty on the norm itself.
        alpha, value = (2 * self.alpha * norm, norm**2) if p.squared else (self.alpha, norm)
        scale = min(1.0, alpha / math.sqrt(slopes[-1])) if slopes[-1] else 1.0
        spare = math.sqrt(p.epsilon) * np.sqrt(np.maximum(alpha**2 - scale**2 * slopes, 0)).sum()
        gap = (1 - scale) ** 2 * loss + scale * float(np.vdot(G, W)) + alpha * norm - spare
        # Under a slight penalty, the rounding in G spoils that bound, and this one takes over.
        gap = min(gap, loss - self.sizes.floor + self.alpha * value)
        return loss + self.alpha * value, max(gap, 0.0), min(d, int((s > 100 * p.epsilon).sum()))

    def solve(self, start: Array | None, options: Options, history: History) -> Outcome:
        """Run epochs from the weights `start`, one row an agent, or from zero."""
        states, order = self._start(start, options.solver), np.argsort(np.concatenate(self.batches))
        sigma, d = consensus_step(self.graphs), self.sizes.n_features
        if options.solver == "alternating":
            plan = agreement(self.graphs)
            first, last = (
                [Stage(Call(f, self.penalty))] * len(states) for f in (solve_locally, agree)
            )
            steps = [first, *(self._exchange(graph, gossip, size) for graph, size in plan), last]
        for epoch in range(1, options.max_iter + 1):
            if options.solver != "alternating":
                k = options.epochs_before + epoch
                plan = [((k - 1) % len(self.graphs), sigma)]
                steps = [self._exchange(plan[0][0], descend, sigma, self.penalty, self.rates(k))]
            states = self.network.run(states, steps)
            self.network.rounds += len(plan)
            self.network.floats_sent += d * d * sum(self.graphs[graph].nnz for graph, _ in plan)
            parts = zip(*((state.w, *state.report) for state in states), strict=True)
            W, losses, G, b, D = (np.concatenate(part)[order] for part in parts)
            value, gap, rank = self._figures(W, max(float(losses.sum()), 0.0), G)
            history.note("disagreement", np.linalg.norm(D - D.mean(axis=0)) / np.linalg.norm(D))
            stopped = history.record((W, b), value, gap, rank, 0)
            if options.tol and gap <= options.tol * (self.sizes.at_zero or math.inf):
                return "converged"
            if stopped:
                return "stopped"
        return "max_iter"
