"""What a column holds, in sums that can be pooled over any partitions of the rows."""

from __future__ import annotations

import datetime
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.moments import Moments, column_moments
from dfwlearn.models.table.cells import STAMP, Cells, as_number, as_time, check_finite

CALENDAR = {"month": 12, "weekday": 7, "hour": 24}
_EPOCH_WEEKDAY = 3  # 1 January 1970 was a Thursday, and Monday is 0
_LARGEST = 1e150  # a number that can still be squared
_SHORT_TEXT = 10  # characters, as of a date or a time alone, of which there can be only so many


def calendar(stamps: Array) -> list[Array]:
    """Return each part of `CALENDAR`, counted from 0. At a gap it means nothing."""
    hours = stamps.view(np.int64) // 3_600_000_000
    months = stamps.astype("datetime64[M]").view(np.int64)
    return [months % 12, (hours // 24 + _EPOCH_WEEKDAY) % 7, hours % 24]


def seconds(stamps: Array) -> Array:
    """Return the seconds since 1970, and NaN at a gap."""
    return (stamps - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def _moments(values: Array, counts: Array | None) -> Moments:
    return column_moments(values[:, None], None if counts is None else counts.astype(np.float64))


def _no_moments() -> Moments:
    return _moments(np.zeros(0), None)


@dataclass(frozen=True)
class Survey:
    """``+`` pools two sets of rows."""

    gaps: int = 0
    numbers: Moments = field(default_factory=_no_moments)
    times: Moments = field(default_factory=_no_moments)
    """Those of `seconds`."""
    parts: tuple[Any, ...] = (0,) * len(CALENDAR)
    """For each part of the calendar, how often each of its values occurs."""
    levels: Counter[Any] = field(default_factory=Counter)
    """The values that could be categories. Integers and dates are among the moments too."""
    others: int = 0
    """The cells that are neither gaps, nor numbers, nor times."""
    is_declared: bool = False
    is_duration: bool = False
    zone: str | None = None

    def __add__(self, other: Survey) -> Survey:
        levels = self.levels.copy()
        levels.update(other.levels)
        return Survey(
            self.gaps + other.gaps,
            self.numbers + other.numbers,
            self.times + other.times,
            tuple(a + b for a, b in zip(self.parts, other.parts, strict=True)),
            levels,
            self.others + other.others,
            self.is_declared or other.is_declared,
            self.is_duration or other.is_duration,
            self.zone or other.zone,
        )

    @property
    def filled(self) -> int:
        """The cells that are no gaps."""
        return round(self.numbers.weight + self.times.weight) + self.others


def _of_numbers(numbers: Array, counts: Array | None, label: Any) -> Survey:
    check_finite(numbers, label)
    if np.abs(numbers).max(initial=0) > _LARGEST:
        raise ValueError(f"Column {label!r} of X has values too large to work with. Rescale it.")
    return Survey(numbers=_moments(numbers, counts))


def _of_times(stamps: Array, counts: Array | None) -> Survey:
    each = zip(calendar(stamps), CALENDAR.values(), strict=True)
    parts = tuple(np.bincount(part, counts, size) for part, size in each)
    return Survey(times=_moments(seconds(stamps), counts), parts=parts)


def _of_objects(values: Array, counts: Array, label: Any) -> Survey:
    """Sort the distinct values by kind. Those that are seldom repeated are not kept as levels."""
    numbers, times, levels = {}, {}, Counter[Any]()
    for place, value in enumerate(values):
        is_text = isinstance(value, str)
        if not is_text and (number := as_number(value)) is not None:
            numbers[place], is_level = number, isinstance(value, int)
        elif (time := as_time(value)) is not None:
            times[place], is_level = time, is_text and len(value) <= _SHORT_TEXT
        else:
            is_level = True
        if is_level:
            levels[value] = int(counts[place])
    of_numbers, of_times = counts[list(numbers)], counts[list(times)]
    rest = Survey(
        levels=levels,
        others=int(counts.sum() - of_numbers.sum() - of_times.sum()),
        is_duration=any(isinstance(values[place], datetime.timedelta) for place in numbers),
    )
    rest += _of_numbers(np.array(list(numbers.values())), of_numbers, label)
    return rest + _of_times(np.array(list(times.values()), STAMP), of_times)


def survey(cells: Cells, label: Any, is_listed: bool) -> Survey:
    """Summarise some rows of a column, which `is_listed` if the user calls it categorical."""
    if cells.codes is None:
        is_gap = np.isnan(cells.values)
        values = cells.values[~is_gap]
        found = (
            _of_times(values, None) if values.dtype == STAMP else _of_numbers(values, None, label)
        )
        return replace(
            found, gaps=int(is_gap.sum()), is_duration=cells.is_duration, zone=cells.zone
        )
    gaps, counts = np.split(np.bincount(cells.codes + 1, minlength=len(cells.values) + 1), [1])
    if is_listed or cells.is_declared:
        levels = Counter(dict(zip(cells.values, counts.tolist(), strict=True)))
        return Survey(int(gaps[0]), levels=levels, others=int(counts.sum()), is_declared=True)
    return replace(_of_objects(cells.values, counts, label), gaps=int(gaps[0]))
