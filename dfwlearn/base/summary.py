"""The first pass over the rows: check them, measure them, and set the problem up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.base.frames import Names
from dfwlearn.base.sample_size import SampleSize
from dfwlearn.base.targets import Encoding, Targets, checked_moments
from dfwlearn.engine.base import Engine
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.matrix import Array, Centre, Matrix, Moments, column_moments
from dfwlearn.models.linear.folds import Fold, training_weights
from dfwlearn.objectives.base import Problem

IMPUTE = " Fill it in first, for example with SimpleImputer, or drop those rows."


@dataclass(frozen=True)
class DataSummary:
    """What is known of the training rows before any model is fitted."""

    problem: Problem
    targets: Targets
    encoding: Encoding
    centre: Centre
    dtype: type[np.floating[Any]]
    """The precision of the fitted attributes."""
    names: Names
    fold: Fold | None
    moments: Moments
    """Those of X under the sample weights, without any class weights."""

    def bind(self, engine: Engine) -> None:
        """Make the engine hand this problem's chunks to the kernels."""
        engine.bind(_chunk, self.fold, self.encoding, self.centre)


def _chunk(
    start: int,
    X: Matrix,
    y: Matrix,
    w: Array | None,
    fold: Fold | None,
    encoding: Encoding,
    centre: Centre,
) -> Chunk:
    y, w = encoding.encode(y, training_weights(fold, start, y, w))
    m = len(encoding.intercept)
    return encoding.chunk(X, y, w, encoding.loss, m, centre, encoding.centre, start)


def _measure(
    start: int,
    X: Matrix,
    y: Matrix,
    w: Array | None,
    fold: Fold | None,
    targets: Targets,
    names: Names,
) -> tuple[Moments, Any, int, int, SampleSize]:
    w = training_weights(fold, start, y, w)
    return (
        checked_moments(X, w, "X", names, IMPUTE),
        targets.summarise(y, w),
        X.nnz if sp.issparse(X) else X.size,
        int(X.dtype != np.float32),
        SampleSize.of(w, X.shape[0]),
    )


def _reweighted(
    start: int, X: Matrix, y: Matrix, w: Array | None, fold: Fold | None, encoding: Encoding
) -> Moments:
    return column_moments(X, encoding.encode(y, training_weights(fold, start, y, w))[1])


def summarise(
    engine: Engine, targets: Targets, fit_intercept: bool, names: Names, fold: Fold | None = None
) -> DataSummary:
    """Read X, y and the weights once, or twice if classes have weights, and bind the chunks.

    With a `fold`, only its training rows have any weight.
    """
    moments, summary, stored, doubles, size = engine.scan(_measure, fold, targets, names)
    if not size.n_rows:
        raise ValueError("Sample weights must contain at least one non-zero number.")
    if fold is None:
        targets.check_whole(summary)
    encoding = targets.encoding(summary, fit_intercept)
    plain_moments = moments
    if encoding.class_weights is not None:
        moments = engine.scan(_reweighted, fold, encoding)
    totals = encoding.totals
    dtype, centre = np.float64 if doubles else np.float32, moments.centre(fit_intercept)
    problem = Problem(
        encoding.loss,
        size.n_rows,
        moments.weight,
        moments.mean_squares(fit_intercept),
        encoding.intercept,
        fit_intercept and totals is not None,
        encoding.loss_at_zero,
        stored / (engine.n_rows * len(moments.mean)),
        totals,
        observed=totals.mean() / moments.weight if encoding.has_gaps and totals is not None else 1,
        observations=size.observations,
        x_mean=centre.mean,
        y_mean=encoding.offset,
        stored_eps=float(np.finfo(dtype).eps),
    )
    found = DataSummary(problem, targets, encoding, centre, dtype, names, fold, plain_moments)
    found.bind(engine)
    return found
