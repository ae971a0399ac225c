"""Sums a function over lazy inputs in one graph, without ever holding them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import scipy.sparse as sp

from dfwlearn.engine import settings
from dfwlearn.engine.base import NOTHING, Call, add_all
from dfwlearn.engine.graph import PieceGraph, unique_name, with_tasks
from dfwlearn.engine.partition import Source, is_lazy, is_lazy_frame
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.engine.sparse_input import is_pydata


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


def sum_graph(sources: Sequence[Source], call: Call) -> tuple[PieceGraph, Any] | None:
    """Return a graph, and its key that holds the sum of ``call(*pieces)``.

    That needs inputs that are all lazy and cut at the same rows. If they plainly are not, there
    is no graph. If only computing shows that they are not, the sum is None.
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
    width = settings.fan_in()
    while len(level) > 1:
        runs = [level[i : i + width] for i in range(0, len(level), width)]
        level = [(name, level[0][1] + 1, i) for i in range(len(runs))]
        tasks |= {key: (add_all, *run) for key, run in zip(level, runs, strict=True)}
    return dataclasses.replace(planned, graph=with_tasks(planned.graph, tasks)), level[0]
