"""The record of a run: one entry an epoch, and the last complete iterate."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, Protocol

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.solvers.penalty import Penalty, Terms

_FIELDS = {
    "objective": np.float64,
    "gap": np.float64,
    "rank": np.int64,
    "power_iter": np.int64,
    "seconds": np.float64,
    "rounds": np.int64,
    "floats_sent": np.int64,
    "passes": np.float64,
}


class Outcome(Enum):
    """Why a run ended."""

    CONVERGED = auto()
    MAX_ITER = auto()
    STALLED = auto()
    STOPPED = auto()
    """By the callback."""


Observer = Callable[["History"], bool]
Costs = tuple[float, int, int, float]
"""Seconds, rounds, floats sent and passes."""


class Meter(Protocol):
    """Whatever counts the traffic."""

    rounds: int
    floats_sent: int
    passes: float


class History:
    """What a solver leaves behind, also when it is interrupted.

    An `observer` is called after each epoch, off the clock, and returns whether to stop.
    """

    def __init__(
        self, meter: Meter, started: float | None = None, observer: Observer | None = None
    ) -> None:
        self._meter = meter
        self._started = started or time.perf_counter()
        self._observer = observer
        self.outcome: Outcome | None = None
        self.scale = 1.0
        """What `tol` is relative to."""
        self.penalty: Penalty = Terms().with_radius(np.inf)
        self.inner = 0.0
        """``<G, W>`` at the last iterate."""
        self._notes: dict[str, list[Any]] = {}
        self._entries: list[tuple[float, ...]] = []
        self._last: tuple[int, Any, float] | None = None

    def __len__(self) -> int:
        return self._last[0] if self._last else 0

    def costs(self) -> Costs:
        """Return what has been spent so far."""
        meter = self._meter
        return time.perf_counter() - self._started, meter.rounds, meter.floats_sent, meter.passes

    def record(
        self,
        iterate: Any,
        objective: float,
        gap: float,
        rank: int,
        power_iter: int,
        costs: Costs | None = None,
        *,
        bound: float,
    ) -> bool:
        """Add an epoch, whose model can be built on demand; return whether to stop.

        `gap` may be an estimate. `bound` is true, however loose.
        """
        self._entries.append((objective, gap, rank, power_iter, *(costs or self.costs())))
        self._last = len(self._entries), iterate, bound  # one assignment, so Ctrl-C cannot split it
        return self.notify()

    @property
    def is_observed(self) -> bool:
        """Whether anyone waits for each epoch."""
        return self._observer is not None

    def notify(self) -> bool:
        """Show the observer the last epoch; return whether to stop."""
        paused = time.perf_counter()
        stop = self._observer is not None and self._observer(self)
        self._started += time.perf_counter() - paused
        return stop

    def note(self, name: str, value: Any) -> None:
        """Add a figure of the solver's own to the epoch that is about to be recorded."""
        self._notes.setdefault(name, []).append(value)

    def amend(
        self, iterate: Any, objective: float, gap: float, rank: int, is_bound: bool = True
    ) -> None:
        """Replace the last epoch's estimates with better figures."""
        assert self._last is not None
        self._entries[-1] = objective, gap, rank, self._entries[-1][3], *self.costs()
        self._last = len(self._entries), iterate, gap if is_bound else self._last[2]

    def __getstate__(self) -> dict[str, Any]:
        # In another process there is no one to observe, and the clock has another origin.
        elapsed = time.perf_counter() - self._started
        return vars(self) | {"_observer": None, "_started": elapsed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _started=time.perf_counter() - state["_started"])

    def __copy__(self) -> History:
        twin = object.__new__(History)
        vars(twin).update(vars(self))
        return twin

    def adopt(self, other: History) -> None:
        """Take over the epochs of a history that was kept in a task."""
        self.outcome, self.inner = other.outcome, other.inner
        self.scale, self.penalty = other.scale, other.penalty
        costs = self.costs()  # they include the task's way there and back
        self._entries = [*other._entries[:-1], (*other._entries[-1][: -len(costs)], *costs)]
        self._last = other._last

    def snapshot(self) -> History:
        """Return the record so far, with a true bound as its last gap."""
        assert self._last is not None
        length, _, bound = self._last
        frozen = copy.copy(self)
        objective, _, *rest = self._entries[length - 1]
        frozen._entries = [*self._entries[: length - 1], (objective, bound, *rest)]
        return frozen

    @property
    def entry(self) -> dict[str, Any]:
        """The last epoch's figures."""
        return dict(zip(_FIELDS, self._entries[len(self) - 1], strict=True))

    @property
    def iterate(self) -> Any:
        """The model after the last recorded epoch."""
        assert self._last is not None
        return self._last[1]() if callable(self._last[1]) else self._last[1]

    def arrays(self) -> dict[str, Array]:
        """Return each field as an array."""
        columns = zip(*self._entries[: len(self)], strict=True)
        return {
            name: np.array(column, dtype)
            for (name, dtype), column in zip(_FIELDS.items(), columns, strict=True)
        } | {name: np.array(values[: len(self)]) for name, values in self._notes.items()}
