"""Sums a function over lazy inputs in one graph, without ever holding them."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import scipy.sparse as sp

from dfwlearn.engine import settings
from dfwlearn.engine.base import NOTHING, Call, Watcher, add_all
from dfwlearn.engine.graph import PieceGraph, unique_name, with_tasks
from dfwlearn.engine.partition import Source, is_lazy, is_lazy_frame
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.engine.sparse_input import is_pydata
from dfwlearn.engine.threads import compute_inputs

if TYPE_CHECKING:
    from dfwlearn.engine.cluster.connection import Connection, Watch


def _on_pieces(call: Call, *pieces: Any) -> Any:
    lengths = {piece.shape[0] for piece in pieces if piece is not None}
    if len(lengths) > 1:
        return None
    with tuned_for_kernels():
        return call(*pieces) if any(lengths) else NOTHING


def _has_known_chunks(data: Any) -> bool:
    return is_lazy(data) and not is_lazy_frame(data) and not math.isnan(data.shape[0])


def _chunked_like(first: Source, source: Source) -> Source:
    if not (_has_known_chunks(first.data) and _has_known_chunks(source.data)):
        return source
    data = source.data
    if sp.issparse(data._meta) or is_pydata(data._meta):  # Dask would slice it unchecked
        return source
    return dataclasses.replace(source, data=data.rechunk({0: first.data.chunks[0]}))


@dataclasses.dataclass(frozen=True)
class StreamedSum:
    """The graph of a sum, its key there, and small tasks that each tell that a piece is done."""

    planned: PieceGraph
    root: Any
    markers: list[Any]

    @classmethod
    def of(cls, sources: Sequence[Source], call: Call) -> StreamedSum | None:
        """Plan the sum of ``call(*pieces)``.

        That needs inputs that are all lazy and cut at the same rows. If they plainly are not, there
        is no plan. If only computing shows that they are not, the sum is None.
        """
        given = [source.data for source in sources if source.data is not None]
        if not all(map(is_lazy, given)):
            return None
        sources = [_chunked_like(sources[0], source) for source in sources]
        if len({len(s.data.__dask_keys__()) for s in sources if s.data is not None}) > 1:
            return None
        planned = PieceGraph.of(sources)
        counts = {len(keys) for keys in planned.pieces.values()}
        if len(counts) > 1:
            return None
        (count,) = counts
        columns = [planned.pieces.get(source.name, [None] * count) for source in sources]
        name, shared = unique_name("score"), unique_name("model")
        tasks: dict[Any, Any] = {shared: call}
        level = [(name, 0, i) for i in range(count)]
        for key, pieces in zip(level, zip(*columns, strict=True), strict=True):
            tasks[key] = (_on_pieces, shared, *pieces)
        markers = [(name, "done", i) for i in range(count)]
        tasks |= {marker: (bool, key) for marker, key in zip(markers, level, strict=True)}
        width = settings.fan_in()
        while len(level) > 1:
            runs = [level[i : i + width] for i in range(0, len(level), width)]
            level = [(name, level[0][1] + 1, i) for i in range(len(runs))]
            tasks |= {key: (add_all, *run) for key, run in zip(level, runs, strict=True)}
        return cls(
            dataclasses.replace(planned, graph=with_tasks(planned.graph, tasks)), level[0], markers
        )

    @property
    def keys(self) -> list[Any]:
        """Those of the sum and of the indexes' digests."""
        return [self.root, *self.planned.digests.values()]

    def on_threads(self, threads: int, watcher: Watcher | None) -> list[Any]:
        """Return the results of `keys`."""
        if watcher is None:
            return compute_inputs(self.planned.graph, self.keys, threads)
        done, tasks = itertools.count(1), dict(self.planned.graph)

        def report(_: bool) -> None:
            watcher.loaded(next(done), len(self.markers))

        tasks |= {marker: (report, tasks[marker]) for marker in self.markers}
        return compute_inputs(tasks, self.keys + self.markers, threads)[: len(self.keys)]

    def on_cluster(
        self, connection: Connection, watcher: Watcher | None
    ) -> tuple[list[Any], Watch]:
        """Return futures that begin with those of `keys`, and a watch that reports on them."""
        markers = [] if watcher is None else self.markers
        futures = connection.compute(self.planned.graph, self.keys + markers)

        def report(_: Any) -> None:
            if watcher is not None:
                watcher.loaded(sum(f.done() for f in futures[len(self.keys) :]), len(markers))

        return futures, report
