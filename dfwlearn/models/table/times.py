"""Reads a cell as a time: a date, an instant, a time of day, a period, or the text of one."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

STAMP = np.dtype("datetime64[us]")
NO_TIME = np.datetime64("NaT", "us")
EPOCH = datetime.date(1970, 1, 1)  # the day that is given to a time without one

# Only forms that can be read in one way. So the year comes first, or there is no day.
_DATE = re.compile(
    r"(\d{4})([-/])(\d\d?)\2(\d\d?)(?:[Tt ](\d\d?)(:\d\d[\d:.,]*) ?(UTC|[Zz]|[-+][\d:]+)?)?"
)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")
_YEAR = r"(?P<year>(?:1[6-9]|2[01])\d\d)"  # other numbers are more likely to be codes
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        _YEAR + r"[-/M](?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/]" + _YEAR,
        _YEAR + r"[- ](?P<name>[a-z]{3,9})\.?",
        r"(?P<name>[a-z]{3,9})\.?[- ]" + _YEAR,
        _YEAR + r"[- /]?Q(?P<quarter>[1-4])",
        r"Q(?P<quarter>[1-4])[- /]?" + _YEAR,
        _YEAR + r"-?W(?P<week>\d\d)",
    )
]
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_SEASON = re.compile(r"\d\d(\d\d)[-/](\d\d)")


def _date(text: str) -> datetime.datetime | None:
    if not (found := _DATE.fullmatch(text)):
        return None
    year, _, month, day, hour, rest, zone = found.groups()
    clock = "" if hour is None else f"T{hour:0>2}{rest}"
    offset = "Z" if zone in ("UTC", "z") else zone or ""
    return datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{clock}{offset}")


def _month_number(parts: dict[str, str]) -> int:
    """Return the first month of a period, or 0 if its name is that of none."""
    if "quarter" in parts:
        return 3 * int(parts["quarter"]) - 2
    if "month" in parts:
        return int(parts["month"])
    name = parts["name"].lower()
    return next((i + 1 for i, month in enumerate(_MONTHS) if month.startswith(name)), 0)


def as_period(text: str) -> datetime.datetime | None:
    """Return the start of the month, quarter or week that a text names, and else None."""
    found = next(filter(None, (pattern.fullmatch(text.strip()) for pattern in _PERIODS)), None)
    if found is None:
        return None
    parts = found.groupdict()
    try:
        if "week" in parts:
            return datetime.datetime.fromisocalendar(int(parts["year"]), int(parts["week"]), 1)
        return datetime.datetime(int(parts["year"]), _month_number(parts), 1)
    except ValueError:
        return None


def are_seasons(texts: Iterable[Any]) -> bool:
    """Return whether there are several, all such as "2010-11", which are years and not months."""
    found = [_SEASON.fullmatch(str(text).strip()) for text in texts]
    return len(found) > 1 and all(f and (int(f[1]) + 1) % 100 == int(f[2]) for f in found)


def _parsed(text: str) -> Any:
    try:
        if _TIME_OF_DAY.fullmatch(text):
            return datetime.time.fromisoformat(text if text[2] == ":" else f"0{text}")
        return _date(text) or as_period(text)
    except ValueError:  # such as the 30th of February
        return None


def as_time(cell: Any) -> datetime.datetime | None:
    """Return the time that a cell stands for, with any zone or offset that it has; else None."""
    if isinstance(cell, str):
        cell = _parsed(cell.strip()) if any(map(str.isdigit, cell[:16])) else None
    elif isinstance(cell, np.datetime64):
        cell = cell.astype(STAMP).item()
    elif hasattr(cell, "to_timestamp"):  # one of pandas' periods
        cell = cell.to_timestamp()
    if isinstance(cell, datetime.datetime):
        return cell
    if isinstance(cell, datetime.date):
        return datetime.datetime.combine(cell, datetime.time())
    is_time = isinstance(cell, datetime.time)
    return datetime.datetime.combine(EPOCH, cell.replace(tzinfo=None)) if is_time else None
