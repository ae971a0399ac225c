"""A sorted table of ids, and the places of other ids in it.

Ids of one type are the same if they are equal. Files and libraries change types, though, so ids of
different types are the same if they mean the same: 7 and "7", or a date and its ISO text.
"""

from __future__ import annotations

import datetime
import re
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from numbers import Number
from typing import Any
from uuid import UUID

import numpy as np

from dfwlearn.kernels.matrix import Array

_FEW_IDS = 0.05  # of the table: a binary search costs some 20 comparisons, and hashing one
_NUMERAL = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d{1,2})?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")


def values_of(ids: Array) -> list[Any]:
    """Return the ids as objects, without the changes of meaning that ``tolist`` can make."""
    is_changed = ids.dtype.kind in "mM" or ids.dtype in (np.float16, np.float32)
    return list(ids) if is_changed else ids.tolist()


def sort_of(kind: type) -> type:
    """Return the widest type within which ids mean the same only if they are equal."""
    if kind in (np.float16, np.float32, np.timedelta64, Decimal):
        return kind
    if issubclass(kind, Number | np.bool_):
        return Number
    return str if issubclass(kind, str) else kind


def _of_text(text: str) -> Any:
    if _NUMERAL.fullmatch(text):
        return Decimal(text)
    try:
        return datetime.datetime.fromisoformat(text) if _ISO_DATE.fullmatch(text) else text
    except ValueError:
        return text


def _meaning(value: Any) -> Any:
    """Return what is equal for all the types in which an id can be written."""
    if isinstance(value, bytes):
        return _of_text(value.decode(errors="surrogateescape"))
    if isinstance(value, str | UUID | bool | np.bool_):
        return _of_text(str(value))
    if isinstance(value, float | np.floating):  # its shortest digits, which are what was typed
        return int(value) if value == int(value) else Decimal(str(value))
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.kind}8[us]").item()
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value


def could_match(value: Any, known: Any) -> bool:
    """Return whether two ids are of one sort, or could mean the same all the same."""
    first, second = ({sort_of(type(x)), sort_of(type(_meaning(x)))} for x in (value, known))
    numbers = {Number, Decimal}
    return bool(first & second or (first & numbers and second & numbers))


def _sorted(values: Any) -> Array:
    try:
        ordered = sorted(values)
    except TypeError:
        ordered = sorted(values, key=lambda value: (type(value).__name__, repr(value)))
    return np.fromiter(ordered, object, len(ordered))


def distinct_ids(ids: Array) -> Array:
    """Return the sorted ids that occur; those of several types are sorted by type first."""
    return _sorted(set(ids.tolist())) if ids.dtype.kind == "O" else np.unique(ids)


@dataclass(frozen=True)
class DistinctIds:
    """The `distinct_ids` of some rows; ``+`` pools them."""

    ids: Array

    def __add__(self, other: DistinctIds) -> DistinctIds:
        if not (len(self.ids) and len(other.ids)):  # an empty piece can have any dtype
            return self if len(self.ids) else other
        if self.ids.dtype.kind == other.ids.dtype.kind != "O":
            return DistinctIds(np.union1d(self.ids, other.ids))
        return DistinctIds(_sorted({*values_of(self.ids), *values_of(other.ids)}))


def _sorts(values: Any) -> set[type]:
    return set(map(sort_of, set(map(type, values))))


def without_synonyms(table: Array) -> Array:
    """Return a table in which an id that came in several types has one, other than text."""
    if table.dtype.kind != "O" or len(_sorts(table)) < 2:
        return table
    first: dict[Any, type] = {}
    for value in sorted(table, key=lambda value: isinstance(value, str | bytes)):
        first.setdefault(_meaning(value), sort_of(type(value)))
    return _sorted([value for value in table if first[_meaning(value)] is sort_of(type(value))])


def _can_search(ids: Array, table: Array) -> bool:
    """Return whether a binary search is both right and the faster way."""
    if table.dtype.kind == "f":
        return ids.dtype == table.dtype
    if table.dtype.kind != "O":
        return ids.dtype.kind == table.dtype.kind
    if ids.dtype.kind != "O" or len(ids) > _FEW_IDS * len(table):
        return False
    return all(type(value) is str for value in (table[0], table[-1], *ids))


def _by_meaning(unknown: set[Any], known: list[Any]) -> dict[Any, int]:
    """Return the places of the `unknown` ids that one of another type stands for."""
    if len(_sorts(unknown) | _sorts(known)) < 2:
        return {}
    candidates = defaultdict(list)
    for place, value in enumerate(known):
        candidates[_meaning(value)].append(place)
    places = {}
    for value in unknown:
        alike = candidates.get(_meaning(value), ())
        found = [i for i in alike if sort_of(type(known[i])) is not sort_of(type(value))]
        if len(found) > 1:
            raise ValueError(
                f"The id {value!r} could stand for {known[found[0]]!r} or for {known[found[1]]!r}. "
                "Give the ids the type that they had in fit."
            )
        if found:
            places[value] = found[0]
    return places


def codes_of(ids: Array, table: Array) -> Array:
    """Return the place of each id in a table of `distinct_ids`, or -1."""
    if not len(ids):
        return np.zeros(0, np.intp)
    if len(table) and _can_search(ids, table):
        codes = np.minimum(np.searchsorted(table, ids), len(table) - 1)
        return np.where(table[codes] == ids, codes, -1)
    known, asked = values_of(table), values_of(ids)
    places = {value: place for place, value in enumerate(known)}
    if unknown := set(asked) - places.keys():
        places |= _by_meaning(unknown, known)
    return np.array([places.get(value, -1) for value in asked], np.intp)
