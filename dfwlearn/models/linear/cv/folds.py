"""Cross-validation folds as weights on the rows, so that no row is moved or copied."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfwlearn.engine.base import Engine
from dfwlearn.fitting.summary import Fold
from dfwlearn.kernels.matrix import Array, Matrix


@dataclass(frozen=True)
class _Range:
    """A fold of KFold."""

    low: int
    high: int

    def counts(self, start: int, y: Matrix) -> tuple[Array, Array]:
        rows = np.arange(start, start + y.shape[0])
        test = (self.low <= rows) & (rows < self.high)
        return ~test, test


@dataclass(frozen=True)
class _Stratum:
    """A fold of StratifiedKFold: a range of the members of each class."""

    classes: Array
    before: dict[int, Array]
    """For each block's first row, how many members of each class precede it."""
    low: Array
    high: Array

    def counts(self, start: int, y: Array) -> tuple[Array, Array]:
        codes = np.searchsorted(self.classes, y)
        order = np.argsort(codes, kind="stable")
        place = np.empty(len(y), np.int64)
        place[order] = np.arange(len(y)) - np.searchsorted(codes[order], codes[order])
        place += self.before[start][codes]
        test = (self.low[codes] <= place) & (place < self.high[codes])
        return ~test, test


@dataclass(frozen=True)
class _Listed:
    """A fold of any other splitter."""

    train: Array
    test: Array

    def counts(self, start: int, y: Matrix) -> tuple[Array, Array]:
        rows = slice(start, start + y.shape[0])
        return self.train[rows], self.test[rows]


def _census(start: int, X: Matrix, y: Array, w: Any, classes: Array) -> list[tuple[Any, ...]]:
    """Return a block's first row, the size of each class in it, and where each first occurs."""
    found, first, sizes = np.unique(np.searchsorted(classes, y), True, return_counts=True)
    table = np.zeros((2, len(classes)), np.int64)
    table[1] = np.iinfo(np.int64).max
    table[:, found] = sizes, start + first
    return [(start, *table)]


def _stratified(engine: Engine, count: int, classes: Array) -> list[Fold]:
    starts, sizes, firsts = zip(*sorted(engine.scan(_census, classes)), strict=True)
    passed = np.cumsum(sizes, axis=0)
    totals = passed[-1]
    order = np.argsort(np.min(firsts, axis=0))
    if (rare := np.count_nonzero(totals < count)) == len(classes):
        raise ValueError(f"cv={count} is more than the number of members in each class of y.")
    if rare:
        warnings.warn(
            f"Class {classes.tolist()[totals.argmin()]!r} has only {totals.min()} members, too "
            f"few to be tested in each of the cv={count} folds (such classes: {rare}). "
            "Use fewer folds, or merge rare classes.",
            stacklevel=5,
        )
    # As scikit-learn does, deal the rows to the folds in turn, class after class.
    ends = np.empty_like(totals)
    ends[order] = np.cumsum(totals[order])
    turn = np.arange(count)[:, None]
    dealt = (ends - 1 - turn) // count - (ends - totals - 1 - turn) // count
    edges = np.vstack([0 * totals, np.cumsum(dealt, axis=0)])
    before = dict(zip(starts, passed - sizes, strict=True))
    return [_Stratum(classes, before, *pair) for pair in itertools.pairwise(edges)]


def _tally(rows: Any, n: int) -> Array:
    try:
        counts = np.bincount(np.arange(n)[rows], minlength=n)
    except IndexError as error:
        raise ValueError(f"cv names rows that X, which has {n}, does not have: {error}") from None
    if not counts.any():
        raise ValueError("cv has a split without training rows or without test rows.")
    return counts.astype(np.min_scalar_type(counts.max()))


def counted_folds(engine: Engine, count: int, classes: Array | None) -> list[Fold]:
    """Return the folds of StratifiedKFold, or without `classes` of KFold.

    The driver needs nothing of the size of the data for them.
    """
    n = engine.n_rows
    if count > n:
        raise ValueError(f"cv={count} is more than the number of rows: n_samples={n}.")
    if classes is not None:
        return _stratified(engine, count, classes)
    edges = [i * (n // count) + min(i, n % count) for i in range(count + 1)]
    return [_Range(*pair) for pair in itertools.pairwise(edges)]


def listed_folds(splits: Iterable[tuple[Any, Any]], n: int) -> list[Fold]:
    """Return the folds with these training and test rows, out of `n`."""
    folds: list[Fold] = [_Listed(_tally(train, n), _tally(test, n)) for train, test in splits]
    if not folds:
        raise ValueError("cv yields no split.")
    return folds
