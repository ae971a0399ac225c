"""Cuts inputs that are chunked in any way, or not at all, into blocks of the same rows."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp
from dask.core import flatten
from dask.optimization import cull
from dask.sizeof import sizeof

from dfwlearn.engine.base import Block

Size = tuple[int, int]  # rows, bytes
Span = tuple[Any, int, int]  # a piece or a stand-in for one, and a range of its rows


def is_lazy(data: Any) -> bool:
    """Return whether `data` is a Dask collection."""
    return dask.is_dask_collection(data)


@dataclass(frozen=True)
class Source:
    """One input of a fit.

    `data` is None, an array or CSR matrix, or a Dask collection. `convert` turns each run of
    whole rows of a collection, called a piece, into an array or CSR matrix.
    """

    name: str
    data: Any
    convert: Callable[[Any], Any]


def stack(parts: Sequence[Any], axis: int) -> Any:
    """Join arrays or sparse matrices."""
    if len(parts) == 1:
        return parts[0]
    if any(map(sp.issparse, parts)):
        join = sp.hstack if axis else sp.vstack
        return join([sp.csr_matrix(part) for part in parts], format="csr")
    return np.concatenate(parts, axis=axis)


def _piece(convert: Callable[[Any], Any], *columns: Any) -> Any:
    return convert(stack(columns, axis=1))


def piece_tasks(data: Any, convert: Callable[[Any], Any], name: str) -> dict[Any, Any]:
    """Return the tasks ``(name, i)`` that give `convert` of each piece of a collection."""
    task = partial(_piece, convert)
    return {(name, i): (task, *flatten([keys])) for i, keys in enumerate(data.__dask_keys__())}


def piece_graph(sources: Sequence[Source]) -> tuple[dict[Any, Any], dict[str, list[Any]]]:
    """Return one graph for the pieces of all lazy sources, and the keys of each source.

    The graphs are merged unoptimised: fusing each on its own would repeat the tasks that X and
    y share, which would also misalign them if a task's row order varies.
    """
    graph: dict[Any, Any] = {}
    keys = {}
    for source in sources:
        if is_lazy(source.data):
            name = f"dfwlearn-{source.name}-{uuid.uuid4().hex}"
            tasks = piece_tasks(source.data, source.convert, name)
            graph |= dict(source.data.__dask_graph__()) | tasks
            keys[source.name] = list(tasks)
    return cull(graph, list(keys.values()))[0], keys


def size_of(piece: Any) -> Size:
    """Return the rows and bytes of a piece."""
    return piece.shape[0], sizeof(piece)


def check_lengths(lengths: dict[str, int]) -> None:
    """Refuse inputs that differ in length or have no rows."""
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {count} rows" for name, count in lengths.items())
        raise ValueError(f"Found input variables with inconsistent numbers of samples: {listed}.")
    if not any(lengths.values()):
        raise ValueError("X has no rows: found 0 sample(s) while a minimum of 1 is required.")


def join(spans: Sequence[Span]) -> Any:
    """Return the rows that `spans` name, without a copy where one array holds them all."""
    parts = [piece if b - a == piece.shape[0] else piece[a:b] for piece, a, b in spans]
    return stack(parts, axis=0) if parts else None


def assemble(start: int, *inputs: Sequence[Span]) -> Block:
    """Return the block made of each input's spans, which begin at row `start`."""
    return Block(start, *map(join, inputs))


def share_out(
    sizes: Sequence[int], capacities: Sequence[float], homes: Sequence[Sequence[int]]
) -> list[list[int]]:
    """Deal items to bins in proportion to capacity, moving as few as possible from `homes`."""
    bins: list[list[int]] = [[] for _ in capacities]
    total, whole = sum(sizes), sum(capacities)
    room = [total * capacity / whole for capacity in capacities]
    homeless = []
    for item, size in enumerate(sizes):
        home = max(homes[item], key=room.__getitem__, default=None)
        if home is not None and room[home] >= size / 2:
            bins[home].append(item)
            room[home] -= size
        else:
            homeless.append(item)
    for item in sorted(homeless, key=lambda item: -sizes[item]):
        emptiest = max(range(len(room)), key=lambda i: (room[i], i in homes[item]))
        bins[emptiest].append(item)
        room[emptiest] -= sizes[item]
    return [sorted(items) for items in bins]
