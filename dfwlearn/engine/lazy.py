"""Lazy collections made from the rows of another."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from dfwlearn.engine.partition import piece_tasks


def _apply(function: Callable[[Any], Any], piece: Any) -> Any:
    return function(piece)


def map_rows(
    function: Callable[[Any], Any], data: Any, columns: tuple[int, ...], dtype: DTypeLike
) -> da.Array:
    """Return the array of `function` of each piece; `columns` is the shape of one of its rows."""
    token = uuid.uuid4().hex
    name, shared = f"dfwlearn-predict-{token}", f"dfwlearn-model-{token}"
    pieces = piece_tasks(data, lambda piece: piece, f"dfwlearn-rows-{token}")
    layer: dict[Any, Any] = {shared: function}  # stands once in the graph, however many pieces
    for (_, i), task in pieces.items():
        layer[(name, i, *(0 for _ in columns))] = (_apply, shared, task)
    rows = data.chunks[0] if isinstance(data, da.Array) else (np.nan,) * len(pieces)
    source = data.__dask_graph__()
    if isinstance(source, HighLevelGraph):
        graph = HighLevelGraph.from_collections(name, layer, dependencies=[data])
    else:
        graph = HighLevelGraph.from_collections(name, dict(source) | layer)
    meta = np.empty((0,) * (1 + len(columns)), dtype)
    return da.Array(graph, name, (rows, *((width,) for width in columns)), meta=meta)


def whole_rows(data: Any) -> Any:
    """Return a collection that is chunked along its first two axes at most."""
    many = isinstance(data, da.Array) and data.ndim > 2
    return data.rechunk(dict.fromkeys(range(1, data.ndim), -1)) if many else data


def rows_of(data: Any, rows: Any) -> Any:
    """Return some rows of a Dask array, DataFrame or Series, lazily; `rows` is sorted."""
    if isinstance(data, da.Array):
        known = data.copy().compute_chunk_sizes() if np.isnan(data.shape[0]) else data
        return known[rows]
    edges = np.cumsum([0, *data.map_partitions(len).compute()])
    parts = np.split(rows, np.searchsorted(rows, edges[1:-1]))
    local = [part - edge for part, edge in zip(parts, edges, strict=False)]
    return data.map_partitions(partial(_pick, local), meta=data._meta)


def _pick(rows: list[Any], frame: Any, partition_info: Any = None) -> Any:
    return frame.iloc[rows[partition_info["number"]]]
