"""Assigns rows to folds by their values: order plays no part, and repeats stay together."""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels.matrix import Array, Matrix

FOLDS = 5
NEGLIGIBLE = 1e-4  # of the mean weight: all lighter rows together hold less than the default tol
_SAME_KEY = 1e-10  # of the range of the keys: rows that are closer are repeats


def row_keys(X: Matrix, Y: Matrix, x_scale: Array | float = 1.0) -> Array:
    """Return a random projection of each row of X, and one of Y."""
    rng = np.random.default_rng(0)
    return np.array(
        [X @ (rng.standard_normal(X.shape[1]) / x_scale), Y @ rng.standard_normal(Y.shape[1])]
    )


def _runs(keys: Array, unit: float | None = None) -> Array:
    """Return a number for each key, in rising order, which repeats share.

    `unit` is what their closeness is relative to: by default, the range of the keys.
    """
    order = np.argsort(keys)
    is_new = np.diff(keys[order]) > _SAME_KEY * (np.ptp(keys) if unit is None else unit)
    numbers = np.empty(len(keys), np.intp)
    numbers[order] = np.append(0, np.cumsum(is_new))
    return numbers


def assign_folds(keys: Array) -> Array:
    """Return the number of each row's fold."""
    places = np.sum([part / (np.ptp(part) or 1.0) for part in keys], axis=0)
    return _runs(places, unit=1.0) % FOLDS


def held_out_shares(keys: Array, repeats: Array, classes: Array) -> Array:
    """Return the share of each row that each fold tests; a row stands for so many `repeats`.

    Copies of a row stay together, or else they would test each other. But if the same features
    also occur with other targets, equal rows are separate observations, and are spread over the
    folds. So is each of the `classes`, unless it has one row, which is never tested.
    """
    x, y = _runs(keys[0]), _runs(keys[1])
    order = np.lexsort((y, x, classes))
    x, y, by_class, repeats = x[order], y[order], classes[order], repeats[order]
    is_new = np.append(True, (np.diff(x) != 0) | (np.diff(y) != 0))
    is_spread = np.bincount(x[is_new])[x] > 1

    # The observations are dealt to the folds in turn. A row's are those from `first` to `last`.
    dealt = np.where(is_spread, repeats, is_new).astype(np.int64)
    last = np.cumsum(dealt) - 1
    first = last - np.maximum(dealt, 1) + 1
    turn = np.arange(FOLDS)[:, None]
    counts = (last - turn) // FOLDS - (first - 1 - turn) // FOLDS
    may_be_tested = np.bincount(by_class, dealt)[by_class] > 1
    shares = np.empty(counts.shape)
    shares[:, order] = may_be_tested * counts / (last - first + 1)
    return shares


def is_cross_table(x_keys: Array, classes: Array) -> bool:
    """Return whether the rows are cells, one for each class at each value of the features.

    Such a row must not be held out whole, since that would leave only the other classes there.
    """
    x = _runs(x_keys)
    is_each_once = len(np.unique([x, classes], axis=1).T) == len(x)
    return is_each_once and bool((np.bincount(x)[x] > 1).mean() > 1 / 2)
