"""What a column holds, in sums that can be pooled over any partitions of the rows."""

from __future__ import annotations

import datetime
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.cells import Cells, as_number, check_finite, is_blank
from dfwlearn.models.table.dates import Calendar, Spread, seconds
from dfwlearn.models.table.times import STAMP, as_period, as_time
from dfwlearn.models.table.zones import DAY, Instants, zone_with

_LARGEST = 1e150  # a number that can still be squared
_SHORT_TEXT = 10  # characters, as of a date or a time alone, of which there can be only so many
_SPAN = 30 * DAY  # within which an offset is kept only where it is first and last seen


def _thinned(offsets: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Return enough pairs of a second and its offset to show when the clocks have changed."""
    spans: dict[tuple[float, float], tuple[float, float]] = {}
    for second, offset in offsets:
        first, last = spans.get(key := (second // _SPAN, offset), (second, second))
        spans[key] = min(first, second), max(last, second)
    return sorted({(second, offset) for (_, offset), ends in spans.items() for second in ends})


@dataclass(frozen=True)
class SeenTimes:
    """The times of a column; ``+`` pools two sets of rows."""

    own: Calendar = field(default_factory=Calendar)
    """On the clock that each cell has."""
    utc: Calendar = field(default_factory=Calendar)
    with_zone: int = 0
    """How many have a zone or an offset."""
    zones: frozenset[str] = frozenset()
    """Those of the dtypes."""
    offsets: list[tuple[float, float]] = field(default_factory=list)
    """Those of the other cells, as `zone_with` takes them."""

    @classmethod
    def of(cls, times: Instants, counts: Array | None, zone: str | None = None) -> SeenTimes:
        """Summarise times without gaps, whose dtype may have a `zone`."""
        utc, has_zone = Calendar.of(times.utc, counts), times.has_zone
        if not has_zone.any():
            return cls(utc, utc)
        own = Calendar.of(times.clock(), counts)
        if zone is not None or counts is None:
            return cls(own, utc, len(has_zone), frozenset([zone or "UTC"]))
        pairs = zip(seconds(times.utc)[has_zone], times.offsets[has_zone], strict=True)
        return cls(own, utc, int(counts[has_zone].sum()), offsets=_thinned(list(pairs)))

    def __add__(self, other: SeenTimes) -> SeenTimes:
        return SeenTimes(
            self.own + other.own,
            self.utc + other.utc,
            self.with_zone + other.with_zone,
            self.zones | other.zones,
            _thinned(self.offsets + other.offsets),
        )

    @property
    def count(self) -> int:
        """How many there are."""
        return self.own.spread.count

    @cached_property
    def clock(self) -> tuple[str | None, Calendar]:
        """The zone that all the cells are in, and their calendar there. Without one, it is UTC."""
        if not self.with_zone:
            return None, self.own
        names = [*self.zones, *([zone_with(self.offsets)] if self.offsets else [])]
        return (names[0], self.own) if len(names) == 1 and names[0] else ("UTC", self.utc)


@dataclass(frozen=True)
class Survey:
    """``+`` pools two sets of rows."""

    gaps: int = 0
    numbers: Spread = field(default_factory=Spread)
    times: SeenTimes = field(default_factory=SeenTimes)
    levels: Counter[Any] = field(default_factory=Counter)
    """The values that could be categories. Integers and dates are counted above too."""
    others: int = 0
    """The cells that are neither gaps, nor numbers, nor times."""
    periods: int = 0
    """The times that are text such as "2024-03", which could be codes as well."""
    is_declared: bool = False
    is_duration: bool = False
    written: tuple[str, str] = ("", "")
    """The text of one time that is text or a period of pandas, and that period's frequency."""

    def __add__(self, other: Survey) -> Survey:
        levels = self.levels.copy()
        levels.update(other.levels)
        return Survey(
            self.gaps + other.gaps,
            self.numbers + other.numbers,
            self.times + other.times,
            levels,
            self.others + other.others,
            self.periods + other.periods,
            self.is_declared or other.is_declared,
            self.is_duration or other.is_duration,
            max(self.written, other.written),
        )

    @property
    def filled(self) -> int:
        """The cells that are no gaps."""
        return self.numbers.count + self.times.count + self.others


def _of_numbers(numbers: Array, counts: Array | None, label: Any) -> Spread:
    check_finite(numbers, label)
    if np.abs(numbers).max(initial=0) > _LARGEST:
        raise ValueError(f"Column {label!r} of X has values too large to work with. Rescale it.")
    return Spread.of(numbers, counts)


def _written(time: Any) -> tuple[str, str]:
    if hasattr(time, "to_timestamp"):
        return str(time), time.freqstr
    return time if isinstance(time, str) else "", ""


def _of_objects(values: Array, counts: Array, label: Any) -> Survey:
    """Sort the distinct values by kind. Those that are seldom repeated are not kept as levels."""
    numbers, times, levels, periods = {}, {}, Counter[Any](), 0
    for place, value in enumerate(values):
        is_text = isinstance(value, str)
        if not is_text and (number := as_number(value)) is not None:
            numbers[place], is_level = number, isinstance(value, int)
        elif (time := as_time(value)) is not None:
            is_period = is_text and as_period(value) is not None
            periods += is_period * int(counts[place])
            times[place], is_level = time, is_period or (is_text and len(value) <= _SHORT_TEXT)
        else:
            is_level = True
        if is_level:
            levels[value] = int(counts[place])
    of_numbers, of_times = counts[list(numbers)], counts[list(times)]
    return Survey(
        numbers=_of_numbers(np.array(list(numbers.values())), of_numbers, label),
        times=SeenTimes.of(Instants.of_objects(list(times.values())), of_times),
        levels=levels,
        others=int(counts.sum() - of_numbers.sum() - of_times.sum()),
        periods=periods,
        is_duration=any(isinstance(values[place], datetime.timedelta) for place in numbers),
        written=max((_written(values[place]) for place in times), default=("", "")),
    )


def survey(cells: Cells, label: Any, is_listed: bool) -> Survey:
    """Summarise some rows of a column, which `is_listed` if the user calls it categorical."""
    if cells.codes is None:
        values = cells.values[~np.isnan(cells.values)]
        found = Survey(len(cells.values) - len(values), is_duration=cells.is_duration)
        if values.dtype != STAMP:
            return replace(found, numbers=_of_numbers(values, None, label))
        times = Instants.of_stamps(values, cells.zone)
        return replace(found, times=SeenTimes.of(times, None, cells.zone))
    counts = np.bincount(cells.codes + 1, minlength=len(cells.values) + 1)[1:]
    is_filled = ~np.array([is_blank(value) for value in cells.values], bool)
    values, counts = cells.values[is_filled], counts[is_filled]
    gaps = len(cells.codes) - int(counts.sum())
    if is_listed or cells.is_declared:
        levels = Counter(dict(zip(values, counts.tolist(), strict=True)))
        return Survey(gaps, levels=levels, others=int(counts.sum()), is_declared=True)
    return replace(_of_objects(values, counts, label), gaps=gaps)
