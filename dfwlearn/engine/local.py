"""Rounds on Dask's threaded scheduler."""

from __future__ import annotations

import copy
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof

from dfwlearn.engine import settings
from dfwlearn.engine.base import Block, Call, Engine, Kept, Pool, add_all, count_floats, run_blocks
from dfwlearn.engine.graph import PieceGraph, check_indexes, unique_name
from dfwlearn.engine.layout import Layout, MakeLayout
from dfwlearn.engine.partition import (
    Size,
    Source,
    Span,
    assemble,
    is_lazy,
    is_lazy_frame,
    share_out,
    size_of,
    stack,
)
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.engine.storage.spill import Spilled, Store
from dfwlearn.engine.threads import compute_inputs, compute_round

T = TypeVar("T")

# Below this much data for each thread, handing a round to threads costs more than it saves.
_BYTES_PER_THREAD = 2**20
_GIL_FLOPS = 3e7  # a cheaper sum is mostly Python, for which threads would only take turns
_KEPT_SHARE = 0.1  # of the memory; kept rows are held twice while they are pooled

_OnDisk = tuple[int, list[list[Span]]]  # the arguments of `_read`


def _is_in_memory(data: Any) -> bool:
    """Return whether a collection's graph holds its chunks, as after ``persist``."""
    if is_lazy_frame(data):  # its pieces are converted copies
        return False
    nodes = data.__dask_graph__().values()
    return all(isinstance(getattr(node, "value", node), np.ndarray) for node in nodes)


def _read(start: int, inputs: Sequence[list[Span]]) -> Block:
    return assemble(
        start,
        *(
            [(piece.load() if isinstance(piece, Spilled) else piece, a, b) for piece, a, b in spans]
            for spans in inputs
        ),
    )


def _read_ahead(block: Block | _OnDisk) -> None:
    for piece, _, _ in () if isinstance(block, Block) else itertools.chain(*block[1]):
        if isinstance(piece, Spilled):
            piece.read_ahead()


def _kept(piece: Any) -> tuple[Any, Size]:
    return piece, size_of(piece)


def _scan(block: Block | _OnDisk, call: Call) -> Any:
    return (block if isinstance(block, Block) else _read(*block)).scan(call)


class _Lane(threading.local):
    """The view of the rows that a thread has while it runs a call of `in_tasks`."""

    blocks: list[Block] | None = None
    binding: tuple[int, Call] | None = None


class _KeptHere:
    """Kept chunks, as an engine of their own."""

    def __init__(self, owner: LocalEngine, chunks: list[Any], pool: Pool) -> None:
        self._owner = owner
        self._engine = LocalEngine.of_chunks(pool(chunks, owner.threads), owner.memory)

    def run(self, function: Callable[..., T], *args: Any) -> T:
        engine, owner = self._engine, self._owner
        engine.rounds = engine.floats_sent = 0
        engine.passes = 0.0
        result = function(engine, *args)
        share = engine.n_rows / owner.n_rows
        owner._count(engine.rounds, engine.floats_sent, engine.passes * share)
        return result


