"""Runs batches of agents that pass messages to each other, and to nobody else."""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from dfwlearn.engine.base import Call
from dfwlearn.engine.cluster.whereabouts import is_future, may_have_client
from dfwlearn.engine.graph import PieceGraph, as_layers, unique_name, with_tasks
from dfwlearn.engine.partition import Source, is_lazy, stack
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.engine.threads import compute_inputs, compute_round

if TYPE_CHECKING:
    from distributed import Future

    from dfwlearn.engine.cluster.connection import Connection

T = TypeVar("T")

_ATTEMPTS = 4  # one more than the deaths that Dask allows a task by default
_POLL_SECONDS = 0.05  # while the user's futures are still being computed


class Stage(NamedTuple):
    """What one batch does in one step: ``work(data, state, *messages)`` gives its next state."""

    work: Call
    inbox: Sequence[tuple[int, Call]] = ()
    """For each message, the batch that sends it and how that makes it from its state."""


def _tuned(work: Call, *arguments: Any) -> Any:
    with tuned_for_kernels():
        return work(*arguments)


def _constant(value: Any) -> Any:
    return value


def _whole(*pieces: Any) -> Any:
    if len(pieces) > 1 and hasattr(pieces[0], "iloc"):
        import pandas

        return pandas.concat(pieces)
    return stack(pieces, 0)


def futures_in(parts: Sequence[Any]) -> list[Future]:
    """Return the futures among `parts`, and those that hold the chunks of a persisted one."""
    if not may_have_client():
        return []
    from distributed import futures_of

    return [f for part in parts if is_future(part) or is_lazy(part) for f in futures_of(part)]


class Network:
    """Each batch has data, which stays where it is, and a state.

    A call of `run` is one graph, whose messages go straight from worker to worker. The states
    come back at its end, so that no graph grows and a lost worker costs only one call.
    """

    def __init__(self, connection: Connection | None, threads: int) -> None:
        self._connection, self.slots = connection, threads
        if connection is not None:
            self.slots = sum(info.threads for info in connection.running_workers().values())
        self.rounds = self.floats_sent = 0
        self.passes = 1.0  # agents read their rows once, and then work on the moments
        self._data: list[Any] = []
        self._place: Callable[[], list[Any]] = list
        self._pinned: set[str] = set()

    @property
    def is_local(self) -> bool:
        """Whether messages stay within this process."""
        return self._connection is None

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return ``function(*args)``, on a cluster as a future."""
        if self._connection is None:
            return function(*args)
        return self._connection.submit("agent", function, *args)

    def apply(self, function: Callable[[Any], Any], value: Any) -> Any:
        """Return ``function(value)``, as a future only if `value` is one."""
        return self.submit(function, value) if is_future(value) else function(value)

    def reduce_in_place(self, function: Callable[..., Any], parts: Sequence[Any]) -> Any:
        """Return ``function(*parts)``, or a future of it, computed where the parts are.

        Each part is in memory, a future or a Dask collection.
        """
        connection = self._connection
        futures = futures_in(parts)
        if futures and connection is None:
            raise ValueError("The data holds Dask futures, but their Client is not the default.")
        if not futures and not any(map(is_lazy, parts)):
            return function(*parts)
        planned = PieceGraph.of(
            [
                Source(name, part if is_lazy(part) else None, _constant)
                for name, part in zip("Xy", parts, strict=False)
            ]
        )
        home = self._home(futures) if futures else None
        arguments: list[Any] = []
        for name, part in zip("Xy", parts, strict=False):
            if is_lazy(part):
                arguments.append((_whole, *planned.pieces[name]))
            elif is_future(part):
                arguments.append(part)
            elif connection is None:
                arguments.append((Call(_constant, part),))
            else:
                arguments += connection.scatter([part], home or min(connection.running_workers()))
        key = unique_name("agent")
        graph = with_tasks(planned.graph, {key: (function, *arguments)})
        if connection is None:
            return compute_inputs(graph, [key], self.slots)[0]
        return connection.compute(graph, [key], home)[0]

    def _home(self, futures: list[Future]) -> str:
        """Return the worker that holds all of these futures, or else the first of them."""
        assert self._connection is not None
        while not all(holders := self._connection.holders(futures)):
            for future in futures:
                if future.status in ("error", "cancelled"):
                    future.result()  # raises its own error
            self._connection.running_workers()
            time.sleep(_POLL_SECONDS)
        shared = set(holders[0]).intersection(*holders)
        if not shared:
            warnings.warn(
                "The rows and targets of one agent lie on several workers, so some must travel to "
                "the worker of its first rows. Scatter each agent's (X, y) to a single worker.",
                stacklevel=2,
            )
        home = min(shared or holders[0])
        self._pinned.add(home)
        return home

    def gather(self, values: list[Any]) -> list[Any]:
        """Return the results of `submit` or `reduce_in_place`."""
        if self._connection is None:
            return values
        from dfwlearn.engine.cluster.connection import require_alive

        futures = [value for value in values if is_future(value)]
        results = iter(self._connection.gather(futures, partial(require_alive, self._pinned)))
        return [next(results) if is_future(value) else value for value in values]

    def homes(self, values: list[Any]) -> list[str]:
        """Return the worker that holds each finished result; "" for one in this process."""
        futures = [value for value in values if is_future(value)]
        holders = iter(self._connection.holders(futures) if self._connection else ())
        return [min(next(holders), default="") if is_future(v) else "" for v in values]

    def hold(self, place: Callable[[], list[Any]]) -> None:
        """Take the data of each batch from ``place()``, now and whenever some of it is lost."""
        self._place = place
        self._recovering(lambda: None)

    def _recovering(self, action: Callable[[], T]) -> T:
        if self._connection is None:
            self._data = self._data or self._place()
            return action()
        from dfwlearn.engine.cluster.connection import LOST_DATA, LOST_ERRORS

        for attempt in range(_ATTEMPTS):
            try:
                self._data = self._data or self._place()
                return action()
            except LOST_ERRORS as error:
                if attempt == _ATTEMPTS - 1:
                    raise RuntimeError(LOST_DATA) from error
                self._connection.release()
                self._data = []
                self._pinned = set()
        raise AssertionError("unreachable: the last attempt returns or raises")

    def close(self) -> None:
        """Let go of the data."""
        self._data = []
        self._place = list

    def run(self, states: Sequence[Any], steps: Sequence[Sequence[Stage]]) -> list[Any]:
        """Return the states after some steps, each of which has a stage for every batch."""
        return self._recovering(lambda: self._run(states, steps))

    def _run(self, states: Sequence[Any], steps: Sequence[Sequence[Stage]]) -> list[Any]:
        name = unique_name("agents")
        batches = range(len(states))
        graph: dict[Any, Any] = {(name, -1, b): (Call(_constant, states[b]),) for b in batches}
        data = self._data
        if self._connection is None:
            graph |= {(name, "data", b): (Call(_constant, data[b]),) for b in batches}
            data = [(name, "data", b) for b in batches]
        for (k, stages), b in itertools.product(enumerate(steps), batches):
            work, inbox = stages[b]
            letters = {(name, k, b, a): (write, (name, k - 1, a)) for a, write in inbox}
            graph |= letters
            graph[name, k, b] = (_tuned, work, data[b], (name, k - 1, b), *letters)
        keys = [(name, len(steps) - 1, b) for b in batches]
        if self._connection is None:
            with tuned_for_kernels():
                return compute_round(graph, keys, len(keys))
        futures = self._connection.compute(as_layers(graph), keys)
        try:
            return self.gather(futures)
        finally:
            self._connection.release(futures)
