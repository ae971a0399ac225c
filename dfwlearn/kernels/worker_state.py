"""What a worker keeps between the rounds of Algorithm 2, and the messages that update it.

A worker holds what it needs to multiply by its gradient, and updates it in place at each step.
It is only a cache: `serve` answers None when it has missed a message, and the driver then sends
the whole model.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array

StoredAtom = tuple[int, Array, Array]  # its number, u and v


class Direction(NamedTuple):
    """``own W + toward u v^T + away A``, for the vectors last broadcast and a stored atom A."""

    own: int
    toward: float | None
    away: float | None = None
    atom: int = -1


class Step(NamedTuple):
    """A move along a direction; a vector that is None is the one last broadcast."""

    size: float
    direction: Direction
    u: Array | None
    v: Array | None
    active: tuple[int, ...] = ()
    """The atoms to store from now on. A number that is new stands for u and v."""


class Message(NamedTuple):
    """What changed since the previous round; fields that are None did not."""

    number: int
    model: Point | None = None
    atoms: tuple[StoredAtom, ...] = ()
    """With a model, the atoms to store."""
    step: Step | None = None
    b: Array | None = None
    u: Array | None = None
    v: Array | None = None


class WorkerState(ABC):
    """A chunk's gradient G, as an operator. `u` and `v` are the vectors last broadcast."""

    number = -1
    u: Array
    v: Array

    def __init__(self, shape: tuple[int, int], n_rows: int) -> None:
        self.shape, self.n_rows = shape, n_rows
        self.atoms: dict[int, tuple[Array, Array]] = {}

    def receive(self, u: Array | None, v: Array | None) -> None:
        """Store the vectors that came."""
        if u is not None:
            self.u = u
        if v is not None:
            self.v = v

    def factors(self, direction: Direction) -> tuple[Array, Array]:
        """Return U and V such that the direction is ``own W + U V^T``."""
        terms = [] if direction.toward is None else [(direction.toward, self.u, self.v)]
        if direction.away is not None:
            terms.append((direction.away, *self.atoms[direction.atom]))
        terms = terms or [(0.0, np.zeros(self.shape[0]), np.zeros(self.shape[1]))]
        return np.array([u for _, u, _ in terms]).T, np.array([c * v for c, _, v in terms]).T

    @abstractmethod
    def reset(self, at: Point) -> None:
        """Rebuild everything from the factors."""

    @abstractmethod
    def update(self, step: float, direction: Direction) -> None:
        """Add ``step * direction`` to W."""

    def set_intercept(self, b: Array) -> None:
        """Replace the intercept, where it is free."""
        raise NotImplementedError

    def intercept_gradient(self) -> Array:
        """Return the gradient with respect to b, where that is free."""
        raise NotImplementedError

    @abstractmethod
    def status(self) -> tuple[float, float]:
        """Return the loss and ``<G, W>``."""

    @abstractmethod
    def gradient(self) -> Array:
        """Return G."""

    @abstractmethod
    def line(self, step: float, direction: Direction) -> tuple[float, float]:
        """Return two derivatives of the loss at `step` along `direction`."""

    def times(self, V: Array) -> Array:
        """Return ``G @ V``."""
        return self.gradient() @ V

    def transpose_times(self, U: Array) -> Array:
        """Return ``G.T @ U``."""
        return self.gradient().T @ U

    def right(self) -> Array:
        """Return ``G v``."""
        return self.times(self.v[:, None])[:, 0]

    def left(self) -> Array:
        """Return ``G^T u``."""
        return self.transpose_times(self.u[:, None])[:, 0]

    def slopes(self) -> Array:
        """Return ``u^T G v`` for each stored atom."""
        U, V = (np.array(side).T for side in zip(*self.atoms.values(), strict=True))
        return np.einsum("ij,ij->j", U, self.times(V))

    def locally(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return ``function(G, number of rows, *args)``."""
        return function(self, self.n_rows, *args)


def serve(
    chunk: Any, make: Callable[[Any], WorkerState], message: Message, *requests: tuple[Any, ...]
) -> tuple[Any, ...] | None:
    """Apply `message`, then answer each ``(method, *arguments)`` of `requests`."""
    held: WorkerState | None = chunk.cache.get("worker_state")
    if message.model is None and (held is None or held.number != message.number - 1):
        return None
    if held is None:
        # Its copy of the chunk has a cache of its own, or the two would keep each other alive.
        held = chunk.cache["worker_state"] = make(dataclasses.replace(chunk, cache={}))
    held.number = -1  # stale until the whole message is applied
    if message.model is not None:
        held.reset(message.model)
        held.atoms = {number: (u, v) for number, u, v in message.atoms}
    if (step := message.step) is not None:
        held.receive(step.u, step.v)
        held.update(step.size, step.direction)
        held.atoms = {number: held.atoms.get(number, (held.u, held.v)) for number in step.active}
    if message.b is not None:
        held.set_intercept(message.b)
    held.receive(message.u, message.v)
    held.number = message.number
    return tuple(getattr(held, method.__name__)(*arguments) for method, *arguments in requests)
