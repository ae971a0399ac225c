"""Runs batches of agents that pass messages to each other, and to nobody else."""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import dask.local
import dask.threaded
from distributed import Client, Future, KilledWorker

from dfwlearn.engine.base import Call
from dfwlearn.engine.partition import is_lazy
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.engine.watch import LOST, wait_for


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


class Network:
    """Each batch has data, which stays where it is, and a state.

    A call of `run` is one graph, whose messages go straight from worker to worker. The states
    come back at its end, so that no graph grows and Dask can redo what a lost worker held.
    """

    def __init__(self, client: Client | None, threads: int) -> None:
        self._client, self._data = client, list[Any]()
        self.slots = threads if client is None else sum(wait_for(client, client.nthreads).values())
        self.rounds = self.floats_sent = 0

    @property
    def is_local(self) -> bool:
        """Whether messages stay within this process."""
        return self._client is None

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return ``function(*args)``; on a cluster a future, computed where its arguments are."""
        if self._client is None:
            if any(isinstance(arg, Future) for arg in args):
                raise ValueError(
                    "The data holds Dask futures, but their Client is not the default."
                )
            return function(*(arg.compute() if is_lazy(arg) else arg for arg in args))
        args = tuple(self._client.compute(arg) if is_lazy(arg) else arg for arg in args)
        return self._client.submit(function, *args, key=f"dfwlearn-agent-{uuid.uuid4().hex}")

    def gather(self, values: list[Any]) -> list[Any]:
        """Return the results of `submit`."""
        if self._client is None:
            return values
        try:
            return list(wait_for(self._client, self._client.gather, values))
        except (CancelledError, KilledWorker) as error:
            raise RuntimeError(LOST) from error

    def homes(self, values: list[Any]) -> list[str]:
        """Return the worker that holds each finished result of `submit`."""
        assert self._client is not None
        holders = wait_for(self._client, self._client.who_has, values)
        return [min(holders.get(value.key, ()), default="") for value in values]

    def hold(self, data: list[Any]) -> None:
        """Take the data of each batch, as `submit` returned it."""
        self._data = data

    def close(self) -> None:
        """Let go of the data."""
        while self._data:
            if isinstance(held := self._data.pop(), Future):
                held.release()

    def run(self, states: Sequence[Any], steps: Sequence[Sequence[Stage]]) -> list[Any]:
        """Return the states after some steps, each of which has a stage for every batch."""
        name, batches = f"dfwlearn-agents-{uuid.uuid4().hex}", range(len(states))
        graph: dict[Any, Any] = {(name, -1, b): (Call(_constant, states[b]),) for b in batches}
        data = self._data
        if self._client is None:
            graph |= {(name, "data", b): (Call(_constant, data[b]),) for b in batches}
            data = [(name, "data", b) for b in batches]
        for (k, stages), b in itertools.product(enumerate(steps), batches):
            work, inbox = stages[b]
            letters = {(name, k, b, a): (write, (name, k - 1, a)) for a, write in inbox}
            graph |= letters
            graph[name, k, b] = (_tuned, work, data[b], (name, k - 1, b), *letters)
        keys = [(name, len(steps) - 1, b) for b in batches]
        if self._client is None:
            with tuned_for_kernels():
                return list((dask.threaded.get if keys[1:] else dask.local.get_sync)(graph, keys))
        futures = self._client.get(graph, keys, sync=False)
        try:
            return self.gather(futures)
        finally:
            for future in futures:
                future.release()


def holds_futures(pair: Any) -> bool:
    """Return whether an agent's data is on a cluster already."""
    parts = pair if isinstance(pair, tuple | list) else [pair]
    return any(isinstance(part, Future) for part in parts)
