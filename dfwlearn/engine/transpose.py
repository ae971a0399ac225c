"""Rearranges X once, so that a block holds whole columns."""

from __future__ import annotations

import itertools
import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.partition import Source, is_lazy, piece_tasks, stack

_MOST_TASKS = 2**14


def _transposed(convert: Any, *parts: Any) -> Any:
    A = stack([convert(part) for part in parts], 0).T
    return A.tocsr() if sp.issparse(A) else A


def _same(piece: Any) -> Any:
    return piece


def _columns(columns: Any, piece: Any) -> Any:
    part = piece[:, columns]
    return part if sp.issparse(part) else np.array(part)  # a view would keep the piece alive


def transposed(X: Source, width: int, order: Any) -> Source:
    """Return the source whose rows are the columns of X, in this `order` unless it is None."""
    data, token = X.data, uuid.uuid4().hex
    if not is_lazy(data):
        return Source(X.name, _transposed(_same, data if order is None else data[:, order]), _same)
    name, graph = f"dfwlearn-columns-{token}", dict(data.__dask_graph__())
    if isinstance(data, da.Array) and data.numblocks[1] > 1 and order is None:
        sizes, join = data.chunks[1], partial(_transposed, X.convert)
        runs = list(zip(*data.__dask_keys__(), strict=True))
    else:
        pieces = piece_tasks(data, X.convert, f"dfwlearn-rows-{token}")
        count = min(width, len(pieces), max(16, _MOST_TASKS // len(pieces)))
        edges = list(itertools.pairwise(width * i // count for i in range(count + 1)))
        sizes, join, runs = tuple(b - a for a, b in edges), partial(_transposed, _same), []
        for j, (a, b) in enumerate(edges):
            cut = partial(_columns, slice(a, b) if order is None else order[a:b])
            tasks = {(f"dfwlearn-cut-{token}", j, key[1]): (cut, key) for key in pieces}
            graph |= tasks
            runs.append(tuple(tasks))
        graph |= pieces
    graph |= {(name, j, 0): (join, *run) for j, run in enumerate(runs)}
    return Source(X.name, da.Array(graph, name, (sizes, (np.nan,)), meta=np.empty((0, 0))), _same)
