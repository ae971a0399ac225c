"""The messages of Bellet et al. (2014), Algorithm 3, in which the atoms are spread over workers.

A worker keeps what its atoms' gradient needs, and updates it from each step. That is only a
cache: `offer` answers None when it has missed an update, and the driver then sends everything.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dfwlearn.kernels.matrix import Array, Matrix


class Update(NamedTuple):
    """Multiply the model by `keep` and add `change`. With ``keep=0`` nothing need be known."""

    number: int
    keep: float
    change: Any


@dataclass(frozen=True)
class Offer:
    """The best atoms, the best first. ``+`` keeps the best of two offers, so it never grows."""

    count: int
    keys: Array
    """A row for each atom: its number, and a threshold if it has one."""
    scores: Array
    sums: Any = 0.0

    @classmethod
    def of(cls, count: int, keys: Array, scores: Array, sums: Any = 0.0) -> Offer:
        """Pick the best; of equal ones the first, so that the partition does not matter."""
        if len(scores) > count:
            near = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
            keys, scores = keys[near], scores[near]
        keys = keys if keys.ndim == 2 else keys[:, None]
        order = np.lexsort([*keys.T[::-1], -scores])[:count]
        return cls(count, keys[order], scores[order], sums)

    def __add__(self, other: Offer) -> Offer:
        keys = np.vstack([self.keys, other.keys])
        scores = np.append(self.scores, other.scores)
        return self.of(self.count, keys, scores, self.sums + other.sums)


@dataclass(frozen=True)
class Delivery:
    """Atoms on their way to the driver: parts of a key, some facts and a vector for each."""

    collected: ClassVar[bool] = True
    parts: tuple[tuple[Array, Array, Matrix], ...] = ()

    def __add__(self, other: Delivery) -> Delivery:
        return Delivery(self.parts + other.parts)


class AtomChunk(ABC):
    """Some atoms of several problems, one for each class that is fitted against the rest."""

    def __init__(self) -> None:
        self.held: dict[int, tuple[int, Any]] = {}

    @abstractmethod
    def updated(self, problem: int, state: Any, update: Update) -> Any:
        """Return the state after an update; it is None if nothing is kept."""

    @abstractmethod
    def best(self, problem: int, state: Any, count: int, *args: Any) -> Offer:
        """Return the atoms that promise most."""

    @abstractmethod
    def deliver(self, problem: int, keys: Array) -> Delivery:
        """Return those of these atoms that are here."""

    def offer(self, problem: int, update: Update, *args: Any) -> Offer | None:
        """Apply the update, and return `best`."""
        number, state = self.held.pop(problem, (-1, None))
        if update.keep and number != update.number - 1:
            return None
        state = self.updated(problem, state if update.keep else None, update)
        self.held[problem] = update.number, state
        return self.best(problem, state, *args)
