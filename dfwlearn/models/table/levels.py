"""Which level a cell stands for. Files and libraries change types, so it is matched by meaning."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from dfwlearn.inputs.ids import codes_of, distinct_ids, without_synonyms
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.cells import TRUE_OR_FALSE, as_truth, is_blank
from dfwlearn.models.table.times import as_time

UNKNOWN, GAP = -1, -2
_JUDGED = 100  # levels, so that a single row does not pay for reading them all
GAP_WORDS = "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "None", "null", "NULL"
"""What some readers of a file take for a gap, and others leave as text."""


def _is_spelled_truth(level: Any) -> bool:
    return isinstance(level, bool) or level in TRUE_OR_FALSE


def merged_truths(counts: Counter[Any]) -> Counter[Any]:
    """Return the counts with one True and one False, if they have nothing else, in many forms."""
    if not all(map(_is_spelled_truth, counts)) or len(set(map(as_truth, counts))) == len(counts):
        return counts
    return sum((Counter({as_truth(level): n}) for level, n in counts.items()), Counter[Any]())


def table_of(counts: Counter[Any]) -> tuple[Array, Array]:
    """Return the sorted levels, each in one of its types, and how often they occur."""
    counts = merged_truths(counts)
    listed = np.fromiter(counts, object, len(counts))
    table = without_synonyms(distinct_ids(listed))
    return table, np.bincount(codes_of(listed, table), list(counts.values()), len(table))


def _in_single_precision(cell: Any) -> Any:
    is_fraction = isinstance(cell, float) and abs(cell) < np.finfo(np.float32).max
    return np.float32(cell) if is_fraction else None


def _meanings(levels: Array) -> list[Callable[[Any], Any]]:
    """Return what tells these levels apart in other forms, judging from the first few."""
    meanings: list[Callable[[Any], Any]] = []
    if any(isinstance(level, float) for level in levels[:_JUDGED]):
        meanings.append(_in_single_precision)
    if any(map(as_time, levels[:_JUDGED])):
        meanings.append(as_time)
    if all(as_truth(level) is not None for level in levels):
        meanings.append(as_truth)
    if not all(isinstance(level, str | int | float) for level in levels[:_JUDGED]):
        meanings.append(str)  # as a file spells an interval, for instance
    return meanings


def places_of(cells: Array, levels: Array, label: Any) -> Array:
    """Return the place of each distinct cell among the levels, or else `GAP` or `UNKNOWN`."""
    try:
        places = codes_of(cells, levels)
    except ValueError as error:
        raise ValueError(f"Column {label!r} of X: {error}") from None
    for place in np.flatnonzero(places == UNKNOWN):
        if is_blank(cell := cells[place]) or (isinstance(cell, str) and cell in GAP_WORDS):
            places[place] = GAP
    for meaning in _meanings(levels) if UNKNOWN in places else ():
        known = [meaning(level) for level in levels]
        counts = Counter(known)
        unique = {key: i for i, key in enumerate(known) if key is not None and counts[key] == 1}
        for place in np.flatnonzero(places == UNKNOWN):
            places[place] = unique.get(meaning(cells[place]), UNKNOWN)
    return places
