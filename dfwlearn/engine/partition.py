"""Cuts inputs that are chunked in any way, or not at all, into blocks of the same rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import scipy.sparse as sp
from dask.sizeof import sizeof

from dfwlearn.engine.base import Block

Size = tuple[int, int]  # rows, bytes
Span = tuple[Any, int, int]  # a piece or a stand-in for one, and a range of its rows


def is_lazy(data: Any) -> bool:
    """Return whether `data` is a Dask collection."""
    return dask.is_dask_collection(data)


def is_lazy_frame(data: Any) -> bool:
    """Return whether `data` is a Dask DataFrame, Series or Index."""
    return hasattr(data, "divisions") and is_lazy(data)


@dataclass(frozen=True)
class Source:
    """One input of a fit."""

    name: str
    data: Any
    """None, an array or CSR matrix, or a Dask collection."""
    convert: Callable[[Any], Any]
    """Turns each run of whole rows of a collection, called a piece, into an array or CSR matrix."""
    index: Any = None
    """The pandas index that `data` had, if it is in memory."""
    names: Sequence[Any] | None = None
    """The column labels that it had, if it is a frame."""
    to_driver: bool = False
    """Whether the driver gets all of it, in `Engine.collected`, and the blocks get none."""
    transpose: Callable[..., Any] | None = None
    """For a collection whose blocks hold columns, what adds the tasks that rearrange it."""


def stack(parts: Sequence[Any], axis: int) -> Any:
    """Join arrays or sparse matrices, keeping masks, and in columns any repeated entries."""
    if len(parts) == 1:
        return parts[0]
    if not any(map(sp.issparse, parts)):
        is_masked = any(map(np.ma.isMaskedArray, parts))
        return (np.ma.concatenate if is_masked else np.concatenate)(parts, axis=axis)
    if axis == 1:
        return sp.hstack([sp.coo_matrix(part) for part in parts], format="coo")
    return sp.vstack([sp.csr_matrix(part) for part in parts], format="csr")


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
