"""Assigns rows to folds by their values: order plays no part, and repeats stay together."""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels.matrix import Array, Matrix

FOLDS = 5
_SAME_KEY = 1e-10  # of the range of the keys: rows that are closer are repeats


def row_keys(X: Matrix, Y: Matrix, x_scale: Array | float = 1.0) -> Array:
    """Return a random projection of each row of X, and one of Y."""
    rng = np.random.default_rng(0)
    return np.array(
        [X @ (rng.standard_normal(X.shape[1]) / x_scale), Y @ rng.standard_normal(Y.shape[1])]
    )


def assign_folds(keys: Array) -> Array:
    """Return the number of each row's fold."""
    places = np.sum([part / (np.ptp(part) or 1.0) for part in keys], axis=0)
    order = np.argsort(places)
    folds = np.empty(len(order), np.intp)
    folds[order] = np.append(0, np.cumsum(np.diff(places[order]) > _SAME_KEY)) % FOLDS
    return folds
