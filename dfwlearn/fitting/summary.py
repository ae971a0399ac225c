"""The first pass over the rows: check them, measure them, and set the problem up."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.special import entr

from dfwlearn.engine.base import Call, Engine, add
from dfwlearn.fitting.kernel_choice import chunk_maker
from dfwlearn.fitting.unused_columns import (
    columns_to_fit,
    narrowed_moments,
    narrowed_names,
    narrowed_ranges,
)
from dfwlearn.inputs.convert import IMPUTE
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.targets import Encoding, Targets, checked_moments
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.losses.base import NullFit, NumberLoss, Visit
from dfwlearn.kernels.losses.likelihoods import Logistic
from dfwlearn.kernels.matrix import TINY, Array, Centre, Matrix
from dfwlearn.kernels.moments import Moments, Ranges, column_moments
from dfwlearn.kernels.sample_size import FEW_ROWS, SampleSize
from dfwlearn.objectives.columns import ALL_COLUMNS, Columns
from dfwlearn.objectives.problem import Design, Problem

_MOSTLY_ZEROS = 0.06  # of the entries: above it, SciPy's X^T X loses what the passes gain
_MANY_ENTRIES = 2**17  # with fewer, a pass is all overhead
_COUNTED_ROWS = 512  # of a block, which tell its share of zeros well enough


@dataclass(frozen=True)
class Measures:
    """What the first pass finds in some rows; ``+`` pools two sets of rows."""

    of_X: Moments
    of_y: Any
    """What `Targets.summarise` found."""
    entries: Array
    """How many entries of X are stored, and about how many of them are not zero."""
    doubles: int
    """How many pieces of X are not in single precision."""
    size: SampleSize
    gaps: int = 0
    """How many rows that have weight lack a target."""
    ranges: Ranges | None = None
    """Of the columns of X, for least squares on few rows."""

    def __add__(self, other: Measures) -> Measures:
        return Measures(*map(add, vars(self).values(), vars(other).values()))

    def narrowed(self, columns: Columns) -> Measures:
        """Return those of some columns of X."""
        of_X, ranges = narrowed_moments(self.of_X, columns), narrowed_ranges(self.ranges, columns)
        return replace(self, of_X=of_X, ranges=ranges)


class Fold(Protocol):
    """Says how often each row counts in training, and in testing."""

    def counts(self, start: int, y: Matrix) -> tuple[Array, Array]:
        """Return both for the block that begins at row `start` and has the targets `y`."""


@dataclass(frozen=True)
class DataSummary:
    """What is known of the training rows before any model is fitted."""

    problem: Problem
    targets: Targets
    encoding: Encoding
    fold: Fold | None
    moments: Moments
    """Those of X under the sample weights, without any class weights."""
    of_targets: Any
    """What `Targets.summarise` found."""
    ranges: Ranges | None
    compresses: bool
    """Whether dense rows are so nearly all zeros that the kernels get a sparse copy."""

    @property
    def target_losses(self) -> Array:
        """Each target's error without a model, in the units of the fit. Classes count as one."""
        null = self.problem.null
        if isinstance(loss := self.problem.loss, Logistic) and null.totals is not None:
            shares = np.clip(null.totals / np.maximum(null.weights, TINY), 0, 1)
            return null.weights * (entr(shares) + entr(1 - shares))
        if not isinstance(loss, NumberLoss):
            return np.array([self.problem.null.value])
        errors = loss.errors_of_mean(
            loss.rescaled(self.of_targets, self.problem.null.centre.divisors)
        )
        return errors * (self.of_targets.variance > 0)

    @property
    def columns(self) -> Columns:
        """The columns of X that the problem, its chunks and these moments have."""
        return self.problem.design.columns

    def without_unused_columns(self) -> DataSummary:
        """Return the summary of an X that has only `columns`, whose models are as narrow."""
        design = replace(self.problem.design, columns=ALL_COLUMNS)
        return replace(self, problem=replace(self.problem, design=design))

    def tol_for_every_target(self, tol: float) -> float:
        """Return the share of the whole loss that is at most `tol` of any one target's."""
        losses = self.target_losses[self.target_losses > 0]
        return tol * float(losses.min() / losses.mean()) if losses.size else tol

    def chunk_maker(self, engine: Engine) -> Call:
        """Return what makes this problem's chunk of a block."""
        make = _compressed_chunk if self.compresses else _chunk
        centre = self.problem.design.centre
        return chunk_maker(engine, make, self.fold, self.encoding, centre, self.columns)

    def visitor(self, engine: Engine) -> Visit:
        """Return what sums a function over the targets of the training rows."""
        return _visitor(engine, self.fold, self.encoding, self.problem.design.centre, self.columns)

    def bind_chunks(self, engine: Engine) -> None:
        """Make the engine hand this problem's chunks to the kernels."""
        engine.bind(self.chunk_maker(engine))