class LocalEngine(Engine):
    """Each thread has a fixed group of blocks, and a round is a raw graph of one task a group."""

    def __init__(self, sources: Sequence[Source], threads: int, layout: MakeLayout) -> None:
        self._sources, self._threads, self._layout = sources, threads, layout
        self._store = Store(settings.resident_bytes())
        self._blocks: list[Block | _OnDisk] = []
        self._groups: list[list[int]] = []
        self._binding: tuple[int, Call] | None = None
        self._memory = settings.machine_memory()
        self._n_bytes = 0
        self._lane = _Lane()

    @classmethod
    def of_blocks(
        cls, blocks: Sequence[Block], binding: tuple[int, Call] | None, memory: int
    ) -> Self:
        """Return a one-thread engine over blocks that other engines may be using too."""
        engine = cls((), 1, Layout)
        engine._blocks = [copy.copy(block) for block in blocks]
        engine._groups = [list(range(len(blocks)))]
        engine._binding, engine._memory = binding, memory
        engine._n_bytes = sum(map(sizeof, blocks))
        engine.n_blocks = len(blocks)
        return engine

    @classmethod
    def of_chunks(cls, chunks: Sequence[Any], memory: int) -> Self:
        """Return an engine with a thread for each of these chunks."""
        engine = cls.of_blocks([Block(0, chunk) for chunk in chunks], None, memory)
        engine._threads = len(chunks)
        engine._groups = [[index] for index in range(len(chunks))]
        engine.n_rows = sum(chunk.X.shape[0] for chunk in chunks)
        return engine

    @property
    def memory(self) -> int:
        return self._memory

    @property
    def threads(self) -> int:
        return len(self._groups) if self._lane.blocks is None else 1

    @property
    def is_local(self) -> bool:
        return True

    def _compute_pieces(self) -> dict[str, list[tuple[Any, Size]]]:
        """Return each source's pieces, in memory or on disk, with their sizes."""
        stored = {s.name: [_kept(s.data)] for s in self._in_memory()}
        planned = PieceGraph.of(self._sources)
        tasks = dict(planned.graph)
        total, done = sum(map(len, planned.pieces.values())), itertools.count(1)

        def counted(kept: T) -> T:
            if self.watcher is not None:
                self.watcher.loaded(next(done), total)
            return kept

        for source in self._sources:
            if source.name in planned.pieces:
                is_held = source.transpose is None and _is_in_memory(source.data)
                keep = _kept if is_held or source.to_driver else self._store.put
                tasks |= {key: (counted, (keep, tasks[key])) for key in planned.pieces[source.name]}
        keys = [*planned.pieces.values(), *planned.digests.values()]
        results = iter(compute_inputs(tasks, keys, self._threads))
        stored |= {name: list(next(results)) for name in planned.pieces}
        check_indexes(self._sources, {name: next(results) for name in planned.digests})
        return {s.name: stored[s.name] for s in self._sources if s.data is not None}

    def _in_memory(self) -> list[Source]:
        return [s for s in self._sources if s.data is not None and not is_lazy(s.data)]

    def load(self) -> None:
        stored = self._compute_pieces()
        self.collected = {
            source.name: stack([piece for piece, _ in stored.pop(source.name)], 0)
            for source in self._sources
            if source.to_driver and source.data is not None
        }
        layout = self._layout({name: [size for _, size in held] for name, held in stored.items()})
        pieces = {name: [piece for piece, _ in held] for name, held in stored.items()}
        threads = max(1, min(self._threads, layout.n_bytes // _BYTES_PER_THREAD))
        ranges = layout.ranges(threads)
        for start, stop in ranges:
            inputs = [
                layout.spans(s.name, pieces[s.name], start, stop) if s.name in pieces else []
                for s in self._sources
                if not s.to_driver
            ]
            on_disk = any(isinstance(span[0], Spilled) for spans in inputs for span in spans)
            self._blocks.append((start, inputs) if on_disk else assemble(start, *inputs))
        shares = share_out([b - a for a, b in ranges], [1] * threads, [()] * len(ranges))
        self._groups = [share for share in shares if share]
        self._n_bytes = layout.n_bytes
        self.n_rows = layout.n_rows
        self.n_blocks = len(ranges)

    def close(self) -> None:
        self._sources = ()
        self._blocks = []
        self._binding = None
        self.collected = {}
        self._store.close()

    def delayed(self, function: Callable[..., Any], *args: Any) -> list[Delayed]:
        tasks = [partial(_scan, block, Call(function, *args)) for block in self._blocks]
        names = [unique_name("rows") for _ in tasks]
        return [Delayed(name, {name: (task,)}) for name, task in zip(names, tasks, strict=True)]

    def sum_and_keep(
        self, function: Callable[..., tuple[Any, list[Any]]], pool: Pool, *args: Any
    ) -> tuple[Any, Kept]:
        (total, chunks), sent, received = self._sum(Call(function, *args))
        self._count(1, sent * count_floats(args) + count_floats(total, received), 1.0)
        return total, _KeptHere(self, chunks, pool)

    def may_keep(self, share: float) -> bool:
        return share * self._n_bytes <= _KEPT_SHARE * self.memory

    def suits_tasks(self, flops: float, count: int) -> bool:
        is_resident = all(isinstance(block, Block) for block in self._blocks)
        # With more groups than calls, rounds keep more threads busy than tasks would.
        keeps_busy = min(count, self._threads) > 1 and count >= self.threads
        return is_resident and keeps_busy and _GIL_FLOPS < flops < math.inf

    def in_tasks(self, calls: Sequence[Call]) -> list[Any]:
        name = unique_name("task")
        graph = {(name, i): (partial(self._in_lane, call),) for i, call in enumerate(calls)}
        with tuned_for_kernels():
            return compute_round(graph, list(graph), self._threads)

    def _in_lane(self, call: Call) -> Any:
        self._lane.blocks = [copy.copy(block) for block in self._read_group(range(self.n_blocks))]
        self._lane.binding = self._binding
        try:
            with tuned_for_kernels():
                return call()
        finally:
            self._lane.blocks = self._lane.binding = None

    def _bind(self, binding: tuple[int, Call]) -> None:
        if self._lane.blocks is None:
            self._binding = binding
        else:
            self._lane.binding = binding

    def _read_group(self, group: Sequence[int]) -> Iterator[Block]:
        for index, following in itertools.zip_longest(group, group[1:]):
            blocks = self._blocks
            if not blocks:  # the fit was interrupted while this thread was at work
                raise CancelledError
            if following is not None:
                _read_ahead(blocks[following])
            block = blocks[index]
            yield block if isinstance(block, Block) else _read(*block)

    def check_wanted(self) -> None:
        if not self._blocks:  # another thread has closed this engine
            raise CancelledError

    def _sum(self, call: Call) -> tuple[Any, int, int]:
        self.check_wanted()
        if self._lane.blocks is not None:
            return run_blocks(call, self._lane.binding, self._lane.blocks), 1, 1
        groups = map(self._read_group, self._groups)
        tasks = [partial(run_blocks, call, self._binding, blocks) for blocks in groups]
        if len(tasks) == 1:
            return tasks[0](), 1, 1
        name = unique_name("round")
        graph = {(name, i): (task,) for i, task in enumerate(tasks)}
        with tuned_for_kernels():
            parts = compute_round(graph, list(graph), self._threads)
        return add_all(*parts, in_place=call.is_disposable), len(tasks), len(tasks)


class SummedRows(LocalEngine):
    """The engine of a fit that has summed its rows up, which is all that counts as a pass.

    It holds nothing, or some `sources` that were made from the sums.
    """

    def __init__(self, n_rows: int, sources: Sequence[Source] = ()) -> None:
        super().__init__(sources, 1, Layout)
        self.kernels = settings.kernels()
        if sources:
            self.load()
        self.n_rows, self.rounds, self.passes = n_rows, 1, 1.0

    def check_wanted(self) -> None:
        return

    def _count(self, rounds: int, floats: int, passes: float) -> None:
        return
