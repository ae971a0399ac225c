"""Time zones, by names that can be saved. Every kind of table is converted here, and so alike."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.times import STAMP

DAY = 86_400  # seconds
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_KNOWN_SECONDS = -719_160 * DAY, 2_932_894 * DAY  # the years 1 to 9999, less a margin for offsets
# How pandas, Arrow, polars, pytz and dateutil spell their zones.
_UTC = re.compile(r"UTC|Z|tzutc\(\)")
_HOURS = re.compile(r"(?:UTC)?([-+])(\d\d):?(\d\d)")
_MINUTES, _SECONDS = re.compile(r"pytz\.FixedOffset\((.+)\)"), re.compile(r"tzoffset\(.*, (.+)\)")
_FILE = re.compile(r"(?:tzfile\('(?:.*zoneinfo/)?|dateutil/(?:.*zoneinfo/)?)(.+?)(?:'\))?")
_FUTURE = 30 * DAY * np.arange(1, 25)  # two years, over which zones that agree so far are compared


def fixed_zone(seconds: float) -> str:
    """Return the name of an offset, such as "UTC+02:00"."""
    return str(datetime.timezone(datetime.timedelta(seconds=seconds)))


def zone_named(name: str) -> datetime.tzinfo | None:
    """Return the zone that any library calls so, or None if the name does not tell."""
    if _UTC.fullmatch(name):
        return datetime.UTC
    if found := _HOURS.fullmatch(name):
        offset = datetime.timedelta(hours=int(found[2]), minutes=int(found[3]))
        return datetime.timezone(-offset if found[1] == "-" else offset)
    for pattern, unit in (_MINUTES, 60), (_SECONDS, 1):
        if found := pattern.fullmatch(name):
            return datetime.timezone(datetime.timedelta(seconds=unit * float(found[1])))
    try:
        return zoneinfo.ZoneInfo(found[1] if (found := _FILE.fullmatch(name)) else name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None


def name_of(zone: Any) -> str | None:
    """Return the usual name of a dtype's zone, or None if it has none."""
    found = zone_named(str(zone))
    return None if found is None else str(found)


def _offset(zone: datetime.tzinfo | None, second: float) -> float:
    instant = _EPOCH + datetime.timedelta(seconds=float(np.clip(second, *_KNOWN_SECONDS)))
    return (instant.astimezone(zone).utcoffset() or datetime.timedelta()).total_seconds()


def _offsets(name: str, seconds: Array) -> Array:
    """Return a zone's offset at each instant, which is looked up once for most days."""
    zone = zone_named(name)  # None is the machine's own, which a saved "tzlocal()" means
    days, places = np.unique(seconds // DAY, return_inverse=True)
    ends = np.array([[_offset(zone, DAY * (day + end)) for end in (0, 1)] for day in days])
    offsets, changes = ends.reshape(-1, 2)[places, 0], np.diff(ends.reshape(-1, 2))[places, 0] != 0
    near, places = np.unique(seconds[changes], return_inverse=True)
    offsets[changes] = np.array([_offset(zone, second) for second in near])[places]
    return offsets


def _shifted(stamps: Array, seconds: Array) -> Array:
    return stamps + (1e6 * np.nan_to_num(seconds)).astype(np.int64).astype("timedelta64[us]")


class Instants(NamedTuple):
    """Times that may have a zone."""

    utc: Array
    """A time without a zone stands here as it is."""
    offsets: Array
    """The seconds by which each one's own clock is ahead, or NaN if it has no zone."""

    @classmethod
    def of_stamps(cls, stamps: Array, zone: str | None) -> Instants:
        """Return those of a column with one `zone`, whose stamps are in UTC; or with none."""
        offsets, is_known = np.full(len(stamps), np.nan), ~np.isnat(stamps)
        if zone is not None:
            offsets[is_known] = _offsets(zone, stamps[is_known].view(np.int64) // 10**6)
        return cls(stamps, offsets)

    @classmethod
    def of_objects(cls, times: Sequence[datetime.datetime | None]) -> Instants:
        """Return those of Python's own times, in which None is a gap."""
        clocks = np.array([time and time.replace(tzinfo=None) for time in times], STAMP)
        ahead = (None if time is None else time.utcoffset() for time in times)
        offsets: Array = np.array([np.nan if own is None else own.total_seconds() for own in ahead])
        return cls(_shifted(clocks, -offsets), offsets)

    def take(self, rows: Any) -> Instants:
        """Return some of them."""
        return Instants(self.utc[rows], self.offsets[rows])

    @property
    def has_zone(self) -> Array:
        """Which of them have one."""
        return ~np.isnan(self.offsets)

    def clock(self, zone: str | None = None) -> Array:
        """Return what the clock of a zone shows, or else each one's own."""
        if not (has_zone := self.has_zone).any():
            return self.utc
        if zone is None:
            return _shifted(self.utc, self.offsets)
        ahead = Instants.of_stamps(self.utc, zone).offsets
        return _shifted(self.utc, np.where(has_zone, ahead, 0))


def zone_with(offsets: Sequence[tuple[float, float]]) -> str | None:
    """Return a zone that has these offsets at these seconds since 1970, if there is one.

    Text across a change of the clocks names no zone, and several fit it. Of those, the one is taken
    whose future agrees with the most.
    """
    if len({offset for _, offset in offsets}) == 1:
        return fixed_zone(offsets[0][1])
    future, alike = max(offsets)[0] + _FUTURE, defaultdict(list)
    for name in sorted(zoneinfo.available_timezones()):
        zone = zone_named(name) if "/" in name else None  # the others are aliases
        if zone and all(_offset(zone, second) == offset for second, offset in offsets):
            alike[tuple(_offset(zone, second) for second in future)].append(name)
    return max(alike.values(), key=len)[0] if alike else None
