"""Rounds on a ``distributed.Client``, with recovery from lost workers."""

from __future__ import annotations

import contextlib
import itertools
import math
import operator
import time
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed
from distributed import Future, KilledWorker

from dfwlearn.engine import settings
from dfwlearn.engine.base import Block, Call, Engine, Kept, Pool, add_all, count_floats, run_blocks
from dfwlearn.engine.cluster.blocks import ClusterBlocks
from dfwlearn.engine.cluster.connection import (
    LOST_DATA,
    LOST_ERRORS,
    Connection,
    WorkerInfo,
    require_alive,
)
from dfwlearn.engine.cluster.parcel import Parcel, Site, run_on_blocks, run_on_kept, wrapped
from dfwlearn.engine.layout import MakeLayout
from dfwlearn.engine.partition import Source, share_out

T = TypeVar("T")

_ATTEMPTS = 4  # one more than the deaths that Dask allows a task by default
_BACKOFF_SECONDS = 0.1  # for each attempt, so that the scheduler can notice who is gone
_PLAN_SECONDS = 1.0  # between looks at the workers, each of which costs a message
_PAUSE_SECONDS = 5.0  # a worker that only pauses to spill is back within this time
_LONG_ROUND_SECONDS = 2.0  # in a longer round, the cost of a task for each block is lost
_RELEASE_SECONDS = 1.0  # how long `close` waits for the workers to drop the blocks
_INLINE_FLOATS = 2**17  # larger messages are sent once, and the workers pass them on
_RESIDENT_SHARE = 0.4  # of a worker's memory, which Dask starts to spill at 0.6
_TASK_SHARE = 0.1  # of a worker's memory, for the rows of one task
_ROUND_FLOPS = 3e9  # what one thread does while a round's messages travel

_KILLED = (
    "Workers keep dying on this data, most likely for lack of memory. Use smaller chunks or give "
    "the workers more memory."
)


class _WorkerPausedError(Exception):
    """A task is queued on a paused worker, where Dask would leave it however long that lasts."""


def _run_group(call: Call, binding: Call | None, *blocks: Block) -> Any:
    return run_blocks(call, None if binding is None else binding(), blocks)


class _KeptOnWorkers:
    """The futures of kept chunks, and the round that makes them again if they are lost."""

    def __init__(self, engine: ClusterEngine, call: Call, pool: Pool) -> None:
        self._engine, self.call, self._pool = engine, call, pool
        self.parts: list[Future] = []

    def run(self, function: Callable[..., T], *args: Any) -> T:
        engine, parcel = self._engine, Parcel.of(Call(function, *args))

        def attempt(patience: float) -> list[Parcel]:
            parts, self.parts = self.parts, []  # after a failure they are not trusted again
            if not parts:
                engine._round(self.call, patience, self)
                engine._count(1, 0, 1.0)
                parts, self.parts = self.parts, []
            try:
                results = engine._tasks(run_on_kept, [parcel], [self._pool, *parts], patience)
            except BaseException:  # whose traceback would hold them until a garbage collection
                engine._connection.release(parts)
                raise
            self.parts = parts
            return results

        return engine._unpacked([parcel], engine._patiently(attempt))[0]


