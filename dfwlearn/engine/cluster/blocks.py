"""Puts the blocks of a fit on a cluster, and puts back those that are lost."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

from distributed import Future, futures_of

from dfwlearn.engine.base import Block, Watcher
from dfwlearn.engine.cluster.connection import Connection
from dfwlearn.engine.graph import PieceGraph, check_indexes, unique_name, with_tasks
from dfwlearn.engine.layout import SMALL_BLOCK_BYTES, Layout, MakeLayout
from dfwlearn.engine.partition import Source, Span, assemble, is_lazy, join, size_of, stack
from dfwlearn.engine.storage.fingerprint import Fingerprint
from dfwlearn.engine.storage.mapped import give_back_memory, within_memory

_LARGE_BLOCK_BYTES = 2**26  # bounds a message, and so what the scheduler holds while it passes
_SPARE_BLOCKS = 4  # for each thread, so that a worker that joins can take a share
_ADAPTIVE_BLOCKS = 64  # an adaptive cluster starts no more threads than there are tasks


def _verified(block: Block, expected: Fingerprint) -> Block:
    """Return the block. Dask repeats this task, and so the check, whenever it recomputes one."""
    expected.check(block.fingerprint)
    give_back_memory()
    return block


def _converted(convert: Callable[[Any], Any], owner: str, chunk: Any) -> Any:
    """Return the piece of a chunk. A small one is written later, once it is joined to others."""
    piece = convert(chunk)
    return piece if size_of(piece)[1] < SMALL_BLOCK_BYTES else within_memory(piece, owner)


def _assembled(owner: str, start: int, *inputs: Sequence[Span]) -> Block:
    """Return the block of these spans, with what had to be joined on disk if need be."""
    joined = (
        within_memory(join(spans), owner) if len(spans) > 1 else join(spans) for spans in inputs
    )
    return Block(start, *joined)


def _held_within_memory(source: Source, owner: str) -> Source:
    """Return a source whose pieces go to disk if need be, unless the cluster holds them anyway."""
    is_own = is_lazy(source.data) and not (source.to_driver or source.transpose)
    if not is_own or futures_of(source.data):
        return source
    return replace(source, convert=partial(_converted, source.convert, owner))


class ClusterBlocks:
    """The blocks, as futures. Each keeps its range of rows, whichever worker holds it."""

    layout: Layout

    def __init__(
        self, sources: Sequence[Source], connection: Connection, make_layout: MakeLayout
    ) -> None:
        self._sources, self._connection, self._make_layout = sources, connection, make_layout
        self._in_blocks = [source for source in sources if not source.to_driver]
        self.name = unique_name("rows")
        self._planned = PieceGraph.of(
            [_held_within_memory(source, self.name) for source in sources]
        )
        self._pieces: dict[Any, Future] = {}
        self._fingerprints: dict[int, Fingerprint] = {}
        self.ranges: list[tuple[int, int]] = []
        self.futures: dict[int, Future] = {}
        self.collected: dict[str, Any] = {}

    def release(self) -> None:
        """Let go of all blocks."""
        self._connection.release(self.futures.values())
        self.futures, self._pieces = {}, {}

    def load(self, watcher: Watcher | None = None) -> None:
        """Compute the inputs for the first time, and cut them into blocks."""
        # If a worker dies now, Dask may recompute rows of X and keep those of y. There is no
        # fingerprint yet to tell, so the load starts over. It does so once, or a large cluster
        # on which some worker always dies could never load anything.
        for is_retry in (False, True):
            self.release()
            self._connection.release()
            self._fingerprints = {}
            workers = self._connection.running_workers()
            self._measure(sum(info.threads for info in workers.values()), watcher)
            self.restore()
            is_single = len(self._planned.pieces) < 2
            if is_retry or is_single or self._connection.workers().keys() >= workers.keys():
                return

    def _measure(self, threads: int, watcher: Watcher | None) -> None:
        """Compute the pieces, and set the layout from their sizes."""
        planned = self._planned
        connection = self._connection
        name = unique_name("size")
        keys = list(itertools.chain(*planned.pieces.values()))
        measures = {key: (name, i) for i, key in enumerate(keys)}
        graph = with_tasks(planned.graph, {measures[key]: (size_of, key) for key in keys})
        small = [*measures.values(), *planned.digests.values()]
        futures = connection.compute(graph, keys + small)
        self._pieces = dict(zip(keys, futures, strict=False))

        def report(_: Any = None) -> None:
            if watcher is not None and keys:
                watcher.loaded(sum(piece.done() for piece in self._pieces.values()), len(keys))

        found = dict(zip(small, connection.gather(futures[len(keys) :], report), strict=True))
        report()
        check_indexes(self._sources, {name: found[key] for name, key in planned.digests.items()})

        sizes = {}
        for source in self._sources:
            own = planned.pieces.get(source.name)
            if source.data is None:
                continue
            if source.to_driver:
                parts = connection.gather([self._pieces[key] for key in own or ()])
                self.collected[source.name] = stack(parts, 0) if own else source.data
            else:
                lazy_sizes = [found[measures[key]] for key in own or ()]
                sizes[source.name] = lazy_sizes or [size_of(source.data)]
        self.layout = self._make_layout(sizes)
        self.ranges = self.layout.ranges(self._block_count(threads))

    def _block_count(self, threads: int) -> int:
        n_bytes, count = self.layout.n_bytes, threads
        if not is_lazy(self._sources[0].data):
            spare = min(n_bytes // SMALL_BLOCK_BYTES // threads, _SPARE_BLOCKS)
            count *= max(spare, n_bytes // _LARGE_BLOCK_BYTES // threads + 1)
        if self._connection.is_adaptive:
            count = max(count, min(n_bytes // SMALL_BLOCK_BYTES, _ADAPTIVE_BLOCKS))
        return count

    def restore(self) -> None:
        """Make every block that no worker holds."""
        connection = self._connection
        held = zip(list(self.futures), connection.holders([*self.futures.values()]), strict=True)
        connection.release([self.futures.pop(index) for index, holders in held if not holders])
        spans = {i: self._spans(i) for i in range(len(self.ranges)) if i not in self.futures}
        try:
            blocks, homes = self._assemble(spans)
        finally:
            connection.release(self._pieces.values())
            self._pieces = {}
        if any(is_lazy(source.data) for source in self._in_blocks):
            blocks = self._verify(blocks, homes)
        connection.detach(blocks.values())
        self.futures |= blocks
        connection.release()

    def _spans(self, index: int) -> list[list[Span]]:
        """Return the spans of each input of a block, with keys in place of lazy pieces."""
        spans = []
        for source in self._in_blocks:
            pieces = self._planned.pieces.get(source.name, [source.data])
            is_given = source.data is not None
            rows = self.ranges[index]
            spans.append(self.layout.spans(source.name, pieces, *rows) if is_given else [])
        return spans

    def _assemble(self, spans: dict[int, list[list[Span]]]) -> tuple[dict[int, Future], Any]:
        """Return the blocks, and the worker that each should stay on."""
        connection = self._connection
        lazy = [i for i, source in enumerate(self._in_blocks) if is_lazy(source.data)]
        slots = [w for w, info in connection.running_workers().items() for _ in range(info.threads)]
        homes = {index: slots[index % len(slots)] for index in spans}
        if not lazy:
            blocks = ((i, assemble(self.ranges[i][0], *inputs)) for i, inputs in spans.items())
            return {i: connection.scatter([block], homes[i])[0] for i, block in blocks}, homes

        needed = {span[0] for inputs in spans.values() for i in lazy for span in inputs[i]}
        missing = list(needed - self._pieces.keys())
        self._pieces |= zip(missing, connection.compute(self._planned.graph, missing), strict=True)
        for inputs, i in itertools.product(spans.values(), lazy):
            inputs[i] = [self._remote_span(*span) for span in inputs[i]]
        if 0 in lazy:  # what is in memory goes to the rows of X
            firsts = connection.holders([inputs[0][0][0] for inputs in spans.values()])
            for index, holders in zip(spans, firsts, strict=True):
                homes[index] = next((w for w in holders if w in slots), homes[index])
        self._scatter_spans(spans, homes)
        # Left to itself, Dask would move rows about to even out these very short tasks.
        places = homes if 0 in lazy else dict.fromkeys(spans)
        submit = partial(connection.submit, "block", partial(_assembled, self.name))
        return {i: submit(self.ranges[i][0], *spans[i], worker=places[i]) for i in spans}, places

    def _remote_span(self, key: Any, start: int, stop: int) -> Span:
        span = self._pieces[key], start, stop
        if self.layout.mixes:  # cut the rows out where they are, before they travel
            return self._connection.submit("cut", join, [span]), 0, stop - start
        return span

    def _scatter_spans(self, spans: dict[int, list[list[Span]]], homes: dict[int, str]) -> None:
        """Replace the spans of inputs in memory with futures, in few messages of bounded size."""
        messages = defaultdict(list)
        sent: dict[str, int] = defaultdict(int)
        for position, source in enumerate(self._in_blocks):
            if source.data is None or is_lazy(source.data):
                continue
            row_bytes = size_of(source.data)[1] / self.layout.n_rows
            for index, home in homes.items():
                start, stop = self.ranges[index]
                messages[home, sent[home] // _LARGE_BLOCK_BYTES].append((index, position))
                sent[home] += int((stop - start) * row_bytes)
        for (home, _), places in messages.items():
            rows = [join(spans[index][position]) for index, position in places]
            futures = self._connection.scatter(rows, home)
            for (index, position), future, part in zip(places, futures, rows, strict=True):
                spans[index][position] = [(future, 0, part.shape[0])]

    def _verify(self, blocks: dict[int, Future], homes: dict[int, str | None]) -> dict[int, Future]:
        """Return futures of the same blocks that fail if their rows are not the first ones."""
        connection = self._connection

        def at_home(index: int, *task: Any) -> Future:
            return connection.submit(*task, worker=homes[index])

        read = attrgetter("fingerprint")
        taken = [at_home(index, "fingerprint", read, block) for index, block in blocks.items()]
        for index, fingerprint in zip(blocks, connection.gather(taken), strict=True):
            self._fingerprints.setdefault(index, fingerprint)
        verified = {
            index: at_home(index, "block", _verified, block, self._fingerprints[index])
            for index, block in blocks.items()
        }
        connection.release(blocks.values())
        connection.gather([at_home(i, "ready", bool, block) for i, block in verified.items()])
        return verified
