"""The one Dask graph that computes all lazy inputs of a fit.

Computed apart, X and y would each repeat the steps that they share. A shuffle or a random step
would then give them different orders of rows.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.blockwise import optimize_blockwise
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from dfwlearn.engine.alignment import (
    IndexDigest,
    unordered_steps,
    warn_if_reordered,
    warn_if_shuffled_apart,
)
from dfwlearn.engine.base import add_all
from dfwlearn.engine.frame_results import from_its_frame
from dfwlearn.engine.partition import Source, is_lazy, is_lazy_frame, stack
from dfwlearn.engine.sparse_input import joinable


def unique_name(purpose: str) -> str:
    """Return a name that no other tasks have, so that no cache can answer for them."""
    return f"dfwlearn-{purpose}-{uuid.uuid4().hex}"


def as_layers(graph: Mapping[Any, Any]) -> HighLevelGraph:
    """Return any graph as a high-level one, whose layers can carry annotations."""
    if isinstance(graph, HighLevelGraph):
        return graph
    return HighLevelGraph.from_collections(unique_name("input"), dict(graph))


def with_tasks(graph: HighLevelGraph, tasks: dict[Any, Any], name: str = "") -> HighLevelGraph:
    """Return the graph with one more layer, which may depend on all the others."""
    name = name or unique_name("layer")
    layers = {**graph.layers, name: MaterializedLayer(tasks)}
    return HighLevelGraph(layers, {**graph.dependencies, name: set(graph.layers)})


def projected_together(frames: Sequence[Any]) -> list[Any]:
    """Return expressions for the frames that read only the columns which any of them needs.

    Dask's optimiser keeps a step whole if it sees everything that depends on it, so the frames
    are made the arguments of one expression. Fusion is left out: it would copy a shared step
    into each frame, and change the partitions of a Parquet file.
    """
    from dask.dataframe import map_partitions

    together = map_partitions(max, *frames, meta=frames[0]._meta).expr
    try:
        for _ in range(2):  # lowering a merge or a sort uncovers more projections
            together = together.simplify().lower_completely()
    except (AttributeError, KeyError, ValueError):
        # Dask's optimiser fails on several selections of some frames, as after `categorize`.
        # Reading all the columns is slower, but right.
        return [frame.expr.lower_completely() for frame in frames]
    return list(together.dependencies())


def _frame_parts(frames: Sequence[Any]) -> list[tuple[HighLevelGraph, list[Any]]]:
    """Return the graph and the keys of each frame."""
    parts = [(as_layers(e.__dask_graph__()), e.__dask_keys__()) for e in projected_together(frames)]
    if len({unordered_steps(graph) for graph, _ in parts}) > 1:  # it may have split a shuffle
        parts = [(as_layers(frame.__dask_graph__()), frame.__dask_keys__()) for frame in frames]
    return parts


def _optimised_together(arrays: Sequence[Any]) -> HighLevelGraph:
    """Return the arrays' graph, fused by layers; fusing single tasks would drop annotations."""
    graph = HighLevelGraph.merge(*(as_layers(array.__dask_graph__()) for array in arrays))
    keys = list(flatten([array.__dask_keys__() for array in arrays]))
    return optimize_blockwise(graph, keys=keys)


def _joint_graph(sources: Sequence[Source]) -> tuple[HighLevelGraph, dict[str, list[Any]]]:
    """Return the graph of the lazy sources, and the keys of each one's chunks."""
    frames = {s.name: s.data for s in sources if is_lazy_frame(s.data)}
    arrays = {s.name: s.data for s in sources if is_lazy(s.data) and s.name not in frames}
    shuffles = {s.name: frozenset[str]() for s in sources if s.data is not None}
    graphs = []
    keys = {}
    if arrays:
        graphs.append(_optimised_together(list(arrays.values())))
    for name, array in arrays.items():
        keys[name] = array.__dask_keys__()
        shuffles[name] = unordered_steps(array.__dask_graph__())
    if frames:
        tasks: dict[Any, Any] = {}
        for name, (graph, chunks) in zip(frames, _frame_parts([*frames.values()]), strict=True):
            keys[name] = chunks
            shuffles[name] = unordered_steps(graph)
            tasks.update(graph)
        graphs.append(as_layers(tasks))
    warn_if_shuffled_apart(shuffles)
    return HighLevelGraph.merge(*graphs), keys


def _piece(convert: Callable[[Any], Any], *columns: Any) -> Any:
    if len(columns) > 1:  # joining them follows their indices, before `convert` could check those
        columns = joinable(columns)
    return convert(stack(columns, axis=1))


def piece_tasks(chunks: list[Any], convert: Callable[[Any], Any], name: str) -> dict[Any, Any]:
    """Return the tasks ``(name, i)`` that give `convert` of each row of a collection's chunks."""
    task = partial(_piece, convert)
    return {(name, i): (task, *flatten([keys])) for i, keys in enumerate(chunks)}


@dataclass(frozen=True)
class PieceGraph:
    """The tasks that give the pieces of all lazy sources."""

    graph: HighLevelGraph
    pieces: dict[str, list[Any]]
    """The keys of each lazy source's pieces."""
    digests: dict[str, Any]
    """The key of the `IndexDigest` of each lazy source whose index is compared with another."""

    @classmethod
    def of(cls, sources: Sequence[Source]) -> PieceGraph:
        """Build the graph, which is empty if all sources are in memory."""
        sources = list(map(from_its_frame, sources))
        graph, chunks = _joint_graph(sources)
        compared = _indexed(sources)
        tasks: dict[Any, Any] = {}
        pieces, digests = {}, {}
        for source in sources:
            if source.name not in chunks:
                continue
            own = chunks[source.name]
            if source.transpose is None:
                converted = piece_tasks(own, source.convert, unique_name(source.name))
                tasks |= converted
                pieces[source.name] = list(converted)
            else:
                pieces[source.name] = source.transpose(own, source.convert, tasks)
            if source.name in compared:
                name = digests[source.name] = unique_name("index")
                tasks |= {(name, i): (IndexDigest.of, key) for i, key in enumerate(own)}
                tasks[name] = (add_all, *((name, i) for i in range(len(own))))
        return cls(with_tasks(graph, tasks), pieces, digests)


def _indexed(sources: Sequence[Source]) -> list[str]:
    """Return the names of the sources that have an index, if there are two to compare."""
    plain = map(from_its_frame, sources)
    names = [s.name for s in plain if s.index is not None or is_lazy_frame(s.data)]
    return names if len(names) > 1 else []


def check_indexes(sources: Sequence[Source], computed: Mapping[str, IndexDigest]) -> None:
    """Compare the indexes of the sources, given the digests of the lazy ones."""
    held = {s.name: s.index for s in sources if s.index is not None}
    first = next(iter(held.values()), None)
    if computed or not all(index.equals(first) for index in held.values()):
        digests = {name: IndexDigest.of(index) for name, index in held.items()} | dict(computed)
        warn_if_reordered({name: digests[name] for name in _indexed(sources)})
