"""The folds that a fit makes for itself, and the loss by which it scores them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from dfwlearn.base.metrics import MeanExplained, MeanLoss, RowMetric
from dfwlearn.choice.doubts import has_uneven_weights
from dfwlearn.choice.fold_assignment import (
    FOLDS,
    NEGLIGIBLE,
    held_out_shares,
    is_cross_table,
    row_keys,
)
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.summary import DataSummary, Fold
from dfwlearn.inputs.targets import Encoding, RealTargets, Targets
from dfwlearn.kernels.losses.base import NumberLoss, TargetKind
from dfwlearn.kernels.matrix import Array, Matrix, row_dots, to_dense

_MOST_ROWS = 200_000  # that may be tested, so that the driver needs nothing of the size of the data
_TEST_ROWS = 2000  # of like weight, which settle the choice, so further folds are not fitted
_FARTHER = 2  # times as far above the largest target as any held-out row: a new one may be so
_LOG_LOSS = 0.15  # its weight in the score of classes; with more, accuracy suffers on small sets
_SMALL_TARGETS = 0.25  # the quantile of the targets' errors; rarer events give too noisy a ratio


class _Rows(NamedTuple):
    """What decides the folds of some rows that have weight."""

    numbers: Array
    keys: Array
    classes: Array
    weights: Array
    class_weights: Array
    is_whole: Array
    """Whether the targets are whole numbers."""


def _listed(
    start: int, X: Matrix, y: Matrix, w: Any, encoding: Encoding, scale: Array, step: int
) -> list[_Rows]:
    rows = np.arange(-start % step, X.shape[0], step)
    X, y = (X, y) if step == 1 else (X[rows], y[rows])
    w = np.ones(len(rows)) if w is None else w[rows]
    codes: Array = np.zeros(len(rows), np.intp)
    by_class = np.ones(len(rows))
    if encoding.classes is not None:
        codes = np.asarray(np.searchsorted(encoding.classes, y))
        by_class = by_class if encoding.class_weights is None else encoding.class_weights[codes]
        y = codes[:, None]
    values = y.data if sp.issparse(y) else y
    is_whole = np.full(len(rows), values.dtype.kind != "f" or not (values % 1).any())
    parts = start + rows, row_keys(X, y, scale), codes, w, by_class, is_whole
    return [_Rows(*(part[..., w * by_class > 0] for part in parts))]


@dataclass(frozen=True)
class _Shared:
    """A fold that tests a share of each of some rows, and trains on all else."""

    numbers: Array
    shares: Array

    def counts(self, start: int, y: Matrix) -> tuple[Array, Array]:
        test = np.zeros(y.shape[0])
        own = slice(*np.searchsorted(self.numbers, [start, start + len(test)]))
        test[self.numbers[own] - start] = self.shares[own]
        return 1 - test, test


class OwnFolds(NamedTuple):
    """Up to five folds. Where all the rows may be tested, their order plays no part."""

    folds: list[Fold]
    heaviest: float
    """The weight at which a test row's is clipped, so that a few do not decide the score."""
    unclipped: float
    """The share of all the weight that this leaves."""


def own_folds(engine: Engine, whole: DataSummary) -> OwnFolds:
    """Return the folds that check an automatic mu."""
    design, step = whole.problem.design, math.ceil(engine.n_rows / _MOST_ROWS)
    # The keys are of whole rows, so that leaving out unused columns changes no fold.
    scale = whole.columns.widened(design.centre.divisors)
    parts = engine.scan(_listed, whole.encoding, np.where(scale > 0, scale, 1.0), step)
    parts = sorted((part for part in parts if part.numbers.size), key=lambda part: part.numbers[0])
    if not parts:
        return OwnFolds([], math.inf, 1.0)
    rows = _Rows(*map(np.hstack, zip(*parts, strict=True)))
    rows = _Rows(*(part[..., rows.weights > NEGLIGIBLE * rows.weights.mean()] for part in rows))
    w, needed, heaviest = rows.weights, float(_TEST_ROWS), math.inf
    if design.size.are_counts and rows.is_whole.all():
        repeats = w
    else:  # no part of an importance can be held out, nor of the exposure of a rate
        is_table = is_cross_table(rows.keys[0], rows.classes)
        repeats = np.full(len(w), FOLDS if is_table else 1)
    shares = held_out_shares(rows.keys, repeats, rows.classes)
    is_heaviest_split = 0 < shares[:, w.argmax()].max() < 1
    if has_uneven_weights(whole.problem) and not is_heaviest_split:
        # Each fold then lacks other heavy rows, so no few folds stand for the rest.
        needed, heaviest = math.inf, float(np.median(w))
    tested = np.count_nonzero(shares, axis=1)
    is_used = (tested > 0) & (np.cumsum(tested) - tested < needed)
    folds: list[Fold] = [_Shared(rows.numbers[own > 0], own[own > 0]) for own in shares[is_used]]
    unclipped = np.minimum(w, heaviest) @ rows.class_weights / (w @ rows.class_weights)
    return OwnFolds(folds, heaviest, float(unclipped))


