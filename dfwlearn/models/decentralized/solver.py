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
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.decentralized.agents import (
    Penalty,
    Rates,
    Report,
    State,
    agree,
    descend,
    gossip,
    solve_locally,
)
from dfwlearn.models.decentralized.gossip import agreement, consensus_step, routes
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.slack import EPS, ROUNDINGS, is_within

_MATRIX_RATE = 0.03

# With a small epsilon, D confines each w to the directions that W has already, and they turn very
# slowly. So the alternating solver starts smooth, and sharpens no faster than the turning can
# follow: at 0.7 an epoch some problems are left behind, and at 0.9 all take half as long again.
_FIRST_SMOOTHING, _SMOOTHING_DECAY = 0.3, 0.85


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
        stored_eps: float = EPS,
    ) -> None:
        self.stored_eps = stored_eps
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

    def _figures(self, W: Array, report: Report) -> tuple[float, float, float, int]:
        """Return the objective, its gap, the rounding in that, and the rank above the smoothing."""
        p, G, loss = self.penalty, report.gradient, max(float(report.loss.sum()), 0.0)
        s, slopes = _singular_values(W), _singular_values(G)
        slopes += ROUNDINGS * EPS * float(np.linalg.norm(report.gradient_terms))
        norm, inner = float(np.sqrt(s**2 + p.epsilon).sum()), float(np.vdot(G, W))
        # The square lies above its tangent, which is a penalty on the norm itself.
        alpha, value = (2 * self.alpha * norm, norm**2) if p.squared else (self.alpha, norm)
        scale = min(1.0, alpha / slopes[0]) if slopes[0] else 1.0
        spare = np.sqrt(np.maximum(alpha - scale * slopes, 0) * (alpha + scale * slopes)).sum()
        gap = (1 - scale) ** 2 * loss + scale * inner + alpha * norm - math.sqrt(p.epsilon) * spare
        # Under a slight penalty, the rounding in G spoils that bound, and this one takes over.
        gap = min(abs(gap), abs(loss - self.sizes.floor + self.alpha * value))
        rounding = ROUNDINGS * EPS * (float(report.loss_terms.sum()) + alpha * norm)
        rounding += 2 * self.stored_eps * abs(inner) + self.stored_eps**2 * report.score_terms.sum()
        rank = int((s**2 > 100 * p.epsilon).sum())
        return loss + self.alpha * value, float(gap + rounding), float(rounding), rank

    def solve(self, start: Array | None, options: Options, history: History) -> Outcome:
        """Run epochs from the weights `start`, one row an agent, or from zero."""
        states, order = self._start(start, options.solver), np.argsort(np.concatenate(self.batches))
        sigma, d = consensus_step(self.graphs), self.sizes.n_features
        if options.solver == "alternating":
            plan = agreement(self.graphs)
            first = [Stage(Call(solve_locally, self.penalty))] * len(states)
            gossiping = [self._exchange(graph, gossip, size) for graph, size in plan]
        smoothing = _FIRST_SMOOTHING if start is None else 0.0
        for epoch in range(1, options.max_iter + 1):
            if options.solver == "alternating":
                smoothing *= _SMOOTHING_DECAY
                last = [Stage(Call(agree, self.penalty, smoothing))] * len(states)
                steps = [first, *gossiping, last]
            else:
                k = options.epochs_before + epoch
                plan = [((k - 1) % len(self.graphs), sigma)]
                steps = [self._exchange(plan[0][0], descend, sigma, self.penalty, self.rates(k))]
            states = self.network.run(states, steps)
            self.network.rounds += len(plan)
            self.network.floats_sent += d * d * sum(self.graphs[graph].nnz for graph, _ in plan)
            parts = zip(*((state.w, *state.report) for state in states), strict=True)
            W, *figures = (np.concatenate(part)[order] for part in parts)
            report = Report(*figures)
            value, gap, rounding, rank = self._figures(W, report)
            D = report.D / np.abs(report.D).max()
            history.note("disagreement", np.linalg.norm(D - D.mean(axis=0)) / np.linalg.norm(D))
            stopped = history.record((W, report.intercept), value, gap, rank, 0, bound=gap)
            if options.tol and is_within(gap, rounding, options.tol, self.sizes.at_zero):
                return "converged"
            if stopped:
                return "stopped"
            if start is not None and epoch == 1:  # a warm start is smoothed as far as it is off
                smoothing = min(_FIRST_SMOOTHING, math.sqrt(gap / (self.sizes.at_zero or math.inf)))
        return "max_iter"


def _singular_values(A: Array) -> Array:
    """Return one for each column, the largest first."""
    values = np.linalg.svd(A, compute_uv=False)
    return np.append(values, np.zeros(A.shape[1] - len(values)))
