"""Work that travels to the rows and makes many sums there, in one task."""

from __future__ import annotations

import pickle
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import cloudpickle

from dfwlearn.engine.base import HOST, Block, Call, Engine, Pool
from dfwlearn.engine.local import LocalEngine
from dfwlearn.engine.process import tuned_for_kernels


class Parcel(NamedTuple):
    """A pickled call or result, whose references to an engine are filled in on arrival."""

    content: bytes
    passes: float = 0.0
    """Over all the rows: those that went into a result."""

    @classmethod
    def of(cls, value: Any, passes: float = 0.0) -> Parcel:
        """Pack a value; like Dask's own messages, it may hold lambdas."""
        from distributed.protocol.pickle import dumps

        return cls(dumps(value), passes)

    @property
    def floats(self) -> int:
        """Its size, in numbers of double precision."""
        return len(self.content) // 8

    def unpack(self, engine: Engine) -> Any:
        """Return the value, with `engine` in the place of the one that it knew."""
        token = HOST.set(engine)
        try:
            return pickle.loads(self.content)
        finally:
            HOST.reset(token)


class Site(NamedTuple):
    """What a task is told of the engine that sent it."""

    n_rows: int
    memory: int
    kernels: str
    rounds: int
    floats_sent: int
    passes: float


class _InTask(LocalEngine):
    """An engine within a worker's task, which Dask cannot stop: it only marks it as cancelled."""

    def check_wanted(self) -> None:
        from distributed import get_worker

        worker = get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
        if task is None or task.state == "cancelled":
            raise CancelledError


class _Guest(_InTask):
    """Continues the counts of a cluster's engine, to which a sum within a task is no round."""

    def _count(self, rounds: int, floats: int, passes: float) -> None:
        self.passes += passes


def run_on_blocks(parcel: Call, site: Call, binding: Call | None, *blocks: Block) -> Call:
    """Run a packed call on all the blocks. Each `Call` here only wraps a value, for Dask."""
    sender: Site = site()
    engine = _Guest.of_blocks(blocks, None if binding is None else binding(), sender.memory)
    engine.n_rows, engine.kernels = sender.n_rows, sender.kernels
    engine.passes = sender.passes
    engine.rounds, engine.floats_sent = sender.rounds, sender.floats_sent
    with tuned_for_kernels():
        result = parcel().unpack(engine)()
    return wrapped(Parcel.of(result, engine.passes - sender.passes))


def run_on_kept(parcel: Call, site: Call, pool: Pool, *parts: list[Any]) -> Call:
    """Run a packed call on an engine of the kept chunks."""
    sender: Site = site()
    chunks = pool([chunk for part in parts for chunk in part], 1)
    engine = _InTask.of_chunks(chunks, sender.memory)
    with tuned_for_kernels():
        result = parcel().unpack(engine)(engine)
    return wrapped(Parcel.of(result, engine.passes * engine.n_rows / sender.n_rows))


def can_travel(value: Any) -> bool:
    """Return whether a value can be sent to a worker."""
    try:
        cloudpickle.dumps(value)
    except Exception:  # an object's own __reduce__ can raise anything
        return False
    return True


def _same(value: Any) -> Any:
    return value


def wrapped(value: Any) -> Call:
    """Return a call that returns `value`, which Dask then neither searches nor rebuilds."""
    return Call(_same, value)