def target_sizes(whole: DataSummary) -> tuple[Array | None, float]:
    """Return what each target's error is relative to, as in `score`; None for one pooled loss.

    Also return the loss of the least of them in the fit, as a share of the mean.
    """
    loss = whole.problem.loss
    if not (isinstance(loss, NumberLoss) and (loss.is_quadratic or loss.has_log_link)):
        return None, 1.0
    in_fit, raw = whole.target_losses, loss.errors_of_mean(whole.of_targets)
    sizes = np.maximum(in_fit, np.quantile(in_fit[in_fit > 0], _SMALL_TARGETS, method="lower"))
    units = np.divide(raw, in_fit, out=np.ones_like(raw), where=in_fit > 0)
    return sizes * units, float(sizes.min() / sizes.mean())


def _largest(start: int, X: Matrix, y: Matrix, w: Array | None) -> list[Array]:
    y = y if w is None else y[w > 0]
    return [to_dense(y.max(axis=0)).ravel()] if y.shape[0] else []


def ceilings(engine: Engine, whole: DataSummary) -> Array | float:
    """Return `HeldOutLoss.ceilings`."""
    loss = whole.problem.loss
    if not (isinstance(loss, NumberLoss) and loss.has_log_link):
        return math.inf
    largest = np.max(engine.scan(_largest), axis=0).astype(np.float64)
    return np.log(np.where(largest > 0, largest, np.inf))


@dataclass(frozen=True)
class HeldOutLoss(RowMetric):
    """The sum of the test rows' losses. It travels to the workers, so it holds no data."""

    encoding: Encoding
    targets: Targets
    pooled: MeanLoss
    sizes: Array | None
    heaviest: float
    ceilings: Array | float
    """Under a log link, the score of each target's largest value."""

    def predictions(self, scores: Array) -> Array:
        # A prediction above every target shows a model that goes on rising where the data levels
        # off. Some new rows lie farther out than any of these, and there the error explodes.
        scores = scores + (_FARTHER - 1) * np.maximum(scores - self.ceilings, 0)
        return self.pooled.predictions(scores)

    def compare(self, predicted: Array, y: Matrix, w: Array) -> float:
        w = np.minimum(w, self.heaviest)
        if self.sizes is not None:
            assert isinstance(self.targets, RealTargets)
            errors = MeanExplained(self.targets).compare(predicted, y, w)[0]
            return float(errors @ (1 / self.sizes))
        if self.encoding.classes is not None:
            y, w = cast(tuple[Matrix, Array], self.encoding.encode(y, w))
        if self.pooled.loss.targets is TargetKind.CLASSES:
            # Among a few rows, one bold miss would decide the log loss alone. Brier's score is
            # bounded, but alone it hardly minds bold misses.
            logs = self.pooled.loss.derivatives(predicted.copy(), y, w).value
            errors = self.pooled.loss.derivatives(predicted, y, None).residual
            null = self.encoding.null
            logs *= null.weights[0] / null.value  # to the size of Brier's score
            return float(w @ row_dots(errors, errors) + _LOG_LOSS * logs)
        return float(self.pooled.compare(predicted, y, w)[0])

    def value(self, sums: float) -> float:
        return sums
