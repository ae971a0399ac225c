"""The kinds of target that classifiers take: one label a row, or a table of indicators."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.partition import Source, is_lazy
from dfwlearn.engine.sparse_input import checked_sparse
from dfwlearn.inputs import read
from dfwlearn.inputs.convert import check_finite, describe, to_labels, to_matrix, to_observed
from dfwlearn.inputs.frames import Names, column_names
from dfwlearn.inputs.targets import Encoding, Targets
from dfwlearn.kernels.losses.base import ScoreLoss, TargetKind
from dfwlearn.kernels.losses.likelihoods import Logistic, ObservedLogistic, Softmax
from dfwlearn.kernels.matrix import Array, Matrix

_FEW_ROWS = 20  # as in scikit-learn, so few rows may well have a class each


@dataclass(frozen=True)
class ClassTotals:
    """The sorted labels that occur, and the weight of each."""

    labels: Array
    totals: Array
    n_rows: int

    @classmethod
    def of(cls, labels: Array, w: Array | None) -> ClassTotals:
        """Add up the weights label by label."""
        try:
            found, codes = np.unique(labels, return_inverse=True)
        except TypeError as error:
            kinds = " and ".join(sorted({type(label).__name__ for label in labels}))
            raise ValueError(f"The labels in y cannot be sorted: they are {kinds}.") from error
        return cls(found, np.bincount(codes, w, len(found)).astype(np.float64), len(labels))

    def __add__(self, other: ClassTotals) -> ClassTotals:
        parts = [self.labels, other.labels]
        if len({part.dtype.kind in "US" for part in parts}) > 1:  # NumPy would spell numbers out
            parts = [part.astype(object) for part in parts]
        pooled = self.of(np.concatenate(parts), np.concatenate([self.totals, other.totals]))
        return ClassTotals(pooled.labels, pooled.totals, self.n_rows + other.n_rows)


class ClassLabels(Targets):
    """One label a row. A loss of indicators gets one for each class, or of two for the second."""

    def __init__(self, class_weight: Any = None, loss: ScoreLoss | None = None) -> None:
        self.class_weight = class_weight
        self.loss = loss or Softmax()

    def source(self, y: Any) -> Source:
        y = checked_sparse(y, "y")
        if sp.issparse(y) and self.loss.targets is TargetKind.INDICATORS:
            y = y.toarray()  # a table of one label
        if is_lazy(y) and hasattr(y, "ndim") and read.width(y) != 1:
            raise ValueError(f"y should be a 1d array of labels; it has {read.width(y)} columns.")
        return read.source("y", y, partial(to_labels, warn=not is_lazy(y)))

    def summarise(self, y: Array, w: Array | None) -> ClassTotals:
        return ClassTotals.of(y, w)

    def check_whole(self, summary: ClassTotals) -> None:
        classes = len(summary.labels)
        n = summary.n_rows
        if n > _FEW_ROWS and classes > round(n / 2):
            warnings.warn(
                f"The number of unique classes is greater than 50% of the number of samples: y has "
                f"{classes:,} in {n:,} rows. If y holds ids or amounts, it is no set of classes; "
                "for amounts use a regressor.",
                stacklevel=2,
            )

    def _class_weights(self, summary: ClassTotals) -> Array | None:
        if self.class_weight is None:
            return None
        totals = summary.totals
        labels = summary.labels.tolist()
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
                "The estimator needs samples of at least 2 classes, but y has "
                + (f"only one class: {left[0]!r}" if left else "no class")
                + (" (not counting those of zero weight)." if len(totals) > 1 else ".")
            )
        is_one_output = len(totals) == 2 and self.loss.targets is TargetKind.INDICATORS
        null = self.loss.null_fit((totals[is_one_output:], totals.sum()), fit_intercept)
        return Encoding(self.loss, null, summary.labels, weights)


def _check_zero_or_one(table: Matrix, names: Names) -> None:
    if (wrong := np.flatnonzero((table.data != 1) & (table.data != 0))).size:
        raise ValueError(
            f"y must hold only 0 and 1, one column a label, but column "
            f"{describe(table.indices[wrong[0]], names)} holds {table.data[wrong[0]]}. "
            "MultiLabelBinarizer makes such a table from lists of labels."
        )


class Indicators(Targets):
    """A table that says which labels apply to each row."""

    loss: ScoreLoss = Logistic()

    @staticmethod
    def _converted(names: Names, data: Any) -> Matrix:
        """Return a CSR matrix that stores the ones."""
        table = to_matrix(data, "y")
        check_finite(table, "y", names, " If nobody annotated it, set missing_targets='ignore'.")
        dtype = np.float32 if table.dtype == np.float16 else table.dtype  # SciPy has no float16
        table = sp.csr_matrix(table.astype(dtype, copy=False), copy=True)
        table.eliminate_zeros()
        _check_zero_or_one(table, names)
        return table.astype(bool)

    def source(self, y: Any) -> Source:
        self.names = column_names(y)
        found = read.numeric_source("y", y, partial(self._converted, self.names))
        self.n_outputs = read.width(found.data)
        return found

    def summarise(self, y: Matrix, w: Array | None) -> tuple[Array, Any]:
        w = np.ones(y.shape[0]) if w is None else w
        return y.T @ w, float(w.sum())

    def encoding(self, summary: tuple[Array, Any], fit_intercept: bool) -> Encoding:
        return Encoding(self.loss, self.loss.null_fit(summary, fit_intercept))


class ObservedIndicators(Indicators):
    """Such a table, in which NaN stands for a label that nobody annotated."""

    loss = ObservedLogistic()

    @staticmethod
    def _converted(names: Names, data: Any) -> Matrix:
        """Return a CSR matrix that stores the ones and the zeros."""
        table = to_observed(data, "y")
        _check_zero_or_one(table, names)
        return table

    def summarise(self, y: Matrix, w: Array | None) -> tuple[Array, Array]:
        w = np.ones(y.shape[0]) if w is None else w
        annotated = np.bincount(y.indices, np.repeat(w, np.diff(y.indptr)), y.shape[1])
        return y.T @ w, annotated.astype(np.float64)

    def check_whole(self, summary: tuple[Array, Array]) -> None:
        if (empty := np.flatnonzero(summary[1] == 0)).size:
            raise ValueError(
                f"Column {describe(empty[0], self.names)} of y is annotated in no row with any "
                f"weight, so its label cannot be learned (such columns: {empty.size}). Drop it."
            )

    def without_gaps(
        self, summary: tuple[Array, Array], weight: float, fit_intercept: bool
    ) -> tuple[Any, Encoding]:
        plain = summary[0], weight
        return plain, Encoding(
            Logistic(), Logistic().null_fit(plain, fit_intercept), is_complete=True
        )
