"""Decides whether a fit leaves out the columns of zeros, and narrows what it knows of X."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dfwlearn.inputs.frames import Names
from dfwlearn.kernels.moments import Moments, Ranges
from dfwlearn.objectives.columns import ALL_COLUMNS, Columns

_LEAST_SHARE = 0.2  # of the columns: a smaller saving does not repay a second copy of the indices
_FEWEST = 512  # fewer cost a step next to nothing, and `partial_fit` wants sums of so narrow an X


def columns_to_fit(moments: Moments) -> Columns:
    """Return the columns that are not zero in all the rows with weight, or all if few are."""
    used, width = np.flatnonzero((moments.mean != 0) | (moments.squares > 0)), len(moments.mean)
    pays = used.size and width - used.size >= max(_FEWEST, _LEAST_SHARE * width)
    return Columns(used, width) if pays else ALL_COLUMNS


def narrowed_moments(moments: Moments, columns: Columns) -> Moments:
    """Return the moments of these columns."""
    by_column = {name: value for name, value in vars(moments).items() if np.ndim(value)}
    return replace(moments, **{name: columns.narrowed(value) for name, value in by_column.items()})


def narrowed_ranges(ranges: Ranges | None, columns: Columns) -> Ranges | None:
    """Return the ranges of these columns, if any were taken."""
    return ranges and Ranges(columns.narrowed(ranges.low), columns.narrowed(ranges.high))


def narrowed_names(names: Names, columns: Columns) -> Names:
    """Return what messages call these columns: their names, or else their numbers in all of X."""
    if columns.used is None:
        return names
    return [names[column] if names else column for column in columns.used.tolist()]
