"""The estimators' own scores, as sums over rows that can be taken wherever the rows are."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from dfwlearn.base.predictor import Predictor
from dfwlearn.engine.base import NOTHING, add
from dfwlearn.engine.graph import check_indexes
from dfwlearn.engine.partition import Source, is_lazy
from dfwlearn.engine.session import open_engine, sum_streaming
from dfwlearn.inputs.targets import RealTargets
from dfwlearn.kernels.losses.base import NumberLoss, ScoreLoss, TargetKind
from dfwlearn.kernels.matrix import (
    Array,
    Centre,
    Matrix,
    entries,
    take_rows,
    tile_rows,
    tiles,
    to_dense,
)
from dfwlearn.kernels.moments import Moments
from dfwlearn.objectives.problem import Problem


class RowMetric(ABC):
    """A score that is a function of some sums over the rows."""

    @abstractmethod
    def predictions(self, scores: Array) -> Array:
        """Return what is compared with the targets, given a model's scores."""

    @abstractmethod
    def compare(self, predicted: Array, y: Matrix, w: Array) -> Any:
        """Return the sums of some rows."""

    @abstractmethod
    def value(self, sums: Any) -> float:
        """Return the score, given the sums of all rows."""

    def sums(self, X: Matrix, y: Matrix, w: Array | None, model: Predictor) -> Any:
        """Return the sums of a model on some rows."""
        total = NOTHING
        w = np.ones(X.shape[0]) if w is None else w
        for rows, scores in model.tiles(X):
            total = add(total, self.compare(self.predictions(scores), take_rows(y, rows), w[rows]))
        return total

    def _predict(self, model: Predictor, convert: Callable[[Any], Matrix], piece: Any) -> Array:
        parts = [self.predictions(scores) for _, scores in model.tiles(convert(piece))]
        return np.concatenate(parts) if parts else np.zeros(0)

    def _compare_block(self, predicted: Array, y: Matrix, w: Array | None) -> Any:
        total = NOTHING
        w = np.ones(len(predicted)) if w is None else w
        for rows in tiles(len(predicted), tile_rows(y.shape[1] if y.ndim > 1 else 1)):
            total = add(total, self.compare(predicted[rows], take_rows(y, rows), w[rows]))
        return total

    def score(self, model: Predictor, sources: list[Source]) -> float:
        """Return the score on X, y and the weights. A lazy X is never held as a whole."""
        X, y, w = sources
        if not any(is_lazy(source.data) for source in sources):
            check_indexes(sources, {})
            return self.value(self.sums(X.data, y.data, w.data, model))
        sums = sum_streaming(sources, self.sums, model)
        if sums is None:  # the rows must be counted and cut first, so hold their predictions
            predict = partial(self._predict, model, X.convert)
            X = replace(X, convert=predict, data=X.data if is_lazy(X.data) else predict(X.data))
            with open_engine([X, y, w]) as engine:
                sums = engine.sum(self._compare_block)
        return self.value(sums)


@dataclass(frozen=True)
class Accuracy(RowMetric):
    """The weighted share of rows whose label, or whole set of labels, is predicted."""

    decide: Callable[[Array], Array]
    is_masked: bool = False
    """Whether y stores the annotated labels alone. A row without any does not count."""

    def predictions(self, scores: Array) -> Array:
        return self.decide(scores)

    def compare(self, predicted: Array, y: Matrix, w: Array) -> Array:
        truth = to_dense(y)
        if predicted.shape != truth.shape:
            raise ValueError(
                f"y has rows of shape {y.shape[1:]}, the model's {predicted.shape[1:]}."
            )
        if isinstance(truth[0], str) != isinstance(predicted[0], str):
            raise ValueError(
                f"y has labels such as {truth[0]!r}, but the classes are like {predicted[0]!r}."
            )
        is_right = predicted == truth
        if self.is_masked:
            is_annotated = np.zeros(y.shape, bool)
            is_annotated[entries(y, slice(0, len(w)))[:2]] = True
            is_right, w = is_right | ~is_annotated, w * is_annotated.any(axis=1)
        is_right = is_right.reshape(len(truth), -1).all(axis=1)
        return np.array([w @ is_right, w.sum()])

    def value(self, sums: Array) -> float:
        right, total = sums
        if not total:
            raise ValueError("Sample weights must contain at least one non-zero number.")
        return float(right / total)


