"""Moves entries that are listed in any order to the runs of rows that they belong to."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.base import Engine
from dfwlearn.engine.transpose import run_count


def _cut(entries: Any, start: int, stop: int) -> Any:
    is_inside = (start <= entries.row) & (entries.row < stop)
    places = entries.row[is_inside] - start, entries.col[is_inside]
    return sp.coo_matrix((entries.data[is_inside], places), (stop - start, entries.shape[1]))


def _join(finish: Callable[[Any], Any], *parts: Any) -> Any:
    rows = np.concatenate([part.row for part in parts])
    columns = np.concatenate([part.col for part in parts])
    values = np.concatenate([part.data for part in parts])
    return finish(sp.coo_matrix((values, (rows, columns)), parts[0].shape))


def regrouped(
    engine: Engine,
    shape: tuple[int, int],
    finish: Callable[[Any], Any],
    function: Callable[..., Any],
    *args: Any,
) -> da.Array:
    """Return the lazy matrix of the entries that ``function(first row, *inputs, *args)`` gives.

    For each block, that is a COO matrix of the whole `shape`. A chunk of the result is `finish` of
    a COO matrix of some rows, which still has any repeated entries. The engine must stay open.
    """
    height, width = shape
    listed = engine.delayed(function, *args)
    count = run_count(height, len(listed))
    chunks = []
    for start, stop in itertools.pairwise(height * i // count for i in range(count + 1)):
        parts = [dask.delayed(_cut)(entries, start, stop) for entries in listed]
        rows = dask.delayed(_join)(finish, *parts)
        chunks.append(da.from_delayed(rows, (stop - start, width), meta=sp.csr_matrix((0, 0))))
    return da.concatenate(chunks)
