"""How each kind of column becomes features. A coding is a tuple of plain values, which is saved."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfwlearn.inputs.cells import not_numbers
from dfwlearn.inputs.ids import codes_of, distinct_ids, without_synonyms
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.moments import Moments
from dfwlearn.models.table.cells import STAMP, Cells, as_number, as_time, check_finite
from dfwlearn.models.table.survey import CALENDAR, Survey, calendar, seconds

Entries: TypeAlias = list[tuple[Any, Any]]
"""Pairs of a feature's number and its value, each for all rows or for each; -1 is no feature."""

_NAMES = {
    "month": range(1, 13),
    "weekday": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
    "hour": range(24),
}


def _each_row(cells: Cells, convert: Callable[[Any], Any], dtype: Any) -> Array | None:
    """Return a column in this dtype, or None if it holds anything else."""
    if cells.codes is None:
        is_empty = cells.values.dtype != dtype and np.isnan(cells.values).all()
        values = np.full(len(cells.values), None).astype(dtype) if is_empty else cells.values
        return values if values.dtype == dtype else None
    converted = [convert(value) for value in cells.values]
    if any(value is None for value in converted):
        return None
    return np.array([*converted, None], dtype)[cells.codes]


class Numbers(NamedTuple):
    """A standardised number, with its mean in the gaps, and a flag if the fit had any."""

    mean: float
    scale: float
    has_flag: bool
    is_duration: bool = False

    @classmethod
    def of(cls, moments: Moments, found: Survey) -> Numbers:
        """Learn the coding of values with these moments."""
        return cls(
            float(moments.mean[0]), float(moments.scale[0]), found.gaps > 0, found.is_duration
        )

    def suffixes(self) -> list[str]:
        """Return what each feature adds to the column's name."""
        return ["", "_missing"][: 1 + self.has_flag]

    def of_values(self, values: Array) -> Entries:
        """Return the entries of numbers."""
        is_gap = np.isnan(values)
        scaled = np.where(is_gap, 0.0, (values - self.mean) / self.scale)
        return [(0, scaled), (1, is_gap)][: 1 + self.has_flag]

    def entries(self, cells: Cells, label: Any) -> Entries:
        """Return the features of some rows."""
        values = _each_row(cells, as_number, np.float64)
        if values is None and cells.codes is not None:
            rows = [cells.values[code] if code >= 0 else None for code in cells.codes]
            raise not_numbers(f"Column {label!r} of X held numbers in fit, but now", rows)
        if values is None:
            raise ValueError(f"Column {label!r} of X held numbers in fit, but now holds dates.")
        check_finite(values, label)
        return self.of_values(values)


class Times(NamedTuple):
    """One-hot parts of the calendar, and then the time itself as a number."""

    seen: tuple[Array, ...]
    """The values of each part that occurred; none if only one did."""
    trend: tuple[Any, ...]
    zone: str | None

    @classmethod
    def of(cls, found: Survey) -> Times:
        """Learn the coding of a column."""
        seen = [np.flatnonzero(counts) for counts in found.parts]
        varied = tuple(values if len(values) > 1 else values[:0] for values in seen)
        return cls(varied, tuple(Numbers.of(found.times, found)), found.zone)

    def suffixes(self) -> list[str]:
        """Return what each feature adds to the column's name."""
        each = zip(CALENDAR, self.seen, strict=True)
        parts = [f"_{part}_{_NAMES[part][value]}" for part, values in each for value in values]
        return [*parts, "_trend", *Numbers(*self.trend).suffixes()[1:]]

    def entries(self, cells: Cells, label: Any) -> Entries:
        """Return the features of some rows."""
        if (stamps := _each_row(cells, as_time, STAMP)) is None:
            values = cells.values[~np.isnan(cells.values)] if cells.codes is None else cells.values
            cell = next(value for value in values.tolist() if as_time(value) is None)
            raise ValueError(f"Column {label!r} of X held dates in fit, but now holds {cell!r}.")
        entries, first = [], 0
        for values, seen, size in zip(calendar(stamps), self.seen, CALENDAR.values(), strict=True):
            places = np.full(size, -1)
            places[seen] = first + np.arange(len(seen))
            entries += [(np.where(np.isnan(stamps), -1, places[values]), 1.0)] * bool(len(seen))
            first += len(seen)
        trend = Numbers(*self.trend).of_values(seconds(stamps))
        return entries + [(first + place, values) for place, values in trend]


class Levels(NamedTuple):
    """One-hot levels, then the gaps, then the pool of rare ones, as in OneHotEncoder."""

    levels: Array
    has_gaps: bool
    has_pool: bool

    @classmethod
    def of(cls, found: Survey, least: float, most: int | None) -> Levels:
        """Learn a coding of at `most` so many features, whose levels occur at `least` so often."""
        listed = np.fromiter(found.levels, object, len(found.levels))
        table = without_synonyms(distinct_ids(listed))
        counts = np.bincount(codes_of(listed, table), list(found.levels.values()), len(table))
        counts = np.append(counts, found.gaps)
        is_kept = (counts >= least) & (counts > 0)
        if most is not None and is_kept.sum() >= most:
            is_kept[np.argsort(counts, kind="stable")[: len(counts) - most + 1]] = False
        has_pool = counts[is_kept].sum() < found.filled + found.gaps
        return cls(table[is_kept[:-1]], bool(is_kept[-1]), bool(has_pool))

    def suffixes(self) -> list[str]:
        """Return what each feature adds to the column's name."""
        names = [*self.levels, *["nan"] * self.has_gaps, *["infrequent_sklearn"] * self.has_pool]
        return [f"_{name}" for name in names]

    def entries(self, cells: Cells, label: Any) -> Entries:
        """Return the features of some rows."""
        pool = len(self.levels) + self.has_gaps if self.has_pool else -1
        places = codes_of(cells.values, self.levels)
        places[places < 0] = pool
        return [(np.append(places, len(self.levels) if self.has_gaps else pool)[cells.codes], 1.0)]


Coding: TypeAlias = Numbers | Times | Levels
CODINGS: dict[str, Callable[..., Coding]] = {"numbers": Numbers, "times": Times, "levels": Levels}
