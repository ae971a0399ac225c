"""The kinds of target. Each says how to read y, what to learn of it first, and its loss."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator

from dfwlearn.engine.partition import Source, is_lazy
from dfwlearn.inputs import read
from dfwlearn.inputs.column_labels import check_target_names, record_target_names
from dfwlearn.inputs.convert import check_finite, describe, to_matrix, to_observed
from dfwlearn.inputs.frames import Names
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.losses.base import NullFit, NumberLoss, ScoreLoss, TargetKind
from dfwlearn.kernels.losses.links import IDENTITY, LOG
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import TINY, Array, Centre, Matrix, to_dense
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
    null: NullFit
    classes: Array | None = None
    class_weights: Array | None = None
    is_complete: bool = False
    """Whether y comes as a matrix of observed entries, although it has no gap."""

    def encode(self, y: Matrix, w: Array | None) -> tuple[Matrix, Array | None]:
        """Return a piece's targets and weights as the loss takes them."""
        if self.classes is None:
            if self.is_complete and self.loss.targets is TargetKind.INDICATORS:
                return y > 0, w
            return to_dense(y) if self.is_complete else y, w
        codes = np.searchsorted(self.classes, y)
        if self.class_weights is not None:
            w = self.class_weights[codes] * (1.0 if w is None else w)
        if self.loss.targets is TargetKind.CLASSES:
            return codes, w
        table = sp.identity(len(self.classes), bool, "csr")[:, -len(self.null.intercept) :]
        return table[codes], w

    def chunk(self, start: int, X: Matrix, y: Matrix, w: Array | None, centre: Centre) -> Chunk:
        """Return the chunk of a block's rows, whose features are taken about `centre`."""
        kind = ObservedChunk if self.loss.is_masked else Chunk
        y, w = self.encode(y, w)
        y = self.loss.stored(y) if isinstance(self.loss, NumberLoss) else y
        return kind(X, y, w, self.loss, len(self.null.intercept), centre, self.null.centre, start)


class Targets(ABC):
    """A kind of target. It travels to the workers, so it holds no data."""

    loss: ScoreLoss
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

    def check_range(self, y: Matrix, start: int | None) -> None:  # noqa: B027
        """Refuse values that the loss does not take; `start` is the first row, if that is known."""

    def check_whole(self, summary: Any) -> None:  # noqa: B027
        """Refuse what a fold may be, but the whole of y may not."""

    @abstractmethod
    def encoding(self, summary: Any, fit_intercept: bool) -> Encoding:
        """Set the problem up from the pooled summary."""

    def without_gaps(
        self, summary: Any, weight: float, fit_intercept: bool
    ) -> tuple[Any, Encoding]:
        """Return the summary and the encoding for the plain loss, if a masked y has no gap."""
        raise NotImplementedError

    def encoding_of(self, y: Matrix, w: Array | None) -> Encoding:
        """Check the whole of y, and set the problem up with an intercept."""
        self.check_whole(summary := self.summarise(y, w))
        return self.encoding(summary, True)


class RealTargets(Targets):
    """A table of numbers. For a masked loss, NaN stands for a value that was not observed."""

    loss: NumberLoss
    flat = False
    """Whether y is a vector."""

    def __init__(
        self, loss: NumberLoss | None = None, can_skip: bool = True, standardize: bool = False
    ) -> None:
        self.standardize = standardize
        self.loss = loss or Squared()
        self._hint = " To skip it, set missing_targets='ignore'." * can_skip

    def source(self, y: Any) -> Source:
        convert = to_observed if self.loss.is_masked else to_matrix
        found = read.numeric_source("y", y, partial(convert, name="y", vector=True))
        self.names, self.n_outputs = found.names, read.width(found.data)
        self.flat = self.names is None and (y if hasattr(y, "ndim") else np.asarray(y)).ndim == 1
        if not is_lazy(y):
            self.check_range(found.data, 0)
        return found

    def with_loss(self, loss: NumberLoss) -> RealTargets:
        """Return the same targets for another loss, which is masked if this one is."""
        other = copy.copy(self)
        other.loss = loss.masked(self.loss.is_masked)
        return other

    def check_range(self, y: Matrix, start: int | None) -> None:
        if not y.shape[0]:
            return
        has_zeros = sp.issparse(y) and not self.loss.is_masked and y.nnz < math.prod(y.shape)
        if has_zeros and np.any(self.loss.refuses(np.zeros(1))):
            row = int(np.argmax(np.diff(y.indptr) < y.shape[1]))
            column = int(np.argmax(to_dense(y[[row]])[0] == 0))
        elif np.any(is_refused := self.loss.refuses(y.data if sp.issparse(y) else y)):
            first = int(np.argmax(is_refused))
            row, column = divmod(first, y.shape[1])
            if sp.issparse(y):
                row, column = int(np.searchsorted(y.indptr, first, "right")) - 1, y.indices[first]
        else:
            return
        where = f"row {row} of one of its chunks" if start is None else f"row {start + row}"
        raise ValueError(
            f"Column {describe(column, self.names)} of y holds {y[row, column]:g} in {where}, but "
            f"{self.loss} needs {self.loss.allowed}. Correct the value, or use another loss."
        )

    def summarise(self, y: Matrix, w: Array | None) -> Moments:
        moments = checked_moments(y, w, "y", self.names, self._hint, self.loss.is_masked)
        return replace(moments, sums=self.loss.sums(y, w))

    def check_whole(self, summary: Moments) -> None:
        if (empty := np.flatnonzero(summary.weight == 0)).size:
            raise ValueError(
                f"Column {describe(empty[0], self.names)} of y has no observed value with any "
                f"weight, so its task cannot be learned (such columns: {empty.size}). Drop it."
            )

    def encoding(self, summary: Moments, fit_intercept: bool) -> Encoding:
        return Encoding(self.loss, self._null_fit(self.loss, summary, fit_intercept))

    def _null_fit(self, loss: NumberLoss, summary: Moments, fit_intercept: bool) -> NullFit:
        null = loss.null_fit(summary, fit_intercept, self.standardize)
        if fit_intercept and not (null.is_free or loss.is_uniform):
            raise TypeError(
                f"{type(loss).__name__}.null_fit gives no room, so the intercept would not be "
                "fitted. Return a Room whenever fit_intercept is true."
            )
        if self.standardize and (null.centre.scale is None or loss.link not in (IDENTITY, LOG)):
            raise ValueError(
                f"standardize_targets=True cannot be combined with the loss {loss}. That needs an "
                "identity or a log link, and a null_fit whose Centre has a scale. Scale y yourself."
            )
        return null

    def without_gaps(
        self, summary: Moments, weight: float, fit_intercept: bool
    ) -> tuple[Moments, Encoding]:
        loss, summary = self.loss.masked(False), replace(summary, weight=weight)
        null = self._null_fit(loss, summary, fit_intercept)
        return summary, Encoding(loss, null, is_complete=True)


def with_targets(
    estimator: BaseEstimator, X: Source, y: Any, sample_weight: Any, targets: Targets
) -> list[Source]:
    """Return the sources of X, y and the weights."""
    read.require_y(estimator, y)
    sources = [X, targets.source(y), read.weights(sample_weight, X)]
    read.check_known_lengths(*sources)
    return sources


def validate_inputs(
    estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any, targets: Targets, reset: bool
) -> list[Source]:
    """Return X, y and the weights as sources. With `reset`, note X's columns on `estimator`."""
    read.require_y(estimator, y)
    sources = with_targets(estimator, read.features(estimator, X, reset), y, sample_weight, targets)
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
