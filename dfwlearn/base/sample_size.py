"""How many observations some weighted rows amount to, whatever the overall scale of the weights.

Weights that are all whole multiples of the least one are counts of repeated rows. Any others say
how much a row matters, and each row is then one observation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfwlearn.kernels.matrix import Array

_MOST_REPEATS = 1000  # beside a weight that is smaller still, any other would pass for a multiple
_WHOLE = 1e-6  # the relative rounding of weights that were scaled in single precision


@dataclass(frozen=True)
class SampleSize:
    """A summary of weights; ``+`` pools two sets of rows."""

    n_rows: int
    """The rows that have any weight."""
    weight: float
    levels: tuple[float, ...] | None
    """The distinct positive weights in increasing order, or None if they are too many."""

    @classmethod
    def of(cls, w: Array | None, n_rows: int) -> SampleSize:
        """Summarise the weights of `n_rows` rows; None stands for ones."""
        if w is None:
            return cls(n_rows, float(n_rows), (1.0,))
        return cls(int(np.count_nonzero(w)), float(w.sum()), _levels(w))

    def __add__(self, other: SampleSize) -> SampleSize:
        levels = None
        if self.levels is not None and other.levels is not None:
            levels = _levels(np.array(self.levels + other.levels))
        return SampleSize(self.n_rows + other.n_rows, self.weight + other.weight, levels)

    @property
    def observations(self) -> float:
        """The rows, each counted as often as it is repeated."""
        if self.levels and self.levels[-1] <= _MOST_REPEATS * (1 + _WHOLE) * self.levels[0]:
            repeats = np.array(self.levels) / self.levels[0]
            if np.allclose(repeats, np.round(repeats), rtol=_WHOLE, atol=0):
                return self.weight / self.levels[0]
        return float(self.n_rows)


def _levels(w: Array) -> tuple[float, ...] | None:
    levels = np.unique(w[w > 0])
    return tuple(levels.tolist()) if len(levels) <= _MOST_REPEATS else None
