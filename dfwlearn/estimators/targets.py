"""The kinds of target. Each says how to read y, what to learn of it first, and its loss."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dfwlearn.engine.partition import Source, is_lazy
from dfwlearn.estimators import inputs
from dfwlearn.estimators.convert import (
    Names,
    check_finite,
    check_numeric_columns,
    column_names,
    describe,
    to_labels,
    to_matrix,
)
from dfwlearn.tasks.losses import Loss, Softmax, Squared
from dfwlearn.tasks.matrix import Array, Centre, Matrix, Moments, column_moments

_LEAST_SHARE = 1e-30  # stands for a class without weight, whose best intercept is minus infinity


def checked_moments(A: Matrix, w: Array | None, name: str, names: Names, hint: str = "") -> Moments:
    """Return the column moments of a piece whose values are finite and can be squared."""
    moments = column_moments(A, w)
    with np.errstate(over="ignore"):
        bad = ~(moments.mean**2 + moments.squares / max(moments.weight, 1e-300) < 1e150)
    if bad.any():
        check_finite(A, name, names, hint)
        raise ValueError(
            f"Input {name} has values too large to work with in column "
            f"{describe(bad.argmax(), names)}. Rescale it."
        )
    return moments


@dataclass(frozen=True)
class Encoding:
    """What the whole of y turned out to be, and how a piece of it enters a chunk."""

    loss: Loss
    intercept: Array
    """The best intercept for W = 0, on centred data."""
    free_intercept: bool
    loss_at_zero: float
    centre: Centre | None = None
    classes: Array | None = None
    class_weights: Array | None = None

    @property
    def offset(self) -> Array | float:
        """What centring took off the targets."""
        return 0.0 if self.centre is None else self.centre.mean

    def encode(self, y: Matrix, w: Array | None) -> tuple[Matrix, Array | None]:
        """Return a piece's targets and weights as the loss takes them."""
        if self.classes is None:
            return y, w
        codes = np.searchsorted(self.classes, y)
        if self.class_weights is not None:
            w = self.class_weights[codes] * (1.0 if w is None else w)
        return codes, w


class Targets(ABC):
    """A kind of target. It travels to the workers, so it holds no data."""

    n_outputs = 2
    """The number of outputs, or a lower bound while y is unread."""

    @abstractmethod
    def source(self, y: Any) -> Source:
        """Return y as a source."""

    @abstractmethod
    def summarise(self, y: Matrix, w: Array | None) -> Any:
        """Check a piece, and return a summary that ``+`` pools with the others."""

    @abstractmethod
    def encoding(self, summary: Any, fit_intercept: bool) -> Encoding:
        """Set the problem up from the pooled summary."""


class RealTargets(Targets):
    """A table of numbers, for least squares."""

    names: Names = None
    flat = False
    """Whether y is a vector."""

    def source(self, y: Any) -> Source:
        found = inputs.source("y", y, partial(to_matrix, name="y", vector=True))
        self.names, self.n_outputs = column_names(y), inputs.width(found.data)
        self.flat = (
            self.names is None and (y.ndim if hasattr(y, "ndim") else np.asarray(y).ndim) == 1
        )
        if is_lazy(y) and self.names is not None:
            check_numeric_columns(y._meta, "y")
        return found

    def summarise(self, y: Matrix, w: Array | None) -> Moments:
        return checked_moments(y, w, "y", self.names)

    def encoding(self, summary: Moments, fit_intercept: bool) -> Encoding:
        at_zero = 0.5 * summary.weight * float(summary.mean_squares(fit_intercept).sum())
        zeros = np.zeros(len(summary.mean))
        return Encoding(Squared(), zeros, False, at_zero, summary.centre(fit_intercept))


@dataclass(frozen=True)
class ClassTotals:
    """The sorted labels that occur, and the weight of each."""

    labels: Array
    totals: Array

    @classmethod
    def of(cls, labels: Array, w: Array | None) -> ClassTotals:
        """Add up the weights label by label."""
        try:
            found, codes = np.unique(labels, return_inverse=True)
        except TypeError as error:
            kinds = " and ".join(sorted({type(label).__name__ for label in labels}))
            raise ValueError(f"The labels in y cannot be sorted: they are {kinds}.") from error
        return cls(found, np.bincount(codes, w, len(found)).astype(np.float64))

    def __add__(self, other: ClassTotals) -> ClassTotals:
        parts = [self.labels, other.labels]
        if len({part.dtype.kind in "US" for part in parts}) > 1:  # NumPy would spell numbers out
            parts = [part.astype(object) for part in parts]
        return self.of(np.concatenate(parts), np.concatenate([self.totals, other.totals]))


class ClassLabels(Targets):
    """One label a row, for the multinomial loss."""

    def __init__(self, class_weight: Any = None) -> None:
        self.class_weight = class_weight

    def source(self, y: Any) -> Source:
        if is_lazy(y) and hasattr(y, "ndim") and inputs.width(y) != 1:
            raise ValueError(f"y should be a 1d array of labels; it has {inputs.width(y)} columns.")
        return inputs.source("y", y, partial(to_labels, warn=not is_lazy(y)))

    def summarise(self, y: Array, w: Array | None) -> ClassTotals:
        return ClassTotals.of(y, w)

    def _class_weights(self, summary: ClassTotals) -> Array | None:
        if self.class_weight is None:
            return None
        totals, labels = summary.totals, summary.labels.tolist()
        if isinstance(self.class_weight, str):
            even = totals.sum() / np.count_nonzero(totals)
            return np.divide(even, totals, out=np.ones_like(totals), where=totals > 0)
        # A fold can lack a class, so a spare key is a mistake only if some class has no key.
        spare = [key for key in self.class_weight if key not in labels]
        if spare and any(label not in self.class_weight for label in labels):
            raise ValueError(f"class_weight names {spare}, which are not among the classes of y.")
        weights = np.array([self.class_weight.get(label, 1.0) for label in labels], np.float64)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("class_weight must hold finite, non-negative weights.")
        return weights

    def encoding(self, summary: ClassTotals, fit_intercept: bool) -> Encoding:
        weights = self._class_weights(summary)
        totals = summary.totals * (1.0 if weights is None else weights)
        if np.count_nonzero(totals) < 2:
            left = summary.labels[totals > 0].tolist()
            raise ValueError(
                "The classifier needs samples of at least 2 classes, but y has "
                + (f"only one class: {left[0]!r}" if left else "no class")
                + (" (not counting those of zero weight)." if len(totals) > 1 else ".")
            )
        shares = totals / totals.sum() if fit_intercept else np.full(len(totals), 1 / len(totals))
        logs = np.log(np.maximum(shares, _LEAST_SHARE))
        intercept = logs if fit_intercept else np.zeros(len(totals))
        at_zero = -float(totals @ logs)
        return Encoding(Softmax(), intercept, fit_intercept, at_zero, None, summary.labels, weights)
