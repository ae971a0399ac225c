"""The driver's side of the recursive updates: what Algorithm 2 says to its workers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.worker_state import Direction, Message, Step, WorkerState, serve
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.dfw_trace.atoms import Atoms

_STATUS = (WorkerState.status,)
_RESEND_ROUNDS = 100  # after two misses in a row; a test every so often then costs 1%


class Workers:
    """The gradient as an operator, held by the workers and kept in step with `atoms` and `b`.

    A change travels with the next request and costs no round of its own. If any worker has lost
    its state, the request is repeated with the whole model.
    """

    def __init__(self, rows: Batches, start: Iterate, make: Callable[[Any], WorkerState]) -> None:
        self._rows, self._make = rows, make
        self.shape = len(start.U), len(start.V)
        self.atoms = Atoms.of(start)
        self.b = start.b
        self.stored: dict[int, tuple[Array, Array]] = {}
        """The atoms that an away step can leave, which the workers hold too."""
        self._number = 0
        self._news: dict[str, Any] = {}
        self._vectors: dict[str, Array] = {}
        self._status: tuple[float, float] | None = None
        self._misses = 0
        self._resend = 1  # rounds for which the model is sent unasked

    def ask(self, *request: Any) -> Any:
        """Return the sum over chunks of one method of the workers' state."""
        requests = [request] if self._status or request == _STATUS else [request, _STATUS]
        self._number += 1
        answers = None
        if self._resend:
            self._resend -= 1
        else:
            answers = self._rows.sum(
                serve, self._make, Message(self._number, **self._news), *requests
            )
            # Spilled chunks forget every time, and asking them first would double the rounds.
            self._misses = self._misses + 1 if answers is None else 0
            self._resend = _RESEND_ROUNDS if self._misses >= 2 else 0
        if answers is None:
            model = Point(self.atoms.left.T, self.atoms.right.T @ self.atoms.core.T, self.b)
            stored = tuple((number, *vectors) for number, vectors in self.stored.items())
            u, v = self._vectors.get("u"), self._vectors.get("v")
            answers = self._rows.sum(
                serve, self._make, Message(self._number, model, stored, u=u, v=v), *requests
            )
        self._news = {}
        if requests[-1] == _STATUS:
            self._status = answers[-1]
        return answers[0]

    def start_over(self) -> None:
        """Take note that the rows have changed."""
        self._resend = max(self._resend, 1)
        self._status = None

    def status(self) -> tuple[float, float]:
        """Return the loss and ``<G, W>``, which ride along with the first request after a step."""
        return self._status or self.ask(*_STATUS)

    def broadcast(self, **vectors: Array) -> None:
        """Set the workers' u or v."""
        for name, vector in vectors.items():
            if vector is not self._vectors.get(name):
                self._vectors[name] = self._news[name] = vector

    def times(self, v: Array) -> Array:
        """Return the product with a vector, or with a single column."""
        self.broadcast(v=v if v.ndim == 1 else v[:, 0])
        return self.ask(WorkerState.right).reshape(-1, *v.shape[1:])

    def transpose_times(self, u: Array) -> Array:
        """Return the transpose's product with a vector, or with a single column."""
        self.broadcast(u=u if u.ndim == 1 else u[:, 0])
        return self.ask(WorkerState.left).reshape(-1, *u.shape[1:])

    def whole(self) -> Array:
        """Return the gradient."""
        return self.ask(WorkerState.gradient)

    def sum_locally(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return the sum of ``function(G, rows, *args)`` over the chunks' own gradients."""
        return self.ask(WorkerState.locally, function, *args)

    def step(self, size: float, direction: Direction, active: tuple[int, ...]) -> None:
        """Move along `direction`, and store the `active` atoms from then on."""
        unsent = self._news.pop("u", None), self._news.pop("v", None)
        self._news["step"] = Step(size, direction, *unsent, active)
        newest = self._vectors["u"], self._vectors["v"]
        atoms = self.atoms.step(1 + size * direction.own, size * (direction.toward or 0), *newest)
        if direction.away is not None:
            atoms = atoms.step(1.0, size * direction.away, *self.stored[direction.atom])
        self.atoms, self._status = atoms, None
        self.stored = {number: self.stored.get(number, newest) for number in active}

    def move_intercept(self, change: Callable[[Array], Array]) -> None:
        """Add to the intercept `change` of its gradient."""
        self.b = self._news["b"] = self.b + change(self.ask(WorkerState.intercept_gradient))
        self._status = None
