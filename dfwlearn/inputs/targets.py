"""The kinds of target. Each says how to read y, what to learn of it first, and its loss."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator

from dfwlearn.engine.partition import Source
from dfwlearn.inputs import read
from dfwlearn.inputs.column_labels import check_target_names, record_target_names
from dfwlearn.inputs.convert import check_finite, describe, to_matrix, to_observed
from dfwlearn.inputs.frames import Names, column_names
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.losses import ObservedSquared, ScoreLoss, Squared, TargetKind
from dfwlearn.kernels.matrix import TINY, Array, Centre, Matrix
from dfwlearn.kernels.moments import Moments, column_moments
from dfwlearn.kernels.observed import ObservedChunk, observed_moments

LARGEST_SQUARE = 1e150  # such a mean square can itself be squared


def checked_moments(
    A: Matrix, w: Array | None, name: str, names: Names, hint: str = "", has_gaps: bool = False
) -> Moments:
    """Return the column moments of a piece whose values are finite and can be squared."""
    moments = (observed_moments if has_gaps else column_moments)(A, w)
    with np.errstate(over="ignore", invalid="ignore"):
        bad = ~(
            moments.mean**2 + moments.squares / np.maximum(moments.weight, TINY) < LARGEST_SQUARE
        )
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

    loss: ScoreLoss
    intercept: Array
    """The best intercept for W = 0, on centred data."""
    loss_at_zero: float | None
    """None if it takes a pass over the rows."""
    totals: Array | None = None
    """The weight of each output's targets; None if centring settles the intercept for good."""
    centre: Centre | None = None
    classes: Array | None = None
    class_weights: Array | None = None
    has_gaps: bool = False
    """Whether y stores only its observed entries."""

    @classmethod
    def of(cls, loss: ScoreLoss, totals: Array, weight: float, fit_intercept: bool) -> Encoding:
        """Set a loss up, given the weighted sum of each output's targets and the total weight."""
        intercept = loss.best_intercept(totals / weight) if fit_intercept else np.zeros(len(totals))
        return cls(loss, intercept, loss.value_at(intercept, totals, weight), totals)

    @property
    def offset(self) -> Array | float:
        """What centring took off the targets."""
        return 0.0 if self.centre is None else self.centre.mean

    @property
    def scale(self) -> Array:
        """What the targets were then divided by."""
        return np.ones(len(self.intercept)) if self.centre is None else self.centre.divisors

    def encode(self, y: Matrix, w: Array | None) -> tuple[Matrix, Array | None]:
        """Return a piece's targets and weights as the loss takes them."""
        if self.classes is None:
            return y, w
        codes = np.searchsorted(self.classes, y)
        if self.class_weights is not None:
            w = self.class_weights[codes] * (1.0 if w is None else w)
        if self.loss.targets is TargetKind.CLASSES:
            return codes, w
        table = sp.identity(len(self.classes), bool, "csr")[:, -len(self.intercept) :]
        return table[codes], w

    def chunk(self, start: int, X: Matrix, y: Matrix, w: Array | None, centre: Centre) -> Chunk:
        """Return the chunk of a block's rows, whose features are taken about `centre`."""
        kind = ObservedChunk if self.has_gaps else Chunk
        y, w = self.encode(y, w)
        return kind(X, y, w, self.loss, len(self.intercept), centre, self.centre, start)


class Targets(ABC):
    """A kind of target. It travels to the workers, so it holds no data."""

    n_outputs = 2
    """The number of outputs, or a lower bound while y is unread."""
    names: Names = None
    """The column labels of y, if it is a frame with a column for each output."""

    @abstractmethod
    def source(self, y: Any) -> Source:
        """Return y as a source."""

    @abstractmethod
    def summarise(self, y: Matrix, w: Array | None) -> Any:
        """Check a piece, and return a summary that ``+`` pools with the others."""

    def check_whole(self, summary: Any) -> None:  # noqa: B027
        """Refuse what a fold may be, but the whole of y may not."""

    @abstractmethod
    def encoding(self, summary: Any, fit_intercept: bool) -> Encoding:
        """Set the problem up from the pooled summary."""


