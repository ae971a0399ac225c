"""The driver's side of the recursive updates: what Algorithm 2 says to its workers."""

from __future__ import annotations

from typing import Any

import numpy as np

from dfwlearn.engine.base import Engine
from dfwlearn.solvers.atoms import Atoms
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.tasks import recursive
from dfwlearn.tasks.kernels import Point
from dfwlearn.tasks.matrix import Array


class Workers:
    """The gradient as an operator, held by the workers and kept in step with `atoms` and `b`.

    A change travels with the next request and costs no round of its own. If any worker has lost
    its information, the request is repeated with the whole model.
    """

    def __init__(self, engine: Engine, start: Iterate, dense: bool) -> None:
        self._engine, self._dense = engine, dense
        self.shape = len(start.U), len(start.V)
        self.atoms, self.b = Atoms.of(start), start.b
        self._number = 0
        self._news: dict[str, Any] = {}
        self._vectors: dict[str, Array] = {}
        self._status: tuple[float, float] | None = None
        self._misses = 0
        self._resend = 1  # rounds for which the model is sent unasked

    def ask(self, *request: Any) -> Any:
        """Return the sum over chunks of one method of the workers' information."""
        requests = [request] if self._status or request == ("status",) else [request, ("status",)]
        self._number += 1
        answers = None
        if self._resend:
            self._resend -= 1
        else:
            message = recursive.Message(self._number, **self._news)
            answers = self._engine.sum(recursive.serve, self._dense, message, *requests)
            # Spilled chunks forget every time, and asking them first would double the rounds.
            self._misses = self._misses + 1 if answers is None else 0
            self._resend = 100 if self._misses >= 2 else 0
        if answers is None:
            model = Point(self.atoms.left.T, self.atoms.right.T @ self.atoms.core.T, self.b)
            u, v = self._vectors.get("u"), self._vectors.get("v")
            message = recursive.Message(self._number, model, u=u, v=v)
            answers = self._engine.sum(recursive.serve, self._dense, message, *requests)
        self._news = {}
        if requests[-1] == ("status",):
            self._status = answers[-1]
        return answers[0]

    def status(self) -> tuple[float, float]:
        """Return the loss and ``<G, W>``, which ride along with the first request after a step."""
        return self._status or self.ask("status")

    def broadcast(self, **vectors: Array) -> None:
        """Set the workers' u or v."""
        for name, vector in vectors.items():
            if vector is not self._vectors.get(name):
                self._vectors[name] = self._news[name] = vector

    def times(self, v: Array) -> Array:
        self.broadcast(v=v)
        return self.ask("right")

    def transpose_times(self, u: Array) -> Array:
        self.broadcast(u=u)
        return self.ask("left")

    def step(self, step: float, scale: float) -> None:
        """Move toward ``scale * u v^T`` for the vectors last broadcast."""
        unsent = self._news.pop("u", None), self._news.pop("v", None)
        self._news["step"] = recursive.Step(step, scale, *unsent)
        self.atoms = self.atoms.step(1 - step, step * scale, self._vectors["u"], self._vectors["v"])
        self._status = None

    def rescale_classes(self, totals: Array) -> None:
        """Take one step of iterative scaling on the softmax intercept; it cannot raise the loss."""
        predicted = np.maximum(totals + self.ask("intercept_gradient"), 1e-12 * totals)
        ratio = np.divide(totals, predicted, out=np.ones_like(totals), where=totals > 0)
        self.b = self._news["b"] = self.b + np.log(ratio)
        self._status = None
