"""Random batches of rows, drawn where the rows are."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.matrix import Array


def uniform_numbers(seed: int, start: int, count: int) -> Array:
    """Return `count` numbers of the stream of `seed`, from number `start` on."""
    stream = np.random.PCG64(seed)
    stream.advance(start)
    return np.random.Generator(stream).random(count)


class Batch(NamedTuple):
    """Row i is in the batch if number i of the stream of `seed` is below `share`.

    So a batch is the same however the rows are chunked, and after a worker is lost.
    """

    seed: int
    share: float

    def rows(self, start: int, count: int) -> Array:
        """Return which of `count` rows are drawn, the first being row `start` of the data."""
        return np.flatnonzero(uniform_numbers(self.seed, start, count) < self.share)


def batch_of(chunk: Chunk, batch: Batch) -> Chunk:
    """Return the drawn rows, weighted so that their sums estimate those of the whole chunk."""
    rows = batch.rows(chunk.start, chunk.X.shape[0])
    w = (np.ones(len(rows)) if chunk.w is None else chunk.w[rows]) / batch.share
    if not len(rows):  # kernels expect a row
        rows = np.zeros(1, int)
        w = np.zeros(1)
    return dataclasses.replace(chunk, X=chunk.X[rows], y=chunk.y[rows], w=w, cache={})


def on_batch(
    chunk: Any,
    draw: Callable[[Any, Batch], Any],
    batch: Batch | None,
    function: Callable[..., Any],
    *args: Any,
) -> Any:
    """Run a kernel on ``draw(chunk, batch)``, or on the whole chunk for None."""
    if batch is None:
        chunk.cache.pop("batch", None)
        return function(chunk, *args)
    if chunk.cache.get("batch", (None,))[0] != batch:
        chunk.cache["batch"] = batch, draw(chunk, batch)
    return function(chunk.cache["batch"][1], *args)


def total_weight(chunk: Any) -> float:
    """Return the weight of the rows."""
    return chunk.weight
