"""Rearranges X once, so that a block holds whole columns."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.graph import piece_tasks, unique_name
from dfwlearn.engine.partition import Source, is_lazy, stack

_MOST_TASKS = 2**14  # every piece is cut for every run of columns; Dask schedules this in seconds
_FEWEST_RUNS = 16  # so that several workers can share the columns, however many the pieces


def run_count(length: int, n_pieces: int) -> int:
    """Return into how many runs to cut an axis, when each run takes a part of every piece."""
    return min(length, n_pieces, max(_FEWEST_RUNS, _MOST_TASKS // n_pieces))


def _transposed(*parts: Any) -> Any:
    columns = stack(parts, 0).T
    return columns.tocsr() if sp.issparse(columns) else columns


def _converted_and_transposed(convert: Callable[[Any], Any], *chunks: Any) -> Any:
    return _transposed(*map(convert, chunks))


def _cut(columns: Any, piece: Any) -> Any:
    part = piece[:, columns]
    return part if sp.issparse(part) else np.array(part)  # a view would keep the piece alive


def _add_tasks(
    width: int, order: Any, chunks: list[Any], convert: Callable[[Any], Any], tasks: dict[Any, Any]
) -> list[Any]:
    """Add to `tasks` those that give runs of columns, and return their keys."""
    name = unique_name("columns")
    is_split_already = isinstance(chunks[0], list) and len(chunks[0]) > 1
    join: Callable[..., Any]
    if is_split_already and order is None:
        join = partial(_converted_and_transposed, convert)
        runs = list(zip(*chunks, strict=True))
    else:
        join = _transposed
        runs = []
        pieces = piece_tasks(chunks, convert, unique_name("rows"))
        tasks |= pieces
        count = run_count(width, len(pieces))
        edges = (width * i // count for i in range(count + 1))
        cut_name = unique_name("cut")
        for run, (start, stop) in enumerate(itertools.pairwise(edges)):
            cut = partial(_cut, slice(start, stop) if order is None else order[start:stop])
            cuts = {(cut_name, run, i): (cut, key) for i, key in enumerate(pieces)}
            tasks |= cuts
            runs.append(tuple(cuts))
    joins = {(name, run): (join, *keys) for run, keys in enumerate(runs)}
    tasks |= joins
    return list(joins)


def transposed(X: Source, width: int, order: Any) -> Source:
    """Return the source whose rows are the columns of X, in this `order` unless it is None."""
    if is_lazy(X.data):
        return dataclasses.replace(X, transpose=partial(_add_tasks, width, order))
    return dataclasses.replace(X, data=_transposed(X.data if order is None else X.data[:, order]))
