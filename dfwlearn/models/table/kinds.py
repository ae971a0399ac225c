"""Decides whether a column holds numbers, times or categories, and tells of any doubt."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from dfwlearn.inputs.cells import (
    DATE_TEXT,
    FORMATTED,
    READ_AS_DATES,
    READ_AS_NUMBERS,
    reads_as_number,
)
from dfwlearn.inputs.id_warnings import spelled_twice
from dfwlearn.inputs.warn import warn
from dfwlearn.models.table.cells import as_number
from dfwlearn.models.table.codings import number_text
from dfwlearn.models.table.dates import Spread, time_text
from dfwlearn.models.table.extremes import is_typical_number, is_typical_time
from dfwlearn.models.table.levels import merged_truths
from dfwlearn.models.table.survey import Survey
from dfwlearn.models.table.times import are_seasons, as_time

_FEW_ROWS = 20  # a toy table may well have another value in each
_OWN_VALUES = 0.9  # of the rows: with more levels, hardly any is repeated
_OWN_TEXTS, _WORDS = 0.5, 4  # the same share for text of that many words, which no name has
_NEARLY_ALL = 0.9  # of the cells: codes such as "2024-03" would not look like months so often
_COUNTED_ROWS = 100  # fewer may count up by chance
_ID_NAME = re.compile(r"(^|[_ ])(?i:id)$|[a-z]I[dD]$|^Unnamed: 0$")
_DIGITS, _PADDED = re.compile(r"\d+"), re.compile(r"0\d+")
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# Such as "Jan 5, 2013", "5-Jan-13" and "05Jan2013".
_SPELLED_DATE = re.compile(
    rf"(\d\d?[ -])?{_MONTH}[a-z]*\.?[ -](\d\d?,? )?\d\d(\d\d)?( .*)?|\d\d{_MONTH}\d{{4}}([ :].*)?"
)
_DURATION = re.compile(r"-?\d+ days?,?( \+?\d\d?:\d\d:[\d.]+)?|-?P(\d+D)?T[\d.HMS]+[HMS]")
_NUMBERED_ANSWER = re.compile(r"\d+[.)] \D+")  # such as "1. Yes"


def _or_list(label: Any) -> str:
    return f"If they are categories, pass categorical=[{label!r}]."


def _commonest(levels: Counter[Any]) -> Any:
    """Return a level to show, which is the same for any order of the rows."""
    return min(levels, key=lambda level: (-levels[level], str(level)))


def _those(levels: Counter[Any], test: Callable[[str], Any]) -> Counter[Any]:
    """Return the levels that are text and pass a test."""
    return Counter({k: n for k, n in levels.items() if isinstance(k, str) and test(k.strip())})


def _among(label: Any, bad: Counter[Any], kind: str, advice: str) -> ValueError:
    return ValueError(
        f"Column {label!r} of X holds {_commonest(bad)!r} among {kind} (such cells: "
        f"{bad.total():,}). {advice} {_or_list(label)}"
    )


def _check_numbers(label: Any, found: Survey, others: Counter[Any]) -> None:
    """Refuse text that is mostly numbers, unless it could be codes."""
    plain = _those(others, reads_as_number)
    formatted = _those(others - plain, FORMATTED.fullmatch)
    formatted -= _those(formatted, _NUMBERED_ANSWER.fullmatch)
    if len(plain) < 2 and others - plain and not (formatted or found.numbers.count):
        return  # one name among others, such as "4" beside "front" and "rear"
    if 2 * (found.numbers.count + plain.total() + formatted.total()) < found.filled:
        return
    if formatted:
        raise ValueError(
            f"Column {label!r} of X holds values such as {_commonest(formatted)!r}. "
            f"{READ_AS_NUMBERS} {_or_list(label)}"
        )
    if bad := others - plain:
        advice = "Correct them, or read them as gaps, as pandas.to_numeric(errors='coerce') does."
        raise _among(label, bad, "numbers", advice)
    message = (
        f"Column {label!r} of X holds numbers as text, such as {_commonest(plain)!r}. Convert it "
        f"first, for example with astype(float). {_or_list(label)}"
    )
    if _those(plain, _DIGITS.fullmatch).total() < found.filled:
        raise ValueError(message)
    if not _those(plain, _PADDED.fullmatch):  # a leading zero marks a code, such as a postcode
        warn(f"{message} Meanwhile they are taken as categories.")


def _check_times(label: Any, found: Survey, others: Counter[Any]) -> None:
    """Refuse text that is mostly dates, but in a form that could be read in two ways."""
    dates = _those(others, lambda text: DATE_TEXT.fullmatch(text) or _SPELLED_DATE.fullmatch(text))
    times = found.times.count - found.periods * (found.periods < _NEARLY_ALL * found.filled)
    if 2 * (times + dates.total()) < found.filled:
        return
    if 2 * times >= found.filled:
        raise _among(label, others, "dates", "Correct them, or make them gaps.")
    raise ValueError(
        f"Column {label!r} of X holds dates such as {_commonest(dates)!r}, which are not in ISO "
        f"form. {READ_AS_DATES} {_or_list(label)}"
    )


def _check_durations(label: Any, found: Survey, others: Counter[Any]) -> None:
    durations = _those(others, _DURATION.fullmatch)
    if 2 * durations.total() > found.filled and any(":" in t or "T" in t for t in durations):
        raise ValueError(
            f"Column {label!r} of X holds durations as text, such as {_commonest(durations)!r}. "
            f"Convert it with pandas.to_timedelta. {_or_list(label)}"
        )


def _warn_of_own_values(label: Any, found: Survey) -> None:
    levels, share = found.levels, len(found.levels) / found.filled
    if found.filled <= _FEW_ROWS or share <= _OWN_TEXTS:
        return
    is_text = sum(len(str(level).split()) for level in levels) >= _WORDS * len(levels)
    if is_text or share > _OWN_VALUES:
        advice = "Encode it with a text vectorizer, or drop it." if is_text else "Drop it."
        warn(
            f"Column {label!r} of X looks like {'free text' if is_text else 'row ids'}: it has "
            f"{len(levels):,} distinct values in {found.filled:,} rows, such as "
            f"{_commonest(levels)!r}. As categories they tell a model next to nothing. {advice}"
        )


def _warn_of_spelling(label: Any, found: Survey) -> None:
    texts = sorted(level for level in merged_truths(found.levels) if isinstance(level, str))
    if pair := spelled_twice(np.array(texts, object)):
        warn(
            f"Column {label!r} of X holds both {pair[0]!r} and {pair[1]!r}, which are taken as "
            f"different levels. If they are one, tidy the text first. {_or_list(label)}"
        )


def _warn_of_numbered_rows(label: Any, found: Survey) -> None:
    n, variance = found.filled, float(found.numbers.moments.variance[0])
    of_a_count = (n * n - 1) / 12  # the least variance that n distinct integers can have
    is_count = n >= _COUNTED_ROWS and abs(variance - of_a_count) < 1e-9 * of_a_count
    is_named = n > _FEW_ROWS and variance >= 0.99 * of_a_count and _ID_NAME.search(str(label))
    if is_count or is_named:
        warn(
            f"Column {label!r} of X looks like row ids, but is taken as a number. Drop it, unless "
            f"its size means something. {_or_list(label)}"
        )


def _warn_of_placeholder(label: Any, spread: Spread, are_times: bool) -> bool:
    """Return whether there is one."""
    found = spread.extremes.placeholder(is_typical_time if are_times else is_typical_number)
    if found is not None:
        value, low, high = map(time_text if are_times else number_text, found)
        if_real = "" if are_times else " If it is real, clip the column or take its logarithm."
        warn(
            f"Column {label!r} of X holds {value}, far from its other values, which run from {low} "
            f"to {high} and look all alike beside it. If it is a placeholder, make it a "
            f"gap.{if_real}"
        )
    return found is not None


def _warn_of_odd_times(label: Any, found: Survey) -> None:
    (zone, calendar), without = found.times.clock, found.times.count - found.times.with_zone
    if _warn_of_placeholder(label, calendar.spread, are_times=True):
        return
    if zone not in (None, "UTC") and without:
        warn(
            f"Column {label!r} of X has times with a zone, and {without:,} without. Those are "
            f"taken to be on the clock of {zone}. Give them all a zone."
        )


def kind_of(label: Any, found: Survey) -> str:
    """Return "numbers", "times" or "levels", or "gaps" for a column that has nothing else."""
    if not found.filled:
        return "gaps"
    if found.numbers.count == found.filled:
        if not _warn_of_placeholder(label, found.numbers, are_times=False):
            _warn_of_numbered_rows(label, found)
        return "numbers"
    if found.periods and are_seasons(found.levels):
        return "levels"
    if found.times.count == found.filled:
        _warn_of_odd_times(label, found)
        return "times"
    if not found.others:
        raise ValueError(f"Column {label!r} of X holds both numbers and dates. Give it one type.")
    if not found.is_declared:
        is_other = (as_number(level) is None and as_time(level) is None for level in found.levels)
        pairs = zip(found.levels.items(), is_other, strict=True)
        others = Counter(dict(pair for pair, keeps in pairs if keeps))
        _check_times(label, found, others)
        _check_durations(label, found, others)
        _check_numbers(label, found, others)
        _warn_of_spelling(label, found)
    _warn_of_own_values(label, found)
    return "levels"
