"""Rounds on Dask's threaded scheduler."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from dfwlearn.engine import settings
from dfwlearn.engine.base import Block, Call, Engine, add_all, run_blocks
from dfwlearn.engine.graph import PieceGraph, check_indexes, unique_name
from dfwlearn.engine.layout import MakeLayout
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
from dfwlearn.engine.spill import Spilled, Store
from dfwlearn.engine.threads import compute_inputs, compute_round

# Below this much data for each thread, handing a round to threads costs more than it saves.
_BYTES_PER_THREAD = 2**20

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


def _kept(piece: Any) -> tuple[Any, Size]:
    return piece, size_of(piece)


def _scan(block: Block | _OnDisk, call: Call) -> Any:
    return (block if isinstance(block, Block) else _read(*block)).scan(call)


class LocalEngine(Engine):
    """Each thread has a fixed group of blocks, and a round is a raw graph of one task a group."""

    def __init__(self, sources: Sequence[Source], threads: int, layout: MakeLayout) -> None:
        self._sources, self._threads, self._layout = sources, threads, layout
        self._store = Store(settings.resident_bytes())
        self._blocks: list[Block | _OnDisk] = []
        self._groups: list[list[int]] = []
        self._binding: tuple[int, Call] | None = None

    @property
    def memory(self) -> int:
        return settings.machine_memory()

    @property
    def is_local(self) -> bool:
        return True

    def _compute_pieces(self) -> dict[str, list[tuple[Any, Size]]]:
        """Return each source's pieces, in memory or on disk, with their sizes."""
        stored = {s.name: [_kept(s.data)] for s in self._in_memory()}
        planned = PieceGraph.of(self._sources)
        tasks = dict(planned.graph)
        for source in self._sources:
            if source.name in planned.pieces:
                is_free = source.transpose is None and _is_in_memory(source.data)
                keep = _kept if is_free or source.to_driver else self._store.put
                tasks |= {key: (keep, tasks[key]) for key in planned.pieces[source.name]}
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

    def _bind(self, binding: tuple[int, Call]) -> None:
        self._binding = binding

    def _read_group(self, group: list[int]) -> Iterator[Block]:
        for index in group:
            blocks = self._blocks
            if not blocks:  # the fit was interrupted while this thread was at work
                raise CancelledError
            block = blocks[index]
            yield block if isinstance(block, Block) else _read(*block)

    def _sum(self, call: Call) -> tuple[Any, int, int]:
        groups = map(self._read_group, self._groups)
        tasks = [partial(run_blocks, call, self._binding, blocks) for blocks in groups]
        if len(tasks) == 1:
            return tasks[0](), 1, 1
        name = unique_name("round")
        graph = {(name, i): (task,) for i, task in enumerate(tasks)}
        with tuned_for_kernels():
            parts = compute_round(graph, list(graph), self._threads)
        return add_all(*parts), len(tasks), len(tasks)
