"""The parts of the calendar, and which of them a column of times can tell anything about."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.moments import Moments, column_moments
from dfwlearn.models.table.extremes import Extremes

PARTS = {"month": 12, "weekday": 7, "hour": 24}
_EPOCH_WEEKDAY = 3  # 1 January 1970 was a Thursday, and Monday is 0
_HOUR = 3_600_000_000  # microseconds
# Days between dates that are a month or a year apart, even if they avoid weekends and holidays.
_MONTHLY, _YEARLY = 25, 330


def parts_of(stamps: Array) -> list[Array]:
    """Return each of the `PARTS`, counted from 0. At a gap it means nothing."""
    hours = stamps.view(np.int64) // _HOUR
    months = stamps.astype("datetime64[M]").view(np.int64)
    return [months % 12, (hours // 24 + _EPOCH_WEEKDAY) % 7, hours % 24]


def seconds(stamps: Array) -> Array:
    """Return the seconds since 1970, and NaN at a gap."""
    return (stamps - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def time_text(since_epoch: float) -> str:
    """Return how a message shows a time that is given in `seconds`."""
    text = str(np.datetime64(round(since_epoch), "s"))
    return text.removesuffix("T00:00:00").replace("T", " ")


@dataclass(frozen=True)
class Spread:
    """Of some numbers; ``+`` pools two sets of rows."""

    moments: Moments = field(default_factory=lambda: column_moments(np.zeros((0, 1)), None))
    extremes: Extremes = field(default_factory=Extremes)

    @classmethod
    def of(cls, values: Array, counts: Array | None) -> Spread:
        """Return that of finite values, each of which may occur several times."""
        weights = None if counts is None else counts.astype(np.float64)
        return cls(column_moments(values[:, None], weights), Extremes.of(values))

    def __add__(self, other: Spread) -> Spread:
        return Spread(self.moments + other.moments, self.extremes + other.extremes)

    @property
    def count(self) -> int:
        """How many there are."""
        return round(self.moments.weight)


@dataclass(frozen=True)
class Calendar:
    """What some times show on one clock; ``+`` pools two sets of rows."""

    spread: Spread = field(default_factory=Spread)
    """That of their `seconds`."""
    occurs: tuple[Array, ...] = tuple(np.zeros(size, bool) for size in PARTS.values())
    """For each part, which of its values there are."""
    days: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(cls, stamps: Array, counts: Array | None) -> Calendar:
        """Return that of times without gaps."""
        each = zip(parts_of(stamps), PARTS.values(), strict=True)
        occurs = tuple(np.bincount(part, minlength=size) > 0 for part, size in each)
        days = np.unique(stamps.view(np.int64) // (24 * _HOUR))
        return cls(Spread.of(seconds(stamps), counts), occurs, days)

    def __add__(self, other: Calendar) -> Calendar:
        occurs = tuple(a | b for a, b in zip(self.occurs, other.occurs, strict=True))
        return Calendar(self.spread + other.spread, occurs, np.union1d(self.days, other.days))

    def telling_values(self, in_utc: Calendar) -> tuple[Array, ...]:
        """Return the values of each part that occur, or none if that part tells nothing.

        That is so if it never varies, or only by accident: the weekday of monthly dates, the month
        of yearly ones, and an hour that just follows the changes of the clocks.
        """
        steps = np.diff(self.days)
        step = np.quantile(steps, 0.25) if steps.size else 0  # a few odd dates do not decide it
        may_tell = step < _YEARLY, step < _MONTHLY, in_utc.occurs[-1].sum() > 1
        each = zip(self.occurs, may_tell, strict=True)
        return tuple(np.flatnonzero(occurs & (may and occurs.sum() > 1)) for occurs, may in each)
