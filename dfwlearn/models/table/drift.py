"""Says how a column of a later table is unlike the fit's, if that would spoil the predictions.

Ordinary new data is no cause: next year's dates, a new largest value, or a few new levels.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dfwlearn.inputs.id_warnings import respelled, spelled_twice
from dfwlearn.kernels.matrix import Array

# Beyond the fit's range. Even a weight that is all noise then moves a prediction by more than the
# targets vary. A trend is meant to go on, and a month of dates reaches the next year.
FAR_NUMBER, FAR_TIME = 50, 100  # standard deviations
_FAR_RANGES = 5  # since a rare flag or a heavy tail has its own values that many deviations out
_MOST_POOLED = 0.5  # of the fit's cells: in such a column, unknown levels are the rule
_FEWEST_UNMATCHED = 5  # rows; one request may well be about a new level, or a rare one


def far_outside(
    values: Array, low: float, high: float, least: float, show: Callable[[float], str]
) -> str | None:
    """Tell of a value that is `least` beyond the range. A constant column has no weight."""
    if not (high > low and len(values)):
        return None
    distances = np.nan_to_num(np.maximum(low - values, values - high))
    is_far = distances > max(least, _FAR_RANGES * (high - low))
    if not is_far.any():
        return None
    return (
        f"holds {show(values[distances.argmax()])}, far outside the range of the fit, from "
        f"{show(low)} to {show(high)} (such cells: {is_far.sum():,}). That swamps the predictions. "
        "Check the unit, make placeholders gaps, or fit again without the column."
    )


def other_zone(cell: Any, zone: str | None) -> str:
    """Tell of a time that has no zone where the fit had this one, or the reverse."""
    if zone is None:
        return (
            f"holds {cell!r}, which has a time zone, but had none in fit. It is read from its own "
            "clock. Convert the times to the clock of the fit, and then drop their zone."
        )
    return (
        f"holds {cell!r}, which has no time zone, but was in {zone} in fit. It is taken to be on "
        "that clock. Give the times their zone, for example with dt.tz_localize."
    )


def unmatched(
    unknown: Array, counts: Array, filled: int, levels: Array, pooled: float
) -> str | None:
    """Tell of `unknown` levels, of which the fit itself had the share `pooled`."""
    if (pair := respelled(unknown, levels)) and not spelled_twice(levels):
        return (
            f"holds {pair[0]!r}, which differs from the level {pair[1]!r} of the fit only in "
            "spelling, and is taken as a new one. Write the levels as they were in fit."
        )
    total = int(counts.sum())
    if total < _FEWEST_UNMATCHED or 2 * total <= (1 + pooled) * filled or pooled > _MOST_POOLED:
        return None
    return (
        f"has levels that the fit did not learn in {total:,} of {filled:,} cells, such as "
        f"{unknown[counts.argmax()]!r} where fit had {levels[0]!r}. They all get the same "
        "features. Check the column, or fit again."
    )
