"""How many observations some weighted rows amount to.

Sample weights that are all whole numbers count repeated rows. Any others, and all class weights,
say how much a row matters. Their scale then means nothing, and uneven ones leave fewer observations
than rows: ``sum(w)^2 / sum(w^2)`` (Kish, 1965). The grouped regressor reads weights in its own way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dfwlearn.kernels.matrix import Array

FEW_ROWS = 20_000  # with more, the choice of mu for least squares needs no look at single rows
_MOST_LIKELY_REPEATS = 10  # of the mean row; survey weights and exposures are usually larger
_MOST_REPEATS = 2**24  # from here on, every number of single precision is whole


def _length(values: Array) -> float:
    """Return the Euclidean norm, even if the squares would underflow."""
    top = float(values.max(initial=0.0))
    return top * float(np.linalg.norm(values / top)) if top else 0.0


@dataclass(frozen=True)
class SampleSize:
    """A summary of weights; ``+`` pools two sets of rows."""

    n_rows: int
    """The rows that have any weight."""
    weight: float
    are_counts: bool
    root_by_rows: float
    root_by_repeats: float
    """The root of the sum of the squared weights: of each row, and of each repeat of a row."""

    @classmethod
    def of(cls, w: Array | None, n_rows: int, by_class: Array | None = None) -> SampleSize:
        """Summarise each row's sample weight and that of its class; None stands for ones."""
        if w is None and by_class is None:
            return cls(n_rows, float(n_rows), True, math.sqrt(n_rows), math.sqrt(n_rows))
        w = np.ones(n_rows) if w is None else np.asarray(w, np.float64)
        by_class = np.ones(n_rows) if by_class is None else by_class
        are_counts = bool((w == np.round(w)).all() and w.max(initial=0) < _MOST_REPEATS)
        whole = w * by_class
        roots = _length(whole), _length(np.sqrt(w) * by_class)
        return cls(int(np.count_nonzero(whole)), float(whole.sum()), are_counts, *roots)

    def __add__(self, other: SampleSize) -> SampleSize:
        return SampleSize(
            self.n_rows + other.n_rows,
            self.weight + other.weight,
            self.are_counts and other.are_counts,
            math.hypot(self.root_by_rows, other.root_by_rows),
            math.hypot(self.root_by_repeats, other.root_by_repeats),
        )

    @property
    def has_doubtful_counts(self) -> bool:
        """Whether whole weights are so large that they may well be sizes, and not repeats."""
        return self.observations > _MOST_LIKELY_REPEATS * self.n_rows

    @property
    def rows_in_effect(self) -> float:
        """Kish's number, even if the weights count repeats."""
        return (self.weight / self.root_by_rows) ** 2

    @property
    def observations(self) -> float:
        """The number of equally weighted rows whose mean would be as precise."""
        return (self.weight / (self.root_by_repeats if self.are_counts else self.root_by_rows)) ** 2


def repeats_of(w: Array) -> Array:
    """Return how many observations each of all the rows stands for, given its sample weight."""
    return w if SampleSize.of(w, len(w)).are_counts else (w > 0).astype(np.float64)
