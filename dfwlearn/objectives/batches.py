"""The rows that a solver works on: all of them, or a random batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dfwlearn.engine.base import Engine
from dfwlearn.kernels.sample import Batch, on_batch, total_weight

_SURELY_FILLED = 64  # a batch of this expected size is empty once in 10^27 draws


class Batches:
    """Sums over the current batch, which ``draw(chunk, batch)`` cuts out on each worker."""

    def __init__(
        self, engine: Engine, n_rows: int = 0, draw: Callable[[Any, Batch], Any] | None = None
    ) -> None:
        self.engine, self._n_rows, self._draw = engine, n_rows, draw
        self._batch: Batch | None = None
        self._ever = False

    @property
    def sampled(self) -> bool:
        """Whether sums are estimates."""
        return self._batch is not None

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return the sum over chunks of ``function(chunk, *args)``: one round."""
        if not self._ever:
            return self.engine.sum(function, *args)
        share = self._batch.share if self._batch else 1.0
        return self.engine.sum(on_batch, self._draw, self._batch, function, *args, share=share)

    def resample(self, size: float, rng: np.random.RandomState) -> bool:
        """Draw about `size` rows afresh, or all if there are no more; return if sums change."""
        before, self._batch = self._batch, None
        while size < self._n_rows:
            self._batch = Batch(int(rng.randint(2**31 - 1)), size / self._n_rows)
            self._ever = True
            if size >= _SURELY_FILLED or self.sum(total_weight):
                break
        return self._batch != before