class RealTargets(Targets):
    """A table of numbers."""

    flat = False
    """Whether y is a vector."""

    def __init__(
        self, loss: ScoreLoss | None = None, can_skip: bool = True, standardize: bool = False
    ) -> None:
        self.standardize = standardize
        self.loss = loss or Squared()
        self._hint = " To skip it, set missing_targets='ignore'." * can_skip

    @staticmethod
    def _convert(piece: Any) -> Matrix:
        return to_matrix(piece, "y", vector=True)

    def source(self, y: Any) -> Source:
        found = read.numeric_source("y", y, self._convert)
        self.names = column_names(y)
        self.n_outputs = read.width(found.data)
        self.flat = (
            self.names is None and (y.ndim if hasattr(y, "ndim") else np.asarray(y).ndim) == 1
        )
        return found

    def summarise(self, y: Matrix, w: Array | None) -> Moments:
        return checked_moments(y, w, "y", self.names, self._hint)

    def encoding(self, summary: Moments, fit_intercept: bool) -> Encoding:
        if not self.loss.absorbs_mean:
            return Encoding.of(
                self.loss, summary.weight * summary.mean, summary.weight, fit_intercept
            )
        centre = summary.centre(fit_intercept, summary.scale if self.standardize else None)
        squares = summary.mean_squares(fit_intercept) / centre.divisors**2
        at_zero = 0.5 * summary.weight * float(squares.sum())
        return Encoding(self.loss, np.zeros(len(summary.mean)), at_zero, None, centre)


class ObservedTargets(RealTargets):
    """A table of numbers in which NaN stands for a value that was not observed."""

    @staticmethod
    def _convert(piece: Any) -> Matrix:
        return to_observed(piece, "y", vector=True)

    def summarise(self, y: Matrix, w: Array | None) -> Moments:
        return checked_moments(y, w, "y", self.names, has_gaps=True)

    def check_whole(self, summary: Moments) -> None:
        if (empty := np.flatnonzero(summary.weight == 0)).size:
            raise ValueError(
                f"Column {describe(empty[0], self.names)} of y has no observed value with any "
                f"weight, so its task cannot be learned (such columns: {empty.size}). Drop it."
            )

    def encoding(self, summary: Moments, fit_intercept: bool) -> Encoding:
        # A fold can lack a task, which then gets the mean of all.
        overall = summary.weight @ summary.mean / (summary.weight.sum() or 1.0)
        means = fit_intercept * np.where(summary.weight > 0, summary.mean, overall)
        centre = Centre(None, means, summary.scale if self.standardize else None)
        squares = summary.mean_squares(fit_intercept) / centre.divisors**2
        at_zero = 0.5 * float(summary.weight @ squares)
        return Encoding(
            ObservedSquared(), 0 * summary.mean, at_zero, summary.weight, centre, has_gaps=True
        )


def validate_inputs(
    estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any, targets: Targets, reset: bool
) -> list[Source]:
    """Return X, y and the weights as sources. With `reset`, note X's columns on `estimator`."""
    read.require_y(estimator, y)
    features = read.features(estimator, X, reset)
    sources = [features, targets.source(y), read.weights(sample_weight, features)]
    read.check_known_lengths(*sources)
    if not reset:
        check_target_names(estimator, targets.names)
    return sources


def validate_for_fit(
    draft: BaseEstimator, X: Any, y: Any, sample_weight: Any, targets: Targets, is_warm: bool
) -> list[Source]:
    """Return `validate_inputs`, and note the names of the targets on the `draft` of a fit."""
    sources = validate_inputs(draft, X, y, sample_weight, targets, reset=not is_warm)
    record_target_names(draft, targets.names, reset=not is_warm)
    return sources