class ClusterEngine(Engine):
    """Blocks are futures. A round is one task for each worker thread, summed on the worker.

    Dask itself recomputes a lost block of a lazy input. Any other loss cancels the round, which
    is repeated after the lost blocks have been made again.
    """

    def __init__(
        self, sources: Sequence[Source], connection: Connection, layout: MakeLayout
    ) -> None:
        self._connection = connection
        self._blocks = ClusterBlocks(sources, connection, layout)
        self._binding: Call | None = None
        self._bound: Future | None = None
        self._workers: dict[str, WorkerInfo] = {}
        self._plan: dict[str, list[list[Future]]] = {}
        self._planned_at = 0.0
        self._has_long_rounds = False
        self._kept: weakref.WeakSet[_KeptOnWorkers] = weakref.WeakSet()

    @property
    def memory(self) -> int:
        return sum(info.memory for info in self._workers.values())

    @property
    def memory_each(self) -> int:
        return min(info.memory for info in self._workers.values())

    @property
    def is_local(self) -> bool:
        return False

    @property
    def threads(self) -> int:
        return sum(info.threads for info in self._workers.values())

    def load(self) -> None:
        self.recovering(self._update_plan)
        self.n_rows = self._blocks.layout.n_rows
        self.n_blocks = len(self._blocks.ranges)
        self.collected = self._blocks.collected

    def close(self) -> None:
        if not hasattr(self, "_blocks"):
            return
        futures = list(self._blocks.futures.values())
        for kept in self._kept:
            futures += kept.parts
            self._connection.release(kept.parts)
        self._connection.release()
        self._unbind()
        self._blocks.release()
        del self._blocks  # with the sources, which must not outlive the fit
        self._plan = {}
        self._binding = None
        self.collected = {}
        # Releasing is a message in a queue; wait briefly for it to take effect.
        with contextlib.suppress(RuntimeError, OSError):
            deadline = time.monotonic() + _RELEASE_SECONDS
            while time.monotonic() < deadline and any(self._connection.holders(futures)):
                time.sleep(_RELEASE_SECONDS / 500)

    def delayed(self, function: Callable[..., Any], *args: Any) -> list[Delayed]:
        scan = dask.delayed(Block.scan, pure=False)
        blocks = self._blocks.futures
        return [scan(blocks[index], Call(function, *args)) for index in sorted(blocks)]

    def recovering(self, action: Callable[[], T]) -> T:
        for attempt in range(_ATTEMPTS):
            try:
                if not self.n_blocks:
                    self._blocks.load(self.watcher)
                elif attempt:
                    self._blocks.restore()
                return action()
            except LOST_ERRORS as error:
                is_killing = isinstance(error, KilledWorker)
                if attempt == _ATTEMPTS - 1:
                    raise RuntimeError(_KILLED if is_killing else LOST_DATA) from error
                self._plan = {}
                self._unbind()
            except Exception as error:
                # Older schedulers trip over a graph that names data which is gone for good.
                if attempt and "<TaskState" in str(error):
                    raise RuntimeError(LOST_DATA) from error
                raise
            finally:
                self._connection.release()
            time.sleep(_BACKOFF_SECONDS * attempt)
        raise AssertionError("unreachable: the last attempt returns or raises")

    def _bind(self, binding: tuple[int, Call]) -> None:
        self._unbind()
        self._binding = wrapped(binding)

    def _unbind(self) -> None:
        if self._bound is not None:
            self._bound.release()
        self._bound = None

    def _sum(self, call: Call) -> tuple[Any, int, int]:
        return self._patiently(partial(self._round, call))

    def sum_and_keep(
        self, function: Callable[..., tuple[Any, list[Any]]], pool: Pool, *args: Any
    ) -> tuple[Any, Kept]:
        kept = _KeptOnWorkers(self, Call(function, *args), pool)
        self._kept.add(kept)
        total, sent, received = self._patiently(partial(self._round, kept.call, kept=kept))
        self._count(1, sent * count_floats(args) + count_floats(total, received), 1.0)
        return total, kept

    def may_keep(self, share: float) -> bool:
        return share * self._blocks.layout.n_bytes <= _TASK_SHARE * self.memory_each

    def suits_tasks(self, flops: float, count: int) -> bool:
        is_small = self.may_keep(1.0) and self._blocks.layout.n_bytes <= settings.task_bytes()
        idle = 1 / min(count, self.threads) - 1 / self.threads
        return is_small and flops < math.inf and flops * idle <= _ROUND_FLOPS

    def in_tasks(self, calls: Sequence[Call]) -> list[Any]:
        parcels = [Parcel.of(call) for call in calls]

        def attempt(patience: float) -> list[Parcel]:
            self._update_plan()
            blocks = [self._blocks.futures[index] for index in range(self.n_blocks)]
            return self._tasks(run_on_blocks, parcels, [self._bound_future(), *blocks], patience)

        return self._unpacked(parcels, self._patiently(attempt))

    def _tasks(
        self, run: Callable[..., Call], parcels: list[Parcel], inputs: list[Any], patience: float
    ) -> list[Parcel]:
        """Run each parcel in a task of its own, dealing them to the workers in turn."""
        connection = self._connection
        self._update_plan()
        spent = self.rounds, self.floats_sent, self.passes
        site = Site(self.n_rows, self.memory_each, self.kernels, *spent)
        workers = [*self._plan, *(name for name in self._workers if name not in self._plan)]
        futures = []
        for parcel, worker in zip(parcels, itertools.cycle(workers)):
            message: Any = wrapped(parcel)
            if parcel.floats > _INLINE_FLOATS:
                (message,) = connection.scatter([message], worker)
            task = run, message, wrapped(site), *inputs
            futures.append(connection.submit("task", *task, worker=worker))
        watch = _RoundWatch(connection, workers[: len(parcels)], patience)
        return [result() for result in connection.gather(futures, watch)]

    def _unpacked(self, sent: list[Parcel], results: list[Parcel]) -> list[Any]:
        floats = sum(parcel.floats for parcel in sent + results)
        self._count(1, floats, sum(parcel.passes for parcel in results))
        return [parcel.unpack(self) for parcel in results]

    def _patiently(self, action: Callable[[float], T]) -> T:
        """Return ``action(seconds to wait for a paused worker)``, whatever the workers do."""
        try:
            return self.recovering(lambda: action(_PAUSE_SECONDS))
        except _WorkerPausedError:
            self._plan = {}
        # Only once: workers that are short of memory may pause in turn, and yet get through.
        return self.recovering(lambda: action(math.inf))

    def _update_plan(self) -> None:
        """Give each running worker its share of the blocks, unless the last plan still holds."""
        if self._plan and time.monotonic() - self._planned_at < _PLAN_SECONDS:
            return
        workers = self._connection.running_workers()
        self._planned_at = time.monotonic()
        if self._plan and workers == self._workers:
            return
        self._workers = workers
        self._plan = {}
        layout, ranges = self._blocks.layout, self._blocks.ranges
        blocks = [self._blocks.futures[index] for index in range(len(ranges))]
        sizes = [(stop - start) * layout.n_bytes // layout.n_rows + 1 for start, stop in ranges]
        numbers = {worker: number for number, worker in enumerate(workers)}
        holders = self._connection.holders(blocks)
        homes = [[numbers[w] for w in addresses if w in numbers] for addresses in holders]
        shares = share_out(sizes, [info.threads for info in workers.values()], homes)
        for (worker, info), share in zip(workers.items(), shares, strict=True):
            if share:
                groups = self._groups([sizes[index] for index in share], info)
                self._plan[worker] = [[blocks[share[i]] for i in g] for g in groups if g]

    def _groups(self, sizes: list[int], worker: WorkerInfo) -> list[list[int]]:
        """Deal a worker's blocks to its tasks.

        One task for each thread is fastest. But a task needs all its blocks in memory at once,
        and a cluster that adapts asks for more workers only while tasks are waiting.
        """
        is_resident = sum(sizes) < _RESIDENT_SHARE * worker.memory
        may_grow = self._connection.is_adaptive or self._has_long_rounds
        count = worker.threads if is_resident and not may_grow else len(sizes)
        return share_out(sizes, [1] * count, [()] * len(sizes))

    def _merged(self, parts: list[Future], most: int, worker: str | None) -> list[Future]:
        """Add futures up in a tree, until at most `most` are left."""
        width = settings.fan_in()
        while len(parts) > most:
            runs = [parts[i : i + width] for i in range(0, len(parts), width)]
            parts = []
            for run in runs:
                if len(run) == 1:
                    parts += run
                    continue
                parts.append(self._connection.submit("sum", add_all, *run, worker=worker))
                self._connection.release(run)  # the worker frees a part as soon as it is added
        return parts

    def _bound_future(self) -> Future | None:
        if self._binding is not None and self._bound is None:
            (self._bound,) = self._connection.scatter([self._binding], min(self._plan))
            self._connection.detach([self._bound])
        return self._bound

    def _halves(self, pairs: list[Future], worker: str) -> list[list[Future]]:
        """Return the futures of the first and of the second item of each pair."""
        submit = partial(self._connection.submit, "half", operator.getitem, worker=worker)
        halves = [[submit(pair, item) for pair in pairs] for item in (0, 1)]
        self._connection.release(pairs)
        return halves

    def _round(
        self, call: Call, patience: float, kept: _KeptOnWorkers | None = None
    ) -> tuple[Any, int, int]:
        connection = self._connection
        self._update_plan()
        started = time.monotonic()
        plan = self._plan
        bound = self._bound_future()
        copies = sum(map(len, plan.values()))
        message: Any = call
        if count_floats(call.args) * copies > _INLINE_FLOATS * len(plan):
            (message,) = connection.scatter([call], min(plan))
            copies = len(plan)
        sums, chunks = [], []
        for worker, groups in plan.items():
            parts = [
                connection.submit("round", _run_group, message, bound, *group, worker=worker)
                for group in groups
            ]
            if kept is not None:
                parts, left = self._halves(parts, worker)
                chunks += left
            sums += self._merged(parts, 1, worker)
        roots = self._merged(sums, settings.fan_in(), None)
        total = add_all(*connection.gather(roots, _RoundWatch(connection, list(plan), patience)))
        if kept is not None:
            connection.detach(chunks)
            kept.parts = chunks
        if time.monotonic() - started > _LONG_ROUND_SECONDS and not self._has_long_rounds:
            self._has_long_rounds = True
            self._plan = {}
        # Each worker's sum travels once: to a neighbour in the tree, or to the driver.
        return total, copies, len(sums)


class _RoundWatch:
    """Ends the wait for a round that a planned worker holds up."""

    def __init__(self, connection: Connection, planned: list[str], patience: float) -> None:
        self._pinned = planned if connection.is_restricted else []
        self._planned, self._patience = planned, patience
        self._last_running = time.monotonic()

    def __call__(self, workers: dict[str, WorkerInfo]) -> None:
        require_alive(self._pinned, workers)
        paused = {name for name, info in workers.items() if not info.is_running}
        if paused.isdisjoint(self._planned) or len(paused) == len(workers):
            self._last_running = time.monotonic()
        elif time.monotonic() - self._last_running > self._patience:
            raise _WorkerPausedError
