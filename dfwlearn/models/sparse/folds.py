"""Cross-validation for ``mu="auto"``, where the rows' weights are too uneven for an estimate.

The estimate in `radius` gives every row the same leverage, but a row's leverage grows with its
weight. A fold is one more problem over the same columns, in which its test rows have no weight.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dfwlearn.choice.fold_assignment import FOLDS, NEGLIGIBLE, assign_folds, is_cross_table
from dfwlearn.engine.base import Engine
from dfwlearn.kernels.losses.likelihoods import Logistic
from dfwlearn.kernels.matrix import Array, Matrix, tiles
from dfwlearn.kernels.sample_size import repeats_of
from dfwlearn.models.sparse.losses import VectorLoss

# Kish's effective rows per row. Balanced classes of 3:1, which are still well estimated, have 0.75.
_EVEN = 0.7
_ENOUGH_TEST_ROWS = 2000  # effective ones, which tell two radii apart; no more folds are fitted
_TRUNCATED = 2  # times the root of the number of rows: a share that vanishes, as its bias must
_TILE_ENTRIES = 2**20  # of X, which are converted to double precision at a time
_NEVER_TESTED = -1


class Split(NamedTuple):
    """One problem's loss on the training rows of a fold, and on its test rows."""

    train: VectorLoss
    test: VectorLoss


def _project(start: int, A: Matrix, direction: Array) -> Array:
    """Return these columns' part of ``X @ direction``."""
    own, height = direction[start : start + A.shape[0]], 1 + _TILE_ENTRIES // A.shape[1]
    return sum((A[tile].T @ own[tile] for tile in tiles(len(own), height)), np.zeros(A.shape[1]))


def _truncated(w: Array, repeats: Array) -> Array:
    """Cap the largest weights and keep the total, so that no few rows decide a test score.

    No cap is below the mean, so rows of next to no weight still count for next to nothing.
    """
    each = w / repeats
    count = min(int(_TRUNCATED * math.sqrt(len(w))), len(w) // 2)
    capped = repeats * np.minimum(each, max(np.sort(each)[-count - 1], w.sum() / repeats.sum()))
    return capped * (w.sum() / capped.sum())


def _reweighted(loss: VectorLoss, w: Array) -> VectorLoss:
    """Return the loss under other weights, with the intercept that its empty model then has."""
    if not loss.has_intercept:
        return replace(loss, w=w)
    if loss.form.is_quadratic:
        return replace(loss, w=w, null_intercept=float(w @ loss.y[:, 0] / w.sum()))
    return replace(loss, w=w, null_intercept=Logistic().link(w[loss.y[0]].sum() / w.sum()))


def splits_if_uneven(
    engine: Engine, losses: tuple[VectorLoss, ...], sample_weight: Array, scales: Array
) -> list[Split]:
    """Return each problem on each stratified fold, or nothing if the rows weigh about the same."""
    w, repeats = losses[0].w, repeats_of(sample_weight)
    rows = np.flatnonzero(w)
    each = w[rows] / repeats[rows]
    each /= each.max()
    observations = (repeats[rows] @ each) ** 2 / (repeats[rows] @ each**2)
    matters = each > NEGLIGIBLE * np.average(each, weights=repeats[rows])
    if observations >= _EVEN * (repeats[rows] @ matters):
        return []

    direction = np.random.default_rng(0).standard_normal(len(scales)) / scales
    keys, classes = engine.scan(_project, direction)[None], np.zeros(len(w), np.intp)
    if losses[0].form.is_quadratic:
        keys = np.vstack([keys, losses[0].y.T])
    else:
        for number, loss in enumerate(losses, 1):
            classes[loss.y[0]] = number

    if is_cross_table(keys[0, rows], classes[rows]):  # a share of each cell is like the whole
        return [Split(loss, loss) for loss in losses]

    folds, test_weight = np.full(len(w), _NEVER_TESTED), np.zeros(len(w))
    for number in np.unique(classes[rows]):
        members = rows[classes[rows] == number]
        own = assign_folds(keys[:, members])
        if own.any():  # or else the class has one row, which no other could predict
            folds[members] = (own + number) % FOLDS
            test_weight[members] = _truncated(w[members], repeats[members])

    splits = []
    needed = math.ceil(FOLDS * _ENOUGH_TEST_ROWS / observations)
    for fold in np.unique(folds[folds != _NEVER_TESTED])[:needed]:
        train, test = w * (folds != fold), test_weight * (folds == fold)
        splits += [Split(_reweighted(loss, train), replace(loss, w=test)) for loss in losses]
    return splits
