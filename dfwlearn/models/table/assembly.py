"""Puts the features of a table's columns together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
import scipy.sparse as sp

from dfwlearn.inputs.frames import column_names, columns_of
from dfwlearn.inputs.warn import warn
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.table.cells import read_cells
from dfwlearn.models.table.codings import Coding, Levels


def check_has(found: Sequence[Any], wanted: Sequence[Any]) -> None:
    """Refuse a frame in which a wanted column is absent, or stands twice."""
    counts = Counter(found)
    if absent := [label for label in wanted if not counts[label]]:
        raise ValueError(f"X lacks columns that it had in fit: {absent}.")
    if twice := [label for label in wanted if counts[label] > 1]:
        raise ValueError(f"X has several columns called {twice[0]!r}. Give each its own name.")


def by_label(table: Any, labels: Sequence[Any]) -> dict[Any, Any]:
    """Return the columns of a frame by their labels, and those of an array by these."""
    if (names := column_names(table)) is None:
        return dict(zip(labels, table.T, strict=True))
    check_has(names, labels)
    return dict(columns_of(table))


@dataclass(frozen=True)
class Assembly:
    """A fitted encoder, as it travels to the workers."""

    labels: list[Any]
    codings: dict[Any, Coding]
    passed: list[Any]
    may_warn: list[bool] = field(default_factory=list)
    """Holds True until it has warned of a table unlike the fit's, in any of its partitions."""

    def names(self, spelled: dict[Any, str]) -> list[str]:
        """Return the distinct names of the features, given those of the columns."""
        names = [spelled[label] for label in self.passed]
        for label, coding in self.codings.items():
            names += [spelled[label] + suffix for suffix in coding.suffixes()]
        distinct: dict[str, None] = {}
        for name in names:
            while name in distinct:
                name += "_"
            distinct[name] = None
        return list(distinct)

    @cached_property
    def edges(self) -> list[int]:
        """The number of each coding's first feature, and then that of all the features."""
        return np.cumsum([0, *(each.width for each in self.codings.values())]).tolist()

    def _entries(self, table: Any) -> Iterator[tuple[Any, Any]]:
        """Yield features and values as `Entries` has them, with 0 as the value of no feature."""
        columns, doubts = by_label(table, self.labels), {}
        for (label, coding), first in zip(self.codings.items(), self.edges, strict=False):
            cells = read_cells(columns[label], label, isinstance(coding, Levels))
            entries, doubts[label] = coding.entries(cells, label)
            for places, values in entries:
                yield first + np.maximum(places, 0), values * (places >= 0)
        self._warn([(label, doubt) for label, doubt in doubts.items() if doubt])

    def _warn(self, doubts: list[tuple[Any, str]]) -> None:
        if not (doubts and self.may_warn):
            return
        self.may_warn.clear()
        (label, doubt), *others = doubts
        also = f" These columns are unlike the fit's too: {[other for other, _ in others]}."
        warn(f"Column {label!r} of X {doubt}{also * bool(others)}")

    def dense(self, table: Any) -> Array:
        """Return the features as an array."""
        rows, features = np.arange(len(table)), np.zeros((len(table), self.edges[-1]))
        for places, values in self._entries(table):
            if np.ndim(places):
                is_set = values != 0
                features[rows[is_set], places[is_set]] = values[is_set]
            else:
                features[:, places] = values
        return features

    def sparse(self, table: Any) -> Matrix:
        """Return the features as a CSR matrix."""
        entries, n = list(self._entries(table)), len(table)
        places, values = np.empty((len(entries), n), np.int32), np.empty((len(entries), n))
        for number, pair in enumerate(entries):
            places[number], values[number] = pair
        starts = len(entries) * np.arange(n + 1)
        features = sp.csr_matrix((values.T.ravel(), places.T.ravel(), starts), (n, self.edges[-1]))
        features.eliminate_zeros()
        return features

    def frame(self, names: list[str], table: Any) -> Any:
        """Return a frame of the table's own kind: the passed columns, and then the features."""
        features, own = self.dense(table), names[len(self.passed) :]
        columns = by_label(table, self.labels)
        if hasattr(table, "iloc"):
            frame = type(table)(features, table.index, own)
            for place, label in enumerate(self.passed):
                frame.insert(place, names[place], columns[label].array)
            return frame
        kept = [nw.from_native(columns[label], series_only=True) for label in self.passed]
        content = dict(zip(names, [*kept, *features.T], strict=True))
        return nw.from_dict(content, backend=nw.get_native_namespace(kept[0])).to_native()
