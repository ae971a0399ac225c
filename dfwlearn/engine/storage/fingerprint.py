"""Tells whether rows that Dask has computed a second time are the same as the first time."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

_PROJECTIONS = 2  # the larger of two random sums is seldom small by chance
_COLUMN_GROUPS = 32  # keeps a fingerprint small, yet a large column hides few others

ROWS_CHANGED = (
    "A worker was lost, and the rows that Dask computed again differ from those that the fit "
    "began with, or come in another order. That happens after a shuffle, a merge or a random "
    "step without a seed. Fit again, or first write the data to storage and read it from there."
)


def _summarise(values: Any) -> Any:
    """Return a checksum of exact values, and random sums over the rows of floating-point ones."""
    if values.dtype.kind == "O":
        return zlib.crc32(repr(values.tolist()).encode())
    if values.dtype not in (np.float32, np.float64) and not sp.issparse(values):
        return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    rows = values if sp.issparse(values) else values.reshape(len(values), -1)
    dtype = np.float32 if rows.dtype == np.float32 else np.float64
    weights = np.random.default_rng(0).standard_normal((_PROJECTIONS, rows.shape[0]), dtype)
    groups = np.arange(rows.shape[1]) % _COLUMN_GROUPS
    with np.errstate(all="ignore"):
        sums = weights @ rows
        if np.isnan(sums).any() and not sp.issparse(rows):
            sums = weights @ np.nan_to_num(rows)
        return np.array([np.bincount(groups, np.real(row)) for row in sums], dtype)


def _agree(first: Any, second: Any) -> bool:
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return type(first) is type(second) and first == second
    # Another machine may round the same computation differently, but not in half the digits.
    with np.errstate(all="ignore"):
        tolerance = np.sqrt(np.finfo(first.dtype).eps) * np.abs(first).max(axis=0)
        return not (np.abs(first - second) > tolerance).any()


@dataclass(frozen=True)
class Fingerprint:
    """The shape and a summary of some arrays. It costs one pass over them."""

    shapes: list[tuple[int, ...]]
    summaries: list[Any]

    @classmethod
    def of(cls, inputs: Sequence[Any]) -> Fingerprint:
        """Take the fingerprint of arrays and sparse matrices, skipping None."""
        present = [values for values in inputs if values is not None]
        return cls([values.shape for values in present], list(map(_summarise, present)))

    def check(self, other: Fingerprint) -> None:
        """Raise a RuntimeError unless `other` is of the same rows in the same order."""
        if self.shapes != other.shapes or not all(map(_agree, self.summaries, other.summaries)):
            raise RuntimeError(ROWS_CHANGED)
