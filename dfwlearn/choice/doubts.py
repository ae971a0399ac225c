"""Checks what the estimates of left-out predictions assume. Where they fail, real folds decide.

Each estimate gives every row the leverage of a typical one, and takes that to be small enough that
leaving the row out would not turn the model's directions.
"""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np

from dfwlearn.kernels.losses.base import NumberLoss, TargetKind
from dfwlearn.kernels.sample_size import FEW_ROWS
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem

_UNEVEN = 2  # rows for each that the weights leave in effect
_MANY_ROWS_A_FEATURE = 100  # in effect; with more, even a heavy row has little leverage
_FEW_ROWS_A_COLUMN = 4  # of X and y together
_MOST_FEW_ROWS = 1500  # with more, no one of them turns a direction, however many the columns
_NEARLY_EMPTY = 0.01  # of the loss
_FEW_ROWS_A_CLASS = 8  # leaving one of so few out changes its class by more than an eighth


class Doubt(Enum):
    """Why an estimate may be far off. Each completes "because ..." in `route_`."""

    WEIGHTS = "the weights are very uneven"
    COUNTS = "the weights are large whole numbers"
    FEW_ROWS = "the rows are few"
    SMALL_CLASSES = "the classes have few rows each"
    RARE_EVENTS = "a rare event or an outlier can have great leverage"
    EMPTY = "the estimate left the model nearly empty"
    UNSETTLED = "the estimate did not settle"


class Estimate(NamedTuple):
    """What a rule has found without a refit."""

    radius: float
    pilot: Iterate
    """A rough fit near that radius."""
    doubt: Doubt | None = None
    """What has shown on the way."""


def has_uneven_weights(problem: Problem) -> bool:
    """Return whether a few heavy rows have far more leverage than the rest."""
    size = problem.design.size
    in_effect = size.rows_in_effect
    return in_effect < min(size.n_rows / _UNEVEN, _MANY_ROWS_A_FEATURE * problem.shape[0])


def doubt_of(problem: Problem, reads_rows: bool) -> Doubt | None:
    """Return what is known before any fit. A rule that `reads_rows` needs no help with few."""
    loss, n = problem.loss, problem.design.size.observations
    if has_uneven_weights(problem):
        return Doubt.WEIGHTS
    size = problem.design.size
    if size.has_doubtful_counts and size.n_rows < _MANY_ROWS_A_FEATURE * problem.shape[0]:
        return Doubt.COUNTS
    if reads_rows:
        return None
    if getattr(loss, "targets", None) is TargetKind.CLASSES:
        assert problem.null.totals is not None
        shares = problem.null.totals[problem.null.totals > 0] / problem.design.weight
        if n * np.median(shares) < _FEW_ROWS_A_CLASS:
            return Doubt.SMALL_CLASSES
    if n * problem.observed < min(_MOST_FEW_ROWS, _FEW_ROWS_A_COLUMN * sum(problem.shape)):
        return Doubt.FEW_ROWS
    return Doubt.RARE_EVENTS if isinstance(loss, NumberLoss) and not loss.is_quadratic else None


def doubt_of_model(problem: Problem, explained: float) -> Doubt | None:
    """Return whether a model that explains this share of the loss may have missed the signal.

    With many rows, it has not: the signal is then as faint as it seems.
    """
    many = max(FEW_ROWS, _MANY_ROWS_A_FEATURE * problem.shape[0])
    is_suspect = explained < _NEARLY_EMPTY and problem.design.size.rows_in_effect <= many
    return Doubt.EMPTY if is_suspect else None
