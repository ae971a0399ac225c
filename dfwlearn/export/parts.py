"""The scikit-learn steps that read each kind of column, and the weights of what they return.

Pooled levels and flags of gaps have no converter to ONNX. So a pool's weight goes into the
intercept, and a flag is the difference of two imputers that fill in different values. The steps
can call only what a pickle finds in pandas, NumPy and Python itself.
"""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from functools import partial
from operator import attrgetter, itemgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.cells import TRUTH_WORDS
from dfwlearn.models.table.codings import Levels, Numbers
from dfwlearn.models.table.dates import PARTS
from dfwlearn.models.table.levels import GAP_WORDS, UNKNOWN, places_of
from dfwlearn.models.table.times import as_time
from dfwlearn.models.table.zones import zone_named

EXACT_IN_SINGLE, EXACT_IN_DOUBLE = 2**24, 2**53  # whole numbers below these
GAP_CODE = 3.0 - EXACT_IN_SINGLE  # which is nobody's level; ONNX has no category for NaN
# NaN would do only as the last category, where ONNX would take it for a level called "nan".
_GAP_TEXT = "<no value>"
_BLANKS = "", " ", "  ", "\t", "\N{NO-BREAK SPACE}"
# What the encoder reads as a time, in the spelling of pandas; and what it refuses, in none.
_TIME_SPELLINGS = {
    r"^\s+|\s+$": "",
    r"^(\d\d?:\d\d)": r"1970-01-01 \1",
    r"^(\d{4})M(\d)": r"\1-\2",
    r"^([Qq]\d)[- /]?(\d{4})$": r"\2\1",
    **{rf"^(\d{{4}})[- /]?[Qq]{k + 1}$": rf"\1-{3 * k + 1:02}" for k in range(4)},
    r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$": r"\1",
    r"^(?!NaT$|.*\d{4})(.+)": r"there is no year in \1",
    r"^(\d\d?[-/.]\d\d?[-/.]\d)": r"day and month could be swapped in \1",
}
_OFFSET = {r"(:\d\d[\d.]*) ?(UTC|[Zz]|[-+][\d:]+)$": r"\1"}
_ACCESSORS = dict(zip(PARTS, ["month", "day_of_week", "hour"], strict=True))


class Scaled(NamedTuple):
    """A number whose gaps are filled, and which is then standardised."""

    fill: float
    mean: float
    scale: float


class Part(NamedTuple):
    """What is made of one column. Parts of one `kind` can share their steps."""

    kind: str
    fitted: Scaled | Array
    """The statistics of a number, or the categories of a one-hot encoder."""
    weights: Array
    """A row for each of its features."""
    offset: Any = 0.0
    """What it adds to the intercept."""


def _in_single(number: float) -> float:
    """Round a number to single precision if it fits, so that both precisions compute alike."""
    return float(np.float32(number)) if 1e-30 < abs(number) < 1e30 else number


def number_parts(coding: Numbers, weights: Array) -> Iterator[Part]:
    """Yield the number with its mean in the gaps, and again with another value if it has a flag."""
    mean, slope = _in_single(coding.mean), weights[:1]
    offset = slope[0] * (mean - coding.mean) / coding.scale
    if not coding.has_flag:
        yield Part("numbers", Scaled(coding.mean, mean, coding.scale), slope, offset)
        return
    # Both parts are the same outside the gaps, and only the second is other than 0 in them.
    fill = _in_single(mean + max(coding.scale, abs(mean) / 1024))
    second = (weights[1:] - offset) * coding.scale / (fill - mean)
    yield Part("numbers", Scaled(mean, mean, coding.scale), slope - second, offset)
    yield Part("flags", Scaled(fill, mean, coding.scale), second)


def _spellings(level: Any) -> Iterator[Any]:
    """Yield what a level may turn into in a file, a form or another library."""
    yield str(level)
    if isinstance(level, str):
        with suppress(ValueError):
            yield int(level) if level.lstrip("-").isdigit() else float(level)
    elif isinstance(level, int | float | Decimal):
        yield from (float(level), str(float(level)))
    if time := as_time(level):
        yield from (time, time.date(), str(time.date()))
        for gap, digits in itertools.product("T ", ("seconds", "milliseconds", "microseconds")):
            text = time.isoformat(gap, digits)
            yield from (text, f"{text}000", text.replace("+00:00", "Z"))


