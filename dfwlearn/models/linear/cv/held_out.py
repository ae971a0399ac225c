"""Scores the models of all the folds on their test rows, in one pass."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dfwlearn.base.metrics import RowMetric
from dfwlearn.base.predictor import Predictor
from dfwlearn.engine.base import NOTHING, Engine, add
from dfwlearn.fitting.summary import DataSummary, Fold
from dfwlearn.kernels.matrix import Array, Matrix, tiles
from dfwlearn.objectives.columns import Columns

_TEST_ROWS = 2**13  # that are picked out of a block at a time, so that the copy stays small


class HeldOut(NamedTuple):
    """Some models that were fitted to the training rows of a fold, and how to score them."""

    fold: Fold | None
    metric: RowMetric
    models: list[Predictor]
    columns: Columns
    """Those of X that the models have."""

    @classmethod
    def of(cls, training: DataSummary, metric: RowMetric, models: list[Predictor]) -> HeldOut:
        """Return the test of models that were fitted to these `training` rows."""
        return cls(training.fold, metric, models, training.columns)


def _held_out(start: int, X: Matrix, y: Matrix, w: Array | None, held_out: HeldOut) -> Any:
    """Return the metric's sums on the test rows of a block, for each model."""
    fold, metric, models, columns = held_out
    assert fold is not None
    counts = fold.counts(start, y)[1]
    test = np.flatnonzero(counts)
    total = NOTHING
    for part in tiles(len(test), _TEST_ROWS):
        rows = test[part]
        data = columns.narrowed(X[rows]), y[rows], counts[rows] * (1.0 if w is None else w[rows])
        total = add(total, tuple(metric.sums(*data, model) for model in models))
    return total


def _all_held_out(
    start: int, X: Matrix, y: Matrix, w: Any, folds: list[HeldOut]
) -> tuple[Any, ...]:
    return tuple(_held_out(start, X, y, w, each) for each in folds)


def held_out_scores(engine: Engine, folds: list[HeldOut]) -> list[list[float]]:
    """Return the score of each model of each fold."""
    by_fold = zip(folds, engine.scan(_all_held_out, folds), strict=True)
    return [[fold.metric.value(sums) for sums in own] for fold, own in by_fold]