def _training_weights(fold: Fold | None, start: int, y: Matrix, w: Array | None) -> Array | None:
    if fold is None:
        return w
    return fold.counts(start, y)[0] * (1.0 if w is None else w)


def _chunk(
    start: int,
    X: Matrix,
    y: Matrix,
    w: Any,
    fold: Fold | None,
    encoding: Encoding,
    centre: Centre,
    columns: Columns,
) -> Chunk:
    w = _training_weights(fold, start, y, w)
    return encoding.chunk(start, columns.narrowed(X), y, w, centre)


def _compressed_chunk(start: int, X: Matrix, *rest: Any) -> Chunk:
    if not sp.issparse(X):
        X = sp.csr_matrix(X.astype(np.promote_types(X.dtype, np.float32), copy=False))
    return _chunk(start, X, *rest)


def _entries(X: Matrix) -> Array:
    if sp.issparse(X):
        return np.array([X.nnz, X.nnz], np.float64)
    some = X[:: max(len(X) // _COUNTED_ROWS, 1)]
    return np.array([X.size, X.size * np.count_nonzero(some) / max(some.size, 1)])


def _gaps(observed: Matrix, w: Array | None) -> int:
    has_gap = np.diff(observed.indptr) < observed.shape[1]
    return int(np.count_nonzero(has_gap if w is None else has_gap & (w > 0)))


def measure(X: Matrix, y: Matrix, w: Array | None, targets: Targets, names: Names) -> Measures:
    """Check some rows, and return what `summarise` needs of them."""
    return Measures(
        checked_moments(X, w, "X", names, IMPUTE),
        targets.summarise(y, w),
        _entries(X),
        int(X.dtype != np.float32),
        SampleSize.of(w, X.shape[0]),
        _gaps(y, w) if targets.loss.is_masked else 0,
        Ranges.of(X, w) if targets.loss.is_quadratic and X.shape[0] <= FEW_ROWS else None,
    )


def _measure_folds(
    start: int,
    X: Matrix,
    y: Matrix,
    w: Any,
    folds: Sequence[Fold | None],
    targets: Targets,
    names: Names,
    columns: Columns,
) -> tuple[Measures, ...]:
    targets.check_range(y, start)
    X = columns.narrowed(X)
    weights = (_training_weights(fold, start, y, w) for fold in folds)
    return tuple(measure(X, y, own, targets, names) for own in weights)


def _measured(
    engine: Engine, targets: Targets, names: Names, folds: Sequence[Fold | None], columns: Columns
) -> tuple[Measures, ...]:
    """Measure the training rows of each fold, all in one pass; None stands for all the rows."""
    return engine.scan(_measure_folds, folds, targets, names, columns)


def _class_weighted(
    start: int, X: Matrix, y: Array, w: Any, fold: Fold | None, encoding: Encoding, columns: Columns
) -> tuple[Moments, SampleSize]:
    X = columns.narrowed(X)
    w, by_class = _training_weights(fold, start, y, w), encoding.encode(y, None)[1]
    return column_moments(X, encoding.encode(y, w)[1]), SampleSize.of(w, len(y), by_class)


def _on_targets(start: int, X: Matrix, y: Matrix, w: Any, function: Any, *rest: Any) -> Any:
    return function(_chunk(start, X, y, w, *rest))


def _visitor(
    engine: Engine, fold: Fold | None, encoding: Encoding, centre: Centre, columns: Columns
) -> Visit:
    def visit(function: Callable[..., Any], null: NullFit) -> Any:
        share = len(null.weights) / (len(null.weights) + len(centre.after))  # X is not read
        rest = fold, replace(encoding, null=null), centre, columns
        return engine.scan(_on_targets, function, *rest, share=share)

    return visit


def summarise(
    engine: Engine,
    targets: Targets,
    fit_intercept: bool,
    names: Names,
    standardize: bool = False,
    measures: Measures | None = None,
    may_narrow: bool = False,
) -> DataSummary:
    """Set the problem up, from the rows' `measures` if they have been taken.

    If it `may_narrow` a sparse X, the problem can lack the columns that are all zero.
    """
    measures = measures or _measured(engine, targets, names, [None], ALL_COLUMNS)[0]
    is_sparse = measures.entries[0] < engine.n_rows * len(measures.of_X.mean)
    columns = columns_to_fit(measures.of_X) if may_narrow and is_sparse else ALL_COLUMNS
    measures, names = measures.narrowed(columns), narrowed_names(names, columns)
    return _summary(engine, targets, fit_intercept, names, None, standardize, measures, columns)


def _summary(
    engine: Engine,
    targets: Targets,
    fit_intercept: bool,
    names: Names,
    fold: Fold | None,
    standardize: bool,
    measures: Measures,
    columns: Columns,
) -> DataSummary:
    """`names` and `measures` are those of the `columns`, in the training rows of any `fold`."""
    plain, of_targets, size = measures.of_X, measures.of_y, measures.size
    if not size.n_rows:
        raise ValueError("Sample weights must contain at least one non-zero number.")
    if fold is None:
        targets.check_whole(of_targets)
    if targets.loss.is_masked and not measures.gaps:  # the data decides, and not the parameter
        of_targets, encoding = targets.without_gaps(of_targets, size.weight, fit_intercept)
    else:
        encoding = targets.encoding(of_targets, fit_intercept)
    moments = plain
    if encoding.class_weights is not None:
        moments, size = engine.scan(_class_weighted, fold, encoding, columns)
    centre = moments.centre(fit_intercept, plain.scale if standardize else None)
    if fit_intercept:
        centre = centre.ignoring(moments.is_only_rounding)
    if isinstance(encoding.loss, NumberLoss):
        visit = _visitor(engine, fold, encoding, centre, columns)
        encoding = replace(encoding, null=encoding.loss.settled(encoding.null, of_targets, visit))
    # The count includes what is stored in the columns that are left out.
    stored, filled = np.minimum(measures.entries / (engine.n_rows * len(moments.mean)), 1)
    # Least squares reads the rows once or twice, which a copy would not repay.
    is_sparse = 0 < filled < _MOSTLY_ZEROS * stored and measures.entries[0] > _MANY_ENTRIES
    compresses = is_sparse and not encoding.loss.is_quadratic and engine.may_keep(3 * filled)
    squares = moments.mean_squares(fit_intercept) / centre.divisors**2
    density = float(filled if compresses else stored)
    dtype = np.float64 if measures.doubles else np.float32
    design = Design(size, squares, centre, density, fit_intercept, names, dtype, columns)
    problem = Problem(design, encoding.loss, encoding.null)
    return DataSummary(
        problem, targets, encoding, fold, plain, of_targets, measures.ranges, bool(compresses)
    )


def summarise_folds(
    engine: Engine, whole: DataSummary, folds: Sequence[Fold], standardize: bool
) -> list[DataSummary]:
    """Summarise the training rows of all the folds in one pass, over the whole's columns."""
    targets, design, columns = whole.targets, whole.problem.design, whole.columns
    measured = zip(folds, _measured(engine, targets, design.names, folds, columns), strict=True)
    return [
        _summary(
            engine, targets, design.has_intercept, design.names, fold, standardize, own, columns
        )
        for fold, own in measured
    ]
