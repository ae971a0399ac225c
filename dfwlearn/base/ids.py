"""Ids of any hashable type, and their places in a sorted table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfwlearn.kernels.matrix import Array

_FEW_IDS = 0.05  # of the table: a binary search costs some 20 comparisons, and hashing one


def distinct_ids(ids: Array) -> Array:
    """Return the sorted ids that occur; those of several types are sorted by type first."""
    if ids.dtype.kind != "O":
        return np.unique(ids)
    found = set(ids.tolist())
    try:
        ordered = sorted(found)
    except TypeError:
        ordered = sorted(found, key=lambda value: (type(value).__name__, repr(value)))
    return np.fromiter(ordered, object, len(ordered))


@dataclass(frozen=True)
class DistinctIds:
    """The `distinct_ids` of some rows; ``+`` pools them."""

    ids: Array

    def __add__(self, other: DistinctIds) -> DistinctIds:
        is_alike = self.ids.dtype.kind == other.ids.dtype.kind
        both = np.concatenate([self.ids, other.ids], dtype=None if is_alike else object)
        return DistinctIds(distinct_ids(both))


def _can_search(ids: Array, table: Array) -> bool:
    """Return whether a binary search is both right and the faster way."""
    if table.dtype.kind != "O":
        return ids.dtype.kind == table.dtype.kind
    if ids.dtype.kind != "O" or len(ids) > _FEW_IDS * len(table):
        return False
    return all(type(value) is str for value in (table[0], table[-1], *ids))


def codes_of(ids: Array, table: Array) -> Array:
    """Return the place of each id in a table of `distinct_ids`, or -1."""
    if not (len(table) and _can_search(ids, table)):
        places = {value: place for place, value in enumerate(table.tolist())}
        return np.array([places.get(value, -1) for value in ids.tolist()], np.intp)
    codes = np.minimum(np.searchsorted(table, ids), len(table) - 1)
    return np.where(table[codes] == ids, codes, -1)
