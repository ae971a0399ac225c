"""The record of a run: one entry an epoch, and the last complete iterate."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Literal

import numpy as np

from dfwlearn.engine.base import Engine
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.tasks.matrix import Array

_FIELDS = {
    "objective": np.float64,
    "gap": np.float64,
    "rank": np.int64,
    "power_iter": np.int64,
    "seconds": np.float64,
    "rounds": np.int64,
    "floats_sent": np.int64,
}

Outcome = Literal["converged", "max_iter", "stalled"]


class History:
    """What a solver leaves behind, also when it is interrupted."""

    def __init__(self, engine: Engine, started: float | None = None) -> None:
        self._engine, self._started = engine, started or time.perf_counter()
        self._entries: list[tuple[float, ...]] = []
        self._last: tuple[int, Callable[[], Iterate]] | None = None

    def __len__(self) -> int:
        return self._last[0] if self._last else 0

    def costs(self) -> tuple[float, int, int]:
        """Return the seconds, rounds and floats spent so far."""
        return time.perf_counter() - self._started, self._engine.rounds, self._engine.floats_sent

    def record(
        self,
        iterate: Callable[[], Iterate],
        objective: float,
        gap: float,
        rank: int,
        power_iter: int,
        costs: tuple[float, int, int] | None = None,
    ) -> None:
        """Add an epoch. `iterate` builds its model on demand."""
        self._entries.append((objective, gap, rank, power_iter, *(costs or self.costs())))
        self._last = len(self._entries), iterate  # one assignment, so Ctrl-C cannot split it

    def amend(self, iterate: Iterate, objective: float, gap: float) -> None:
        """Replace the last epoch's estimates with certified figures."""
        self._entries[-1] = objective, gap, iterate.rank, self._entries[-1][3], *self.costs()
        self._last = len(self._entries), lambda: iterate

    def give_up_certificate(self) -> None:
        """Replace the last epoch's estimated gap with its objective, which is a true bound."""
        objective, _, *rest = self._entries[len(self) - 1]
        self._entries[len(self) - 1] = objective, objective, *rest

    @property
    def iterate(self) -> Iterate:
        """The model after the last recorded epoch."""
        assert self._last is not None
        return self._last[1]()

    def arrays(self) -> dict[str, Array]:
        """Return each field as an array."""
        columns = zip(*self._entries[: len(self)], strict=True)
        return {
            name: np.array(column, dtype)
            for (name, dtype), column in zip(_FIELDS.items(), columns, strict=True)
        }
