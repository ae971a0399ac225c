"""Warns of columns whose units differ so much that one bound cannot suit them all."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from dfwlearn.inputs.convert import describe
from dfwlearn.inputs.frames import Names
from dfwlearn.kernels.matrix import TINY
from dfwlearn.kernels.moments import Moments

# A column that is this many times narrower needs weights that many times larger, and the bound
# then all but switches it off.
_SPREAD_RATIO = 30
# Pixels and word counts differ widely in spread only because some are nearly always 0. So the
# sizes of the values that do occur must differ too.
_SIZE_RATIO = 10
_QUANTILE = 0.25  # of the columns, which must be that narrow; a few narrow ones are seldom missed
_NAMED = 3  # columns in a message


class Table(NamedTuple):
    """An input that is not standardised, and the parameter that would do so."""

    name: str
    moments: Moments
    names: Names
    option: str


def _describe(table: Table) -> str | None:
    moments = table.moments
    varying = np.flatnonzero(moments.variance > 0)
    if len(varying) < 2:
        return None
    spreads = np.sqrt(moments.variance[varying])
    # For values that are 0 or else about v, the mean square over the mean is v.
    means = np.maximum(np.abs(moments.mean[varying]), np.sqrt(TINY))
    sizes = moments.mean_squares(centred=False)[varying] / means
    narrow, small = (np.quantile(x, _QUANTILE, method="lower") for x in (spreads, sizes))
    if spreads.max() < _SPREAD_RATIO * narrow or sizes.max() < _SIZE_RATIO * small:
        return None
    order = np.argsort(-spreads)
    wide = order[spreads[order] >= _SPREAD_RATIO * narrow][:_NAMED]
    widest = ", ".join(f"{describe(varying[j], table.names)} ({spreads[j]:.2g})" for j in wide)
    narrowest = f"{describe(varying[order[-1]], table.names)} ({spreads.min():.2g})"
    return (
        f"The columns of {table.name} have very unequal standard deviations, from {widest} down "
        f"to {narrowest}, so the fit will all but ignore the narrow ones. Unless they share one "
        f"unit, set {table.option}=True."
    )


def warn_of_unequal_scales(*tables: Table) -> None:
    """Give one warning for all the tables that call for it."""
    if findings := [text for table in tables if (text := _describe(table))]:
        warnings.warn(" ".join(findings), stacklevel=2)
