"""How each kind of column becomes features. A coding is a tuple of plain values, which is saved.

A field that came after format 3 has a default, under which a saved encoder works as it did.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfwlearn.inputs.cells import not_numbers
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table import drift
from dfwlearn.models.table.cells import Cells, as_number, as_truth, check_finite, is_blank
from dfwlearn.models.table.dates import PARTS, Spread, parts_of, seconds, time_text
from dfwlearn.models.table.levels import GAP, UNKNOWN, places_of, table_of
from dfwlearn.models.table.survey import Survey
from dfwlearn.models.table.times import NO_TIME, STAMP, as_time
from dfwlearn.models.table.zones import Instants

Entries: TypeAlias = list[tuple[Any, Any]]
"""Pairs of a feature's number and its value, each for all rows or for each; -1 is no feature."""

Coded: TypeAlias = tuple[Entries, str | None]
"""The features of some rows, and how they are unlike the fit's if they are."""

_NAMES = {
    "month": range(1, 13),
    "weekday": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
    "hour": range(24),
}
_ROUNDING = 1e-9  # of a variance


def number_text(value: float) -> str:
    """Return how a message shows a number."""
    return f"{value:.10g}"


class Numbers(NamedTuple):
    """A standardised number, with its mean in the gaps, and a flag if the fit had any."""

    mean: float
    scale: float
    has_flag: bool
    is_duration: bool = False
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, spread: Spread, found: Survey) -> Numbers:
        """Learn the coding of values with this spread."""
        mean, scale = float(spread.moments.mean[0]), float(spread.moments.scale[0])
        low, high = spread.extremes.values[[0, -1]].tolist()
        high = high if spread.moments.variance[0] else low
        return cls(mean, scale, found.gaps > 0, found.is_duration, low, high)

    def suffixes(self) -> list[str]:
        """Return what each feature adds to the column's name."""
        return ["", "_missing"][: 1 + self.has_flag]

    @property
    def width(self) -> int:
        """The number of features."""
        return 1 + self.has_flag

    def of_values(self, values: Array) -> Entries:
        """Return the entries of numbers."""
        is_gap = np.isnan(values)
        scaled = np.where(is_gap, 0.0, (values - self.mean) / self.scale)
        return [(0, scaled), (1, is_gap)][: 1 + self.has_flag]

    @property
    def is_boolean(self) -> bool:
        """Whether the fit had only 0 and 1."""
        is_constant = self.mean in (0, 1) and self.scale == 1
        return is_constant or abs(self.mean * (1 - self.mean) - self.scale**2) < _ROUNDING

    def _number(self, cell: Any) -> float | None:
        if (number := as_number(cell)) is not None or is_blank(cell):
            return math.nan if number is None else number
        if self.is_boolean and (truth := as_truth(cell)) is not None:
            return float(truth)
        try:
            return float(cell) if isinstance(cell, str) and not self.is_duration else None
        except ValueError:
            return None

    def _values(self, cells: Cells, label: Any) -> Array:
        start = (
            f"Column {label!r} of X held {'durations' if self.is_duration else 'numbers'} in fit"
        )
        if cells.codes is None:
            if cells.values.dtype != STAMP:
                return cells.values
            if not np.isnat(cells.values).all():
                raise ValueError(f"{start}, but now holds dates.")
            return np.full(len(cells.values), np.nan)
        numbers = [self._number(cell) for cell in cells.values]
        if None in numbers:
            cell = cells.values[numbers.index(None)]
            if self.is_duration or not isinstance(cell, str):
                cure = " Convert it with pandas.to_timedelta." * self.is_duration
                raise ValueError(f"{start}, but now holds {cell!r}.{cure}")
            shown = [*(None if is_blank(cell) else cell for cell in cells.values), None]
            rows = [shown[code] for code in cells.codes]
            raise not_numbers(f"{start}, but now", rows, may_encode=False)
        return np.array([*numbers, np.nan], float)[cells.codes]

    def entries(self, cells: Cells, label: Any) -> Coded:
        """Return the features of some rows."""
        check_finite(values := self._values(cells, label), label)
        least = drift.FAR_NUMBER * self.scale
        doubt = drift.far_outside(values, self.low, self.high, least, number_text)
        return self.of_values(values), doubt


