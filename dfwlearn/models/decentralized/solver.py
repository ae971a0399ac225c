"""Multi-task learning by agents that talk only to their neighbours.

The driver takes no part in the mathematics. It sets constants at the start, and after each epoch
it looks at the agents' states, to record them and to decide when to stop.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dfwlearn.engine.base import Call
from dfwlearn.engine.network import Network, Stage
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.decentralized.agents import Penalty, Rates, Report, State
from dfwlearn.models.decentralized.gossip import routes
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.slack import EPS, ROUNDINGS, is_within

_MATRIX_RATE = 0.03  # of a typical eigenvalue, by which the first step may move D
_SMOOTHING = 1e-4  # of the norm of W: the root of the default epsilon, and of the size of `tol`
_ABOVE_SMOOTHING = 100  # times epsilon: a squared singular value that counts toward the rank


class Dynamics(Protocol):
    """What the agents do in an epoch."""

    def first_state(self, W: Array, C: Array, D: Array) -> tuple[Array, tuple[Array, ...]]:
        """Return the shared matrices and all else that agents keep, given ``W W^T`` and D."""

    def next_epoch(self) -> tuple[list[list[Stage]], list[int]]:
        """Return the steps of the next epoch, and the graph of each round of messages."""

    def observe(self, gap: float) -> None:
        """Take note of an epoch's gap, relative to the loss at zero."""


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
        self.alpha = alpha
        self.routes = [routes(A, batches) for A in graphs]
        n = graphs[0].shape[0]
        d = sizes.n_features
        affordable = sizes.at_zero / alpha
        natural = math.sqrt(2 * n * d * sizes.at_zero / sizes.trace) if sizes.trace else math.inf
        self.scale = min(natural, affordable ** (0.5 if squared else 1)) or 1.0
        """A guess of the norm of W."""
        epsilon = epsilon or (_SMOOTHING * self.scale) ** 2
        reach = math.sqrt(affordable + d**2 * epsilon) if squared else affordable + d * epsilon**0.5
        self.penalty = Penalty(alpha if squared else alpha / 2, epsilon, squared, n, reach)
        self.typical = 1 / d if squared else max(self.scale / math.sqrt(d), math.sqrt(epsilon))
        """A guess of an eigenvalue of D."""

    def rates(self, k: int) -> Rates:
        """Return the steps of round k, from 1: the doubling trick, in each variable's own units."""
        p = self.penalty
        decay = 2 ** (-0.5 * (k.bit_length() - 1))
        largest = 1.0 if p.squared else max(self.scale, self.typical)
        dual = decay / (2 * p.gamma * largest)
        pull = p.gamma / p.agents * (self.scale**2 if p.squared else 1)
        return Rates(
            decay / (self.sizes.steepest + 2 * p.gamma / self.typical),
            decay * _MATRIX_RATE * self.typical / pull,
            dual,
            dual * p.agents / p.epsilon,
        )

    def _start(self, W: Array | None, dynamics: Dynamics) -> list[State]:
        n, d = self.penalty.agents, self.sizes.n_features
        C = np.zeros((1, d, d)) if W is None else (W.T @ W)[None]
        D = self.typical * np.eye(d)[None] if W is None else self.penalty.best(C)
        W = np.zeros((n, d)) if W is None else W
        shared, own = dynamics.first_state(W, C.repeat(n, axis=0), D.repeat(n, axis=0))
        return [State(W[rows], shared[rows], tuple(A[rows] for A in own)) for rows in self.batches]

    def exchange(self, graph: int, function: Callable[..., State], *args: Any) -> list[Stage]:
        """Return the step in which every batch hears from its neighbours and runs `function`."""
        return [Stage(Call(function, L, *args), inbox) for L, inbox in self.routes[graph]]

    def _figures(self, W: Array, report: Report) -> tuple[float, float, float, int]:
        """Return the objective, its gap, the rounding in that, and the rank above the smoothing."""
        p = self.penalty
        G = report.gradient
        loss = max(float(report.loss.sum()), 0.0)
        s, slopes = _singular_values(W), _singular_values(G)
        slopes += ROUNDINGS * EPS * float(np.linalg.norm(report.gradient_terms))
        norm = float(np.sqrt(s**2 + p.epsilon).sum())
        inner = float(np.vdot(G, W))
        # The square lies above its tangent, which is a penalty on the norm itself.
        alpha, value = (2 * self.alpha * norm, norm**2) if p.squared else (self.alpha, norm)
        scale = min(1.0, alpha / slopes[0]) if slopes[0] else 1.0
        spare = np.sqrt(np.maximum(alpha - scale * slopes, 0) * (alpha + scale * slopes)).sum()
        gap = (1 - scale) ** 2 * loss + scale * inner + alpha * norm - math.sqrt(p.epsilon) * spare
        # Under a slight penalty, the rounding in G spoils that bound, and this one takes over.
        gap = min(abs(gap), abs(loss - self.sizes.floor + self.alpha * value))
        rounding = ROUNDINGS * EPS * (float(report.loss_terms.sum()) + alpha * norm)
        rounding += 2 * self.stored_eps * abs(inner) + self.stored_eps**2 * report.score_terms.sum()
        rank = int((s**2 > _ABOVE_SMOOTHING * p.epsilon).sum())
        return loss + self.alpha * value, float(gap + rounding), float(rounding), rank

    def solve(
        self, dynamics: Dynamics, start: Array | None, max_iter: int, tol: float, history: History
    ) -> Outcome:
        """Run epochs from the weights `start`, one row an agent, or from zero."""
        states = self._start(start, dynamics)
        order = np.argsort(np.concatenate(self.batches))
        history.scale = self.sizes.at_zero
        for _ in range(max_iter):
            steps, graphs = dynamics.next_epoch()
            states = self.network.run(states, steps)
            self.network.rounds += len(graphs)
            messages = sum(self.graphs[graph].nnz for graph in graphs)
            self.network.floats_sent += messages * self.sizes.n_features**2

            parts = zip(*((state.w, *state.report) for state in states), strict=True)
            W, *figures = (np.concatenate(part)[order] for part in parts)
            report = Report(*figures)
            value, gap, rounding, rank = self._figures(W, report)
            D = report.D / np.abs(report.D).max()
            history.note("disagreement", np.linalg.norm(D - D.mean(axis=0)) / np.linalg.norm(D))
            is_stopped = history.record((W, report.intercept), value, gap, rank, 0, bound=gap)
            if tol and is_within(gap, rounding, tol, self.sizes.at_zero):
                return Outcome.CONVERGED
            if is_stopped:
                return Outcome.STOPPED
            dynamics.observe(gap / (self.sizes.at_zero or math.inf))
        return Outcome.MAX_ITER


def _singular_values(A: Array) -> Array:
    """Return one for each column, the largest first."""
    values = np.linalg.svd(A, compute_uv=False)
    return np.append(values, np.zeros(A.shape[1] - len(values)))
