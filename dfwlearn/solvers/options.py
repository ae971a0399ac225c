"""The settings of a run, with the power-iteration schedules."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

Schedule: TypeAlias = int | str | Callable[[int], int]

MOST_POWER_ITERATIONS = 10_000  # each is two rounds, so this many take minutes on a cluster


def power_iterations(schedule: Schedule, epoch: int) -> int:
    """Return K(t) for epoch t, counted from 1."""
    if schedule == "log":
        return math.floor(1 + math.log10(epoch))
    if schedule == "linear":
        return epoch
    count: Any = schedule(epoch) if callable(schedule) else schedule
    whole = isinstance(count, Integral) or (isinstance(count, float) and count.is_integer())
    if not whole or not 1 <= int(count) <= MOST_POWER_ITERATIONS:
        raise ValueError(
            f"power_iter must give an integer from 1 to {MOST_POWER_ITERATIONS:,}, but gave "
            f"{count!r} for epoch {epoch}."
        )
    return int(count)


@dataclass(frozen=True)
class Options:
    """What the estimators' parameters of the same names mean to a solver."""

    rng: np.random.RandomState
    max_iter: int
    tol: float
    power_iter: Schedule = "log"
    solver: str = "corrective"
    oracle: str = "power"
    power_init: str = "auto"
    batch_size: int | None = None
    step: str | float = "line_search"
    certified: bool = True
    """Whether the corrective solver must certify its gap, or can stop on the estimate."""
    epochs_before: int = 0
    """Epochs that earlier fits spent on the starting point."""

    def iterations(self, epoch: int) -> int:
        """Return the power iterations of an epoch of this run, counted from 1."""
        if self.oracle in ("exact", "average"):
            return 0
        return power_iterations(self.power_iter, self.epochs_before + epoch)

    def batch(self, epoch: int) -> float:
        """Return the expected rows in an epoch's batch.

        Plain Frank-Wolfe keeps its O(1/t) rate if the batch grows like t^2.
        The corrective solver converges geometrically, so its batch doubles.
        """
        if self.batch_size is None:
            return math.inf
        t = self.epochs_before + epoch - 1
        growth = 2.0 ** min(t, 100) if self.solver == "corrective" else (1 + t / 10) ** 2
        return self.batch_size * growth