def _observed(predicted: Array, y: Matrix, is_masked: bool) -> tuple[Any, Any, Array, Array]:
    """Return the rows and columns of the targets that count, their predictions, and themselves."""
    n, m = y.shape
    if m != predicted.shape[1]:
        raise ValueError(f"y has {m} columns, but the model has {predicted.shape[1]} targets.")
    if not is_masked:
        return np.s_[:], np.s_[:], predicted.astype(np.float64), to_dense(y)
    rows, columns, _ = entries(y, slice(0, n))
    return rows, columns, predicted[rows, columns, None].astype(np.float64), y.data[:, None]


@dataclass(frozen=True)
class MeanLoss(RowMetric):
    """The weighted mean of minus a row's loss, with its targets divided by their `scale`."""

    loss: ScoreLoss
    scale: Array
    least: Array | float = -np.inf
    """Lower scores count as this."""

    @classmethod
    def for_fold(cls, loss: ScoreLoss, problem: Problem) -> MeanLoss:
        """Return the held-out loss of a fold, given the problem of its training rows."""
        null = problem.null
        if not (isinstance(loss, NumberLoss) and loss.has_log_link and null.is_free):
            return cls(loss, null.centre.divisors)
        # A fold without any event of a target predicts 0, and that one loss would swamp the rest.
        # So such a target is given the mean of the rarest other one, over the number of rows.
        assert null.totals is not None
        has_events = null.totals > 0
        intercept = null.intercept + loss.score_centre(null.centre).mean
        rarest = intercept[has_events].min() if has_events.any() else 0.0
        typical = np.where(has_events, intercept, rarest)
        return cls(loss, null.centre.divisors, typical - np.log(problem.design.n_rows))

    def predictions(self, scores: Array) -> Array:
        return np.maximum(scores, self.least)

    def compare(self, predicted: Array, y: Matrix, w: Array) -> Array:
        if self.loss.targets is TargetKind.INDICATORS:
            value = self.loss.derivatives(predicted, entries(y, slice(0, len(w)))[:2], w).value
        else:
            centre = self.loss.score_centre(Centre(None, 0 * self.scale, self.scale))
            predicted = (predicted - centre.mean) / centre.divisors
            rows, columns, scores, truth = _observed(predicted, y, self.loss.is_masked)
            scale = self.scale[columns, None] if self.loss.is_masked else self.scale
            value = self.loss.derivatives(scores, truth / scale, w[rows]).value
        constants = self.loss.constants(y, self.scale)
        return np.array([value + (0.0 if constants is None else w @ constants), w.sum()])

    def value(self, sums: Array) -> float:
        return -float(sums[0] / sums[1]) if sums[1] else float("nan")


@dataclass(frozen=True)
class MeanExplained(RowMetric):
    """R^2, or D^2 if the loss has errors of its own, averaged over the targets that have one."""

    targets: RealTargets

    def predictions(self, scores: Array) -> Array:
        return scores

    def compare(self, predicted: Array, y: Matrix, w: Array) -> tuple[Array, Moments, Array]:
        """Return each target's weighted error, its moments, and how often it is seen."""
        (n, m), is_masked = y.shape, self.targets.loss.is_masked
        rows, columns, scores, truth = _observed(predicted, y, is_masked)
        self.targets.check_range(y, None)
        moments, errors = self.targets.summarise(y, w), self.targets.loss.errors(scores, truth)
        if not is_masked:
            return w @ errors, moments, np.full(m, n)
        sums = np.bincount(columns, w[rows] * errors[:, 0], m).astype(np.float64)
        return sums, moments, np.bincount(columns, minlength=m)

    def value(self, sums: tuple[Array, Moments, Array]) -> float:
        errors, moments, counts = sums
        is_defined = (counts >= 2) & (moments.weight > 0)
        if not is_defined.any():
            message = "R^2 is not defined for fewer than two samples, or without any weight."
            warnings.warn(message, UndefinedMetricWarning, stacklevel=5)
            return float("nan")
        of_mean = self.targets.loss.errors_of_mean(moments)
        varies = (moments.variance > 0) & (of_mean > 0)
        unexplained = np.divide(errors, of_mean, out=1.0 * (errors > 0), where=varies)
        return float(1 - unexplained[is_defined].mean())