def _with_spellings(coding: Levels, label: Any) -> tuple[Array, Array]:
    """Return the levels and whatever else the encoder takes for one or for a gap, with places."""
    levels = coding.levels.tolist()
    others: list[Any] = [*_BLANKS, *GAP_WORDS] * coding.has_gaps
    others += (True, False, *TRUTH_WORDS) if len(levels) <= 2 else ()
    others += [other for level in levels for other in _spellings(level) if other == other]
    places = {level: place for place, level in enumerate(levels)}
    for other in [other for other in dict.fromkeys(others) if other not in places]:
        with suppress(ValueError):  # it could stand for two levels
            found = places_of(np.fromiter([other], object), coding.levels, label)[0]
            places |= {} if found == UNKNOWN else {other: found}
    return np.fromiter(places, object, len(places)), np.fromiter(places.values(), int, len(places))


def _are_short_codes(levels: Array) -> bool:
    if not all(type(level) in (bool, int, float) and abs(level) < -GAP_CODE for level in levels):
        return False
    return len(set(levels.astype(np.float32))) == len(levels) > 0


def _are_long_codes(levels: Array) -> bool:
    """Return whether they are integers of 64 bits, which floats cannot tell apart."""
    are_whole = len(levels) and all(type(level) is int for level in levels)
    return bool(are_whole and EXACT_IN_DOUBLE <= max(map(abs, levels)) < 2**63)


def level_part(coding: Levels, weights: Array, label: Any) -> Part:
    """Return the one-hot levels, whose weights are measured from that of the pool."""
    pool = weights[-1] if coding.has_pool else np.zeros(weights.shape[1])
    levels, own = coding.levels, weights[: len(weights) - coding.has_pool] - pool
    if _are_short_codes(levels):
        codes = np.append(levels, [GAP_CODE] * coding.has_gaps).astype(np.float32)
        order, kind = np.argsort(codes), "codes with gaps" if coding.has_gaps else "codes"
        return Part(kind, codes[order], own[order], pool)
    cells, places = _with_spellings(coding, label)
    kind = "text" if all(isinstance(level, str) for level in levels) else "other levels"
    if _are_long_codes(levels):
        kind, cells, places = "long codes", levels, np.arange(len(levels))
    if coding.has_gaps:
        cells, own = np.append(_GAP_TEXT, cells), own[[-1, *coding.features_of(places)]]
    elif len(cells):
        own = own[places]
    else:
        cells, own = np.array([""], object), 0 * pool[None]
    return Part(kind, cells, own, pool)


def by_labels(labels: list[Any]) -> Any:
    """Return the call that picks these columns of a frame."""
    return itemgetter(list(labels))


def _as(dtype: Any, gap: Any) -> Any:
    return methodcaller("to_numpy", dtype, copy=True, na_value=gap)


def readers(kind: str) -> list[Any]:
    """Return the calls that give the columns of a kind one dtype, and one value in their gaps."""
    import pandas as pd

    if kind in ("numbers", "flags") or kind.startswith("codes"):  # as objects, times are refused
        cast = methodcaller("astype", np.float32 if kind.startswith("codes") else float)
        return [pd.DataFrame, _as(object, np.nan), cast]
    if kind == "long codes":  # as text, floats are refused
        exact = [methodcaller("astype", "string[python]"), methodcaller("replace", "", pd.NA)]
        return [pd.DataFrame, *exact, methodcaller("astype", "Int64"), _as(object, _GAP_TEXT)]
    return [pd.DataFrame, _as(object, _GAP_TEXT)]


def duration_readers() -> list[Any]:
    """Return the calls from a column of durations to a column of their seconds."""
    import pandas as pd

    to_durations = partial(pd.to_timedelta, unit="s")
    as_objects = [pd.Series, _as(object, None)]
    return [*as_objects, to_durations, methodcaller("total_seconds"), *_as_column()]


def clock_readers(zone: str | None) -> list[Any]:
    """Return the calls from a column of times in any form to a DatetimeIndex on a zone's clock.

    They go by way of text, in which every form of a time can be told apart.
    """
    import pandas as pd

    spellings = _TIME_SPELLINGS | ({} if zone else _OFFSET)
    return [
        pd.Series,
        methodcaller("astype", "string[python]"),
        _as(object, ""),
        *(partial(map, partial(re.sub, *pair)) for pair in spellings.items()),
        list,
        partial(pd.DatetimeIndex, tz=zone and zone_named(zone)),
        methodcaller("tz_localize", None),
    ]


def _as_column() -> list[Any]:
    return [methodcaller("to_numpy", float), methodcaller("reshape", -1, 1)]


def calendar_readers(part: str) -> list[Any]:
    """Return the calls from a DatetimeIndex to a column of one of the `PARTS`, or of "seconds"."""
    if part != "seconds":
        return [attrgetter(_ACCESSORS[part]), *_as_column()]
    return [
        methodcaller("to_numpy", "datetime64[us]"),
        methodcaller("__sub__", np.datetime64(datetime.date(1970, 1, 1), "us")),
        methodcaller("__truediv__", np.timedelta64(1, "s")),
        methodcaller("reshape", -1, 1),
    ]
