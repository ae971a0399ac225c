"""Finds columns whose units are far smaller than others', and words the warning about them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfwlearn.inputs.convert import describe
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.warn import warn
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.moments import Moments

# A column that is this many times narrower needs weights that many times larger, and the bound
# then all but switches it off.
_SPREAD_RATIO = 30
_SHARE = 0.25  # of the columns, which must be that narrow; a few narrow ones are seldom missed
_RARE_RATIO = 128  # no 8-bit pixel has such a spread, and hardly a word's count, in its unit of 1
_CLEARLY_POSITIVE = 3  # standard errors, which the mean of a centred column seldom reaches
_NAMED = 3  # columns in a message


def narrow_columns(moments: Moments, ratio: float) -> Array:
    """Return which columns are `ratio` times narrower than the widest because of their unit.

    Indicators, pixels and word counts can be narrow only because they are nearly always 0. Such a
    column is judged by the size of the values that do occur.
    """
    mean, variance = moments.mean, moments.variance
    widest = np.sqrt(variance.max())
    is_indicator = np.isclose(variance, mean * (1 - mean), rtol=1e-5, atol=0)
    is_unsigned = (mean[variance > 0] > 0).all()
    is_positive = is_unsigned | (mean * np.sqrt(moments.weight) > _CLEARLY_POSITIVE * moments.scale)
    is_rare = is_indicator | (is_positive & (mean**2 < variance))
    # For values that are 0 or else about v, the mean square over the mean is v.
    has_small_values = _RARE_RATIO * moments.mean_squares(centred=False) <= widest * mean
    return (variance > 0) & (ratio * moments.scale <= widest) & (has_small_values | ~is_rare)


class Finding(NamedTuple):
    """An input whose narrow columns lose out, and the parameter that would standardise it."""

    name: str
    option: str
    names: Names
    sizes: Array
    narrow: int
    """The column to name as one that loses out."""
    measure: str = "standard deviations"

    def __str__(self) -> str:
        order = np.argsort(-self.sizes)[:_NAMED]
        wide = order[self.sizes[order] ** 2 > self.sizes.max() * self.sizes[self.narrow]]
        *widest, narrow = (
            f"{describe(j, self.names)} ({self.sizes[j]:.2g})" for j in (*wide, self.narrow)
        )
        return (
            f"The columns of {self.name} have very unequal {self.measure}, from "
            f"{', '.join(widest)} down to {narrow}, so the fit neglects the small ones. Unless "
            f"they should count for less, set {self.option}=True."
        )


def warn_of(*findings: Finding | None) -> None:
    """Give one warning for all the findings that there are."""
    if texts := [str(finding) for finding in findings if finding]:
        warn(" ".join(texts))


class Table(NamedTuple):
    """An input that is not standardised, and the parameter that would do so."""

    name: str
    moments: Moments
    names: Names
    option: str


def mostly_narrow(table: Table, ratio: float) -> Finding | None:
    """Return a finding if a good share of the columns are `ratio` times narrower."""
    spreads = np.sqrt(table.moments.variance)
    narrow = np.flatnonzero(narrow_columns(table.moments, ratio))
    if len(narrow) <= _SHARE * max(int(np.count_nonzero(spreads)) - 1, 0):
        return None
    narrowest = int(narrow[spreads[narrow].argmin()])
    return Finding(table.name, table.option, table.names, spreads, narrowest)


def warn_of_unequal_scales(table: Table) -> None:
    """Warn from the moments alone, for a model whose fit cannot tell what a column has lost."""
    warn_of(mostly_narrow(table, _SPREAD_RATIO))
