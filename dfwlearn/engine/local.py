"""Rounds on Dask's threaded scheduler."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import dask.local
import dask.threaded
import numpy as np

from dfwlearn.engine import settings
from dfwlearn.engine.base import Block, Call, Engine, add_all, run_blocks
from dfwlearn.engine.layout import MakeLayout
from dfwlearn.engine.partition import (
    Source,
    Span,
    assemble,
    piece_graph,
    share_out,
    size_of,
)
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.engine.spill import Spilled, Store

# Below this much data for each thread, handing a round to threads costs more than it saves.
_BYTES_PER_THREAD = 2**20

_OnDisk = tuple[int, list[list[Span]]]  # the arguments of `_read`


def _is_in_memory(data: Any) -> bool:
    """Return whether a collection's graph holds its chunks, as after ``persist``."""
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


class LocalEngine(Engine):
    """Each thread has a fixed group of blocks, and a round is a raw graph of one task a group."""

    def __init__(self, sources: Sequence[Source], threads: int, layout: MakeLayout) -> None:
        self._sources, self._threads, self._layout = sources, threads, layout
        self._store = Store(settings.resident_bytes())
        self._groups: list[list[Block | _OnDisk]] = []
        self._binding: tuple[int, Call] | None = None

    @property
    def memory(self) -> int:
        return settings.machine_memory()

    @property
    def is_local(self) -> bool:
        return True

    def _get(self, graph: dict[Any, Any], keys: list[Any]) -> Any:
        if self._threads == 1:
            return dask.local.get_sync(graph, keys)
        return dask.threaded.get(graph, keys, num_workers=self._threads)

    def _compute_pieces(self) -> dict[str, list[tuple[Any, tuple[int, int]]]]:
        """Return each source's pieces, in memory or on disk, with their sizes."""
        graph, keys = piece_graph(self._sources)
        for source in self._sources:
            if source.name in keys:
                free = _is_in_memory(source.data)
                keep = (lambda piece: (piece, size_of(piece))) if free else self._store.put
                graph |= {key: (keep, graph[key]) for key in keys[source.name]}
        computed = dict(zip(keys, self._get(graph, list(keys.values())), strict=True))
        return {
            source.name: computed.get(source.name) or [(source.data, size_of(source.data))]
            for source in self._sources
            if source.data is not None
        }

    def load(self) -> None:
        stored = self._compute_pieces()
        layout = self._layout({name: [size for _, size in held] for name, held in stored.items()})
        pieces = {name: [piece for piece, _ in held] for name, held in stored.items()}
        threads = max(1, min(self._threads, layout.n_bytes // _BYTES_PER_THREAD))
        ranges = layout.ranges(threads)
        blocks: list[Block | _OnDisk] = []
        for start, stop in ranges:
            inputs = [
                layout.spans(s.name, pieces[s.name], start, stop) if s.name in pieces else []
                for s in self._sources
            ]
            on_disk = any(isinstance(span[0], Spilled) for spans in inputs for span in spans)
            blocks.append((start, inputs) if on_disk else assemble(start, *inputs))
        shares = share_out([b - a for a, b in ranges], [1] * threads, [()] * len(ranges))
        self._groups = [[blocks[i] for i in share] for share in shares if share]
        self.n_rows, self.n_blocks = layout.n_rows, len(blocks)

    def close(self) -> None:
        self._groups = []
        self._store.close()

    def _bind(self, binding: tuple[int, Call]) -> None:
        self._binding = binding

    def _blocks(self, group: list[Block | _OnDisk]) -> Iterator[Block]:
        for block in group:
            if not self._groups:  # the fit was interrupted while this thread was at work
                raise CancelledError
            yield block if isinstance(block, Block) else _read(*block)

    def _sum(self, call: Call) -> tuple[Any, int, int]:
        tasks = [partial(run_blocks, call, self._binding, self._blocks(g)) for g in self._groups]
        if len(tasks) == 1:
            return tasks[0](), 1, 1
        graph = {("dfwlearn-round", i): (task,) for i, task in enumerate(tasks)}
        with tuned_for_kernels():
            return add_all(*self._get(graph, list(graph))), len(tasks), len(tasks)
