"""Rounds on a ``distributed.Client``, with recovery from lost workers."""

from __future__ import annotations

import contextlib
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from dfwlearn.engine import settings
from dfwlearn.engine.base import Block, Call, Engine, add_all, count_floats, run_blocks
from dfwlearn.engine.layout import Layout, MakeLayout
from dfwlearn.engine.partition import (
    Source,
    assemble,
    is_lazy,
    join,
    piece_graph,
    share_out,
    size_of,
)
from dfwlearn.engine.watch import LOST, wait_for

T = TypeVar("T")

_ATTEMPTS = 4
_SURVEY_SECONDS = 1.0
_INLINE_FLOATS = 2**17  # larger messages are sent once, and the workers pass them on
_BLOCK_BYTES = 2**22, 2**26


def _run_group(call: Call, binding: Call | None, *blocks: Block) -> Any:
    return run_blocks(call, None if binding is None else binding(), blocks)


def _same(value: T) -> T:
    return value


class ClusterEngine(Engine):
    """Blocks are futures. A round is one task for each worker thread, summed on the worker.

    Dask itself recomputes a lost block of a lazy input. Any other loss cancels the round, which
    is then repeated after loading the inputs again.
    """

    def __init__(self, sources: Sequence[Source], client: Client, layout: MakeLayout) -> None:
        self._sources, self._client, self._layout = sources, client, layout
        self._blocks: list[Future] = []
        self._sizes: list[int] = []
        self._ranges: list[tuple[int, int]] = []
        self._binding: Call | None = None
        self._bound: Future | None = None
        self._passing: list[Future] = []  # everything else that is on the cluster for us
        self._threads: dict[str, int] = {}
        self._limits: dict[str, int] = {}
        self._plan: dict[str, list[list[Future]]] = {}
        self._surveyed = 0.0

    @property
    def memory(self) -> int:
        return sum(self._limits.values())

    @property
    def memory_each(self) -> int:
        return min(self._limits.values())

    @property
    def is_local(self) -> bool:
        return False

    def load(self) -> None:
        self._recovering(lambda: None)

    def close(self) -> None:
        self._release_passing()
        keys = [future.key for future in self._blocks]
        self._unload()
        # Releasing is a message in a queue; wait briefly for it to take effect.
        with contextlib.suppress(RuntimeError, OSError):
            deadline = time.monotonic() + 1
            while keys and time.monotonic() < deadline and any(self._holders(keys).values()):
                time.sleep(0.002)

    def _holders(self, keys: list[Any]) -> dict[Any, list[str]]:
        return self._wait(lambda: self._client.scheduler.who_has(keys=keys))

    def _bind(self, binding: tuple[int, Call]) -> None:
        self._binding = Call(_same, binding)
        if self._bound is not None:
            self._bound.release()
        self._bound = None

    def _sum(self, call: Call) -> tuple[Any, int, int]:
        return self._recovering(lambda: self._round(call))

    def _wait(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return wait_for(self._client, method, *args, **kwargs)

    def _submit(self, name: str, worker: str | None, *task: Any) -> Future:
        future = self._client.submit(
            *task,
            key=f"dfwlearn-{name}-{uuid.uuid4().hex}",
            workers=worker and [worker],
            allow_other_workers=worker is not None,
        )
        self._passing.append(future)
        return future

    def _scatter(self, value: Any, worker: str | None = None) -> Future:
        key = f"dfwlearn-data-{uuid.uuid4().hex}"
        try:
            sent = self._wait(self._client.scatter, {key: value}, workers=worker and [worker])
        except (OSError, KeyError, TimeoutError) as error:  # its worker has just gone
            raise CancelledError(key) from error
        self._passing.append(sent[key])
        return sent[key]

    def _keep(self, future: Future) -> Future:
        self._passing = [other for other in self._passing if other is not future]
        return future

    def _release_passing(self) -> None:
        while self._passing:
            self._passing.pop().release()

    def _unload(self) -> None:
        for future in self._blocks + ([self._bound] if self._bound else []):
            future.release()
        self._blocks, self._bound, self._plan = [], None, {}

    def _recovering(self, action: Callable[[], T]) -> T:
        for attempt in range(_ATTEMPTS):
            try:
                if not self._blocks:
                    self._load()
                return action()
            except (CancelledError, KilledWorker, CommClosedError) as error:
                cause = error
                self._unload()
            except Exception as error:
                # Older schedulers trip over a graph that names data which is gone for good.
                if attempt and "<TaskState" in str(error):
                    break
                raise
            finally:
                self._release_passing()
            time.sleep(0.1 * attempt)
        if isinstance(cause, KilledWorker):
            raise RuntimeError(
                "Workers keep dying on this data, most likely for lack of memory. Use smaller "
                "chunks or give the workers more memory."
            ) from cause
        raise RuntimeError(LOST) from cause

    def _survey(self) -> bool:
        """Look at the workers, waiting for a first one; return whether they have changed."""
        while not (threads := self._wait(self._client.nthreads)):
            self._wait(self._client.gather, self._submit("wake", None, _same, 0))
        self._surveyed = time.monotonic()
        if threads == self._threads:
            return False
        self._threads = threads
        # The scheduler describes only a few workers of a large cluster; the rest are taken alike.
        known = self._client.scheduler_info()["workers"]
        limits = {w: info["memory_limit"] or settings.machine_memory() for w, info in known.items()}
        smallest = min(limits.values(), default=settings.machine_memory())
        self._limits = {worker: limits.get(worker, smallest) for worker in threads}
        return True

    def _compute_pieces(self) -> tuple[dict[str, list[Any]], Layout]:
        graph, keys = piece_graph(self._sources)
        name = f"dfwlearn-size-{uuid.uuid4().hex}"
        flat = [key for listed in keys.values() for key in listed]
        measures = {(name, i): (size_of, key) for i, key in enumerate(flat)}
        futures = self._client.get(graph | measures, [*flat, *measures], sync=False) if flat else []
        self._passing += futures
        found = iter(futures)
        measured = iter(self._wait(self._client.gather, futures[len(flat) :]))
        pieces, sizes = {}, {}
        for source in self._sources:
            if source.name in keys:
                pieces[source.name] = [next(found) for _ in keys[source.name]]
                sizes[source.name] = [next(measured) for _ in keys[source.name]]
            elif source.data is not None:
                pieces[source.name], sizes[source.name] = [source.data], [size_of(source.data)]
        return pieces, self._layout(sizes)

    def _load(self) -> None:
        self._survey()
        pieces, layout = self._compute_pieces()
        slots = [worker for worker, count in self._threads.items() for _ in range(count)]
        parts = len(slots)
        if not is_lazy(self._sources[0].data):  # spare blocks let a new worker take a share
            small, large = (layout.n_bytes // size // len(slots) for size in _BLOCK_BYTES)
            parts *= max(min(small, 4), large + 1)
        # Blocks keep their rows when they are loaded again, whoever is left to hold them.
        ranges = self._ranges = self._ranges or layout.ranges(parts)
        blocks = []
        for index, (start, stop) in enumerate(ranges):
            inputs = []
            for source in self._sources:
                spans = []
                if source.data is not None:
                    spans = layout.spans(source.name, pieces[source.name], start, stop)
                if spans and not is_lazy(source.data):
                    spans = [(join(spans), 0, stop - start)]  # send these rows only
                elif layout.mixes:  # cut the rows out where they are, before they travel
                    spans = [(self._submit("cut", None, join, [s]), 0, s[2] - s[1]) for s in spans]
                inputs.append(spans)
            if any(is_lazy(source.data) for source in self._sources):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    blocks.append(self._submit("block", None, assemble, start, *inputs))
            else:
                blocks.append(self._scatter(assemble(start, *inputs), slots[index % len(slots)]))
        kept = set(map(id, blocks))
        self._passing = [future for future in self._passing if id(future) not in kept]
        self._blocks = blocks
        self._release_passing()
        self._wait(self._client.gather, [self._submit("ready", None, bool, b) for b in blocks])
        self._sizes = [(b - a) * layout.n_bytes // layout.n_rows + 1 for a, b in ranges]
        self.n_rows, self.n_blocks = layout.n_rows, len(blocks)

    def _make_plan(self) -> None:
        """Give each worker its share of blocks, in groups that fit in its memory together."""
        workers = {worker: index for index, worker in enumerate(self._threads)}
        holders = self._holders([block.key for block in self._blocks])
        homes = [[workers[w] for w in holders.get(b.key, ()) if w in workers] for b in self._blocks]
        shares = share_out(self._sizes, list(self._threads.values()), homes)
        self._plan = {}
        for worker, share in zip(workers, shares, strict=True):
            sizes, threads = [self._sizes[i] for i in share], self._threads[worker]
            resident = sum(sizes) < 0.4 * self._limits[worker]
            count = threads if resident else len(share)
            groups = share_out(sizes, [1] * count, [()] * len(share)) if share else []
            if share:
                self._plan[worker] = [[self._blocks[share[i]] for i in g] for g in groups if g]

    def _merged(self, parts: list[Future], most: int, worker: str | None) -> list[Future]:
        width = settings.fan_in()
        while len(parts) > most:
            runs = [parts[i : i + width] for i in range(0, len(parts), width)]
            parts = [self._submit("sum", worker, add_all, *r) if r[1:] else r[0] for r in runs]
            for future in (future for run in runs if run[1:] for future in run):
                self._keep(future).release()  # the worker frees a part as soon as it is added
        return parts

    def _round(self, call: Call) -> tuple[Any, int, int]:
        due = time.monotonic() - self._surveyed > _SURVEY_SECONDS
        if (due and self._survey()) or not self._plan:
            self._make_plan()
        if self._binding is not None and self._bound is None:
            self._bound = self._keep(self._scatter(self._binding))
        copies = sum(map(len, self._plan.values()))
        message: Any = call
        if count_floats(call.args) * copies > _INLINE_FLOATS * len(self._plan):
            message, copies = self._scatter(call), len(self._plan)
        sums = []
        for worker, groups in self._plan.items():
            parts = [
                self._submit("round", worker, _run_group, message, self._bound, *group)
                for group in groups
            ]
            sums += self._merged(parts, 1, worker)
        roots = self._merged(sums, settings.fan_in(), None)
        # Each worker's sum travels once: to a neighbour in the tree, or to the driver.
        return add_all(*self._wait(self._client.gather, roots)), copies, len(sums)