def _as_time_like(frequency: str, cell: Any) -> Any:
    """Read a cell as `as_time` does. If the fit had fiscal quarters, "2024Q1" is one of those."""
    time = as_time(cell)
    if not (time and frequency.startswith("Q") and isinstance(cell, str) and "Q" in cell.upper()):
        return time
    import pandas as pd

    return as_time(pd.Period(year=time.year, quarter=(time.month + 2) // 3, freq=frequency))


def _instants(cells: Cells, label: Any, frequency: str) -> Instants:
    if cells.values.dtype == STAMP:
        return Instants.of_stamps(cells.values, cells.zone)
    if cells.codes is None:
        others = cells.values[~np.isnan(cells.values)].tolist()
        found = Instants.of_stamps(np.full(len(cells.values), NO_TIME), None)
    else:
        times = [_as_time_like(frequency, cell) for cell in cells.values]
        each = zip(cells.values, times, strict=True)
        others = [cell for cell, time in each if not (time or is_blank(cell) or cell == "NaT")]
        found = Instants.of_objects([*times, None]).take(cells.codes)
    if others:
        raise ValueError(
            f"Column {label!r} of X held dates in fit, but now holds {others[0]!r}. Give it dates, "
            "or their ISO text such as '2024-03-31'."
        )
    return found


class Times(NamedTuple):
    """One-hot parts of the calendar, and then the time itself as a number."""

    seen: tuple[Array, ...]
    """The values of each part that occurred; none if the part tells nothing."""
    trend: tuple[Any, ...]
    zone: str | None
    """Whose clock is read; without one, each cell's own is."""
    lacked_zones: bool = False
    """Whether it is known that no cell of the fit had one."""
    written: tuple[str, str] = ("", "")
    """As in `Survey`."""

    @classmethod
    def of(cls, found: Survey) -> Times:
        """Learn the coding of a column."""
        zone, calendar = found.times.clock
        seen, trend = calendar.telling_values(found.times.utc), Numbers.of(calendar.spread, found)
        return cls(seen, tuple(trend), zone, zone is None, found.written)

    def suffixes(self) -> list[str]:
        """Return what each feature adds to the column's name."""
        each = zip(PARTS, self.seen, strict=True)
        parts = [f"_{part}_{_NAMES[part][value]}" for part, values in each for value in values]
        return [*parts, "_trend", *Numbers(*self.trend).suffixes()[1:]]

    @property
    def width(self) -> int:
        """The number of features."""
        return sum(map(len, self.seen)) + Numbers(*self.trend).width

    def _other_zone(self, cells: Cells, times: Instants) -> str | None:
        if self.zone in (None, "UTC"):
            is_odd = times.has_zone & self.lacked_zones
        else:
            is_odd = ~times.has_zone & ~np.isnat(times.utc)
        if not is_odd.any():
            return None
        row = int(is_odd.argmax())
        if cells.codes is not None:
            return drift.other_zone(str(cells.values[cells.codes[row]]), self.zone)
        clock = time_text(seconds(times.take([row]).clock())[0])
        return drift.other_zone(f"{clock} {cells.zone or ''}".strip(), self.zone)

    def entries(self, cells: Cells, label: Any) -> Coded:
        """Return the features of some rows."""
        times, trend = _instants(cells, label, self.written[1]), Numbers(*self.trend)
        stamps = times.clock(None if self.zone == cells.zone else self.zone)
        entries, first = [], 0
        for values, seen, size in zip(parts_of(stamps), self.seen, PARTS.values(), strict=True):
            places = np.full(size, -1)
            places[seen] = first + np.arange(len(seen))
            entries += [(np.where(np.isnat(stamps), -1, places[values]), 1.0)] * bool(len(seen))
            first += len(seen)
        since, least = seconds(stamps), drift.FAR_TIME * trend.scale
        entries += [(first + place, values) for place, values in trend.of_values(since)]
        far = drift.far_outside(since, trend.low, trend.high, least, time_text)
        return entries, far or self._other_zone(cells, times)


class Levels(NamedTuple):
    """One-hot levels, then the gaps, then the pool of rare ones, as in OneHotEncoder."""

    levels: Array
    has_gaps: bool
    has_pool: bool
    pooled: float = 1.0
    """The share of the fit's filled cells that went into the pool, if there is one."""

    @classmethod
    def of(cls, found: Survey, least: float, most: int | None) -> Levels:
        """Learn a coding of at `most` so many features, whose levels occur at `least` so often."""
        table, counts = table_of(found.levels)
        counts = np.append(counts, found.gaps)
        is_kept = (counts >= least) & (counts > 0)
        if most is not None and is_kept.sum() >= most:
            is_kept[np.argsort(counts, kind="stable")[: len(counts) - most + 1]] = False
        has_pool = counts[is_kept].sum() < found.filled + found.gaps
        pooled = 1 - counts[:-1][is_kept[:-1]].sum() / found.filled
        return cls(table[is_kept[:-1]], bool(is_kept[-1]), bool(has_pool), float(pooled))

    def suffixes(self) -> list[str]:
        """Return what each feature adds to the column's name."""
        names = [*self.levels, *["nan"] * self.has_gaps, *["infrequent_sklearn"] * self.has_pool]
        return [f"_{name}" for name in names]

    @property
    def width(self) -> int:
        """The number of features."""
        return len(self.levels) + self.has_gaps + self.has_pool

    def features_of(self, places: Array) -> Array:
        """Return the feature that is set for each result of `places_of`, or -1."""
        pool = len(self.levels) + self.has_gaps if self.has_pool else -1
        gap = len(self.levels) if self.has_gaps else pool
        return np.select([places == GAP, places == UNKNOWN], [gap, pool], places)

    def entries(self, cells: Cells, label: Any) -> Coded:
        """Return the features of some rows."""
        assert cells.codes is not None
        places, doubt = places_of(cells.values, self.levels, label), None
        if (is_unknown := places == UNKNOWN).any():
            counts = np.bincount(cells.codes + 1, minlength=len(places) + 1)[1:]
            unknown = cells.values[is_unknown], counts[is_unknown]
            filled = int(counts[places != GAP].sum())
            doubt = drift.unmatched(*unknown, filled, self.levels, self.pooled * self.has_pool)
        return [(self.features_of(np.append(places, GAP))[cells.codes], 1.0)], doubt


Coding: TypeAlias = Numbers | Times | Levels
CODINGS: dict[str, Callable[..., Coding]] = {"numbers": Numbers, "times": Times, "levels": Levels}
