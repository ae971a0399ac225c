"""The record of a run: one entry an epoch, and the last complete iterate."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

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


class Trial(NamedTuple):
    """A rough fit on the way to an automatic mu, as a model under a bound of its own."""

    iterate: Any
    radius: float
    rank: int
    loss: float
    gap: float
    """An estimate."""
    bound: float
    """A true bound on how far the loss is above its least value, however loose."""
    inner: float = 0.0
    power_iter: int = 0


class _Last(NamedTuple):
    length: int
    iterate: Any
    bound: float
    penalty: Penalty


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
        self._last: _Last | None = None
        self._shown = 0
        self.is_stopped = False
        """Whether the observer has asked to stop."""
        self.n_trials = self._most_trials = 0
        """How many of the first epochs chose mu."""

    def __len__(self) -> int:
        return self._last.length if self._last else 0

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
        # One assignment, so that Ctrl-C cannot split it.
        self._last = _Last(len(self._entries), iterate, bound, self.penalty)
        return self.notify()

    def begin_trials(self, max_iter: int) -> None:
        """Let the fits that choose mu be epochs. They leave half of `max_iter` to the last fit."""
        self._most_trials = max_iter // 2
        self.n_trials = self._shown = min(len(self), self._most_trials)
        if self._last is not None:  # a fit at a mu that has proved wrong
            self._last = self._last._replace(length=self.n_trials)
            del self._entries[self.n_trials :]

    def record_trial(self, trial: Trial) -> bool:
        """Add a trial as an epoch, or else prolong the last; return whether to stop."""
        if not self._most_trials:
            return False
        self.n_trials = min(self.n_trials + 1, self._most_trials)
        entry = trial.loss, trial.gap, trial.rank, trial.power_iter, *self.costs()
        self._entries[self.n_trials - 1 :] = [entry]
        self.penalty, self.inner = self.penalty.with_radius(trial.radius), trial.inner
        self._last = _Last(self.n_trials, trial.iterate, trial.bound, self.penalty)
        return self.notify()

    @property
    def is_observed(self) -> bool:
        """Whether anyone waits for each epoch."""
        return self._observer is not None

    def notify(self) -> bool:
        """Show the observer the last epoch, unless it has seen that; return whether to stop."""
        if self._observer is not None and len(self) > self._shown:
            paused, self._shown = time.perf_counter(), len(self)
            self.is_stopped = self._observer(self)
            self._started += time.perf_counter() - paused
        return self.is_stopped

    def note(self, name: str, value: Any) -> None:
        """Add a figure of the solver's own to the epoch that is about to be recorded."""
        self._notes.setdefault(name, []).append(value)

    def amend(
        self, iterate: Any, objective: float, gap: float, rank: int, is_bound: bool = True
    ) -> None:
        """Replace the last epoch's estimates with better figures."""
        assert self._last is not None
        self._entries[-1] = objective, gap, rank, self._entries[-1][3], *self.costs()
        bound = gap if is_bound else self._last.bound
        self._last = _Last(len(self._entries), iterate, bound, self.penalty)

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
        last = [(*entry[: -len(costs)], *costs) for entry in other._entries[-1:]]
        self._entries, self.n_trials = other._entries[:-1] + last, other.n_trials
        self._last = other._last

    def snapshot(self) -> History:
        """Return the record so far, with a true bound as its last gap."""
        assert self._last is not None
        length, _, bound, penalty = self._last
        frozen = copy.copy(self)
        frozen.penalty = penalty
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
        return self._last.iterate() if callable(self._last.iterate) else self._last.iterate

    def arrays(self) -> dict[str, Array]:
        """Return each field as an array."""
        columns = zip(*self._entries[: len(self)], strict=True)
        return {
            name: np.array(column, dtype)
            for (name, dtype), column in zip(_FIELDS.items(), columns, strict=True)
        } | {name: np.array(values[: len(self)]) for name, values in self._notes.items()}
