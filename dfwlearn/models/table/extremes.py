"""The few least and greatest values of a column, which show its range and any placeholders."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.zones import DAY

_MOST_PLACEHOLDERS = 3  # different ones at each end, such as 997, 998 and 999 in a survey
_FEWEST_OTHERS = 3  # distinct values, without which a column has no range to lie outside
_KEPT = _MOST_PLACEHOLDERS + _FEWEST_OTHERS
# How far a value must lie from all the others, in units of their range. Heavy tails reach ten.
_FAR_IF_TYPICAL, _FAR = 1, 100
_NINES = re.compile(r"9+[6-9]\.9*|8{4,}\.|(32767|32768|65535|2147483647|2147483648|4294967295)\.")
# The zeros of Unix, Excel and SQL Server, and the usual ways to write "never".
_TYPICAL_DAYS = np.array(
    ["1970-01-01", "1900-01-01", "1899-12-30", "1899-12-31", "1753-01-01", "2099-12-31"], "M8[D]"
).view(np.int64)
_ORDINARY_DAYS = np.array(["1678-01-01", "2200-01-01"], "M8[D]").view(np.int64)


def is_typical_number(value: float) -> bool:
    """Return whether a number is one that people write for a gap."""
    return bool(_NINES.fullmatch(np.format_float_positional(abs(value))))


def is_typical_time(seconds: float) -> bool:
    """Return whether a time is one that programs write for a gap, in any zone."""
    day = seconds / DAY
    is_ordinary = _ORDINARY_DAYS[0] < day < _ORDINARY_DAYS[1]
    return not is_ordinary or bool(np.abs(_TYPICAL_DAYS - day).min() < 1)


def _ends(distinct: Array) -> Array:
    return distinct if len(distinct) <= 2 * _KEPT else np.r_[distinct[:_KEPT], distinct[-_KEPT:]]


@dataclass(frozen=True)
class Extremes:
    """``+`` pools two sets of rows."""

    values: Array = field(default_factory=lambda: np.zeros(0))
    """Distinct and in rising order."""

    @classmethod
    def of(cls, values: Array) -> Extremes:
        """Return those of some finite numbers."""
        return cls(_ends(np.unique(values)))

    def __add__(self, other: Extremes) -> Extremes:
        return Extremes.of(np.r_[self.values, other.values])

    def placeholder(self, is_typical: Callable[[float], bool]) -> tuple[float, float, float] | None:
        """Return a value that stands far apart from the others, and their least and greatest."""
        counts = range(_MOST_PLACEHOLDERS, -1, -1)
        for below, above in itertools.product(counts, counts):
            others = self.values[below : max(len(self.values) - above, 0)]
            apart = [*self.values[:below], *self.values[len(self.values) - above :]]
            if len(others) < _FEWEST_OTHERS or not apart:
                continue
            low, high = float(others[0]), float(others[-1])
            distances = [max(low - value, value - high) / (high - low) for value in apart]
            needed = [_FAR_IF_TYPICAL if is_typical(value) else _FAR for value in apart]
            if np.greater(distances, needed).all():
                return float(apart[int(np.argmax(distances))]), low, high
        return None
