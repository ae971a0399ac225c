"""The loss of matrix completion, where each block has rows of the left factor to itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dfwlearn.models.completion.chunk import Slabs
from dfwlearn.objectives.base import Linearization
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.objectives.rows import RowObjective


def _stitch(total: Any) -> Any:
    if type(total) is tuple:
        return tuple(map(_stitch, total))
    return total.whole() if isinstance(total, Slabs) else total


class Stitched(Batches):
    """Puts the blocks' rows of a result together."""

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        return _stitch(super().sum(function, *args))


class EntriesObjective(RowObjective):
    """The problem's `mean_squares` hold each row's share of the entries, which is its curvature."""

    sweeps = 5  # the spectrum of sparse noise is so flat that a single sweep tells nothing

    @property
    def _entries(self) -> float:
        return 4 * self.problem.observed * self.problem.shape[0] * self.problem.shape[1]

    def features(self, linearization: Linearization) -> HessianFactor:
        return HessianFactor.of(self.problem.mean_squares)
