"""Lazy collections that are made of the rows of another, or of an engine's blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from dfwlearn.engine.alignment import unordered_steps
from dfwlearn.engine.frame_results import FrameResults, from_its_frame, in_turn
from dfwlearn.engine.graph import (
    as_layers,
    piece_tasks,
    projected_together,
    unique_name,
    with_tasks,
)
from dfwlearn.engine.partition import Source, is_lazy_frame

# Dask frames do not know their lengths. One that is made here carries them in this attribute,
# so that its predictions have a known shape, which scikit-learn's metrics need.
_LENGTHS = "_dfwlearn_lengths"


def _apply(function: Callable[[Any], Any], piece: Any) -> Any:
    return function(piece)


def _projected(frame: Any) -> Any:
    """Return a frame's expression with only the columns that it needs, where that is safe.

    Predictions are often put beside the frame's other columns, so they keep its partitions and
    share its shuffles.
    """
    (projected,) = projected_together([frame])
    is_alike = len(projected.__dask_keys__()) == len(frame.__dask_keys__())
    return projected if is_alike and not unordered_steps(projected.__dask_graph__()) else frame


def map_rows(
    function: Callable[[Any], Any],
    source: Source,
    columns: tuple[int, ...],
    dtype: DTypeLike | None,
    is_sparse: bool = False,
    text: DTypeLike | None = None,
) -> da.Array:
    """Return the array of `function` of each piece; `columns` is the shape of one of its rows.

    If its objects are all text, `text` is a type that holds them.
    """
    if da.Array is not da.core.Array:
        raise NotImplementedError(
            "Lazy results cannot be made with Dask's experimental setting array.query-planning. "
            "Turn it off before dask.array is imported, or pass rows that are in memory."
        )
    source = from_its_frame(source)
    data = source.data
    if is_lazy_frame(data):
        lengths = vars(data).get(_LENGTHS)
        data = _projected(data)
        lengths = lengths or (np.nan,) * len(data.__dask_keys__())
    else:
        lengths = data.chunks[0]
    name, shared = unique_name("predict"), unique_name("model")
    tasks: dict[Any, Any] = {shared: function}  # stands once in the graph, however many pieces
    for (_, i), piece in piece_tasks(data.__dask_keys__(), source.convert, name).items():
        tasks[(name, i, *(0 for _ in columns))] = (_apply, shared, piece)
    graph = with_tasks(as_layers(data.__dask_graph__()), tasks, name)
    meta = np.empty((0,) * (1 + len(columns)), dtype)
    meta = sp.csr_matrix(meta) if is_sparse else meta
    chunks = lengths, *((width,) for width in columns)
    if not is_lazy_frame(source.data):
        return da.Array(graph, name, chunks, meta=meta)
    convert = partial(in_turn, source.convert, function)
    return FrameResults(graph, name, chunks, meta=meta).made_of(source.data, convert, text)


def whole_rows(data: Any) -> Any:
    """Return a collection that is chunked along its first two axes at most."""
    many = isinstance(data, da.Array) and data.ndim > 2
    return data.rechunk(dict.fromkeys(range(1, data.ndim), -1)) if many else data


def _as_frame(rows: Any, meta: Any, start: int) -> Any:
    values = rows.toarray() if hasattr(rows, "toarray") else rows
    index = range(start, start + len(values))
    return type(meta)(values, index, meta.columns, np.float64)


def collection_like(like: Any, parts: Sequence[Delayed], lengths: Sequence[int]) -> Any:
    """Return runs of rows as a Dask array or DataFrame with the columns of `like`."""
    filled = [(part, length) for part, length in zip(parts, lengths, strict=True) if length]
    if not is_lazy_frame(like):
        width = like.shape[1]
        arrays = [da.from_delayed(part, (n, width), meta=like._meta) for part, n in filled]
        return da.concatenate(arrays)

    from dask import delayed
    from dask.dataframe import from_delayed

    meta = like._meta.astype(np.float64).reset_index(drop=True)
    starts = np.cumsum([0, *(length for _, length in filled)]).tolist()
    frames = [delayed(_as_frame)(part, meta, starts[i]) for i, (part, _) in enumerate(filled)]
    frame = from_delayed(frames, meta)
    vars(frame)[_LENGTHS] = tuple(length for _, length in filled)
    return frame


def map_frames(function: Callable[[Any], Any], frame: Any) -> Any:
    """Return the Dask frame of `function` of each partition, which must keep its rows."""
    return frame.map_partitions(function, meta=function(frame._meta), enforce_metadata=False)
