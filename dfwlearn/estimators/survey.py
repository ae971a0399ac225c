"""The first pass over the rows: check them, measure them, and set the problem up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.base import Engine
from dfwlearn.estimators.convert import Names
from dfwlearn.estimators.targets import Encoding, Targets, checked_moments
from dfwlearn.solvers.objective import Problem
from dfwlearn.tasks.chunk import Chunk
from dfwlearn.tasks.matrix import Array, Centre, Matrix, Moments, column_moments

IMPUTE = " Fill it in first, for example with SimpleImputer, or drop those rows."


@dataclass(frozen=True)
class Survey:
    """What is known of the training rows before any model is fitted."""

    problem: Problem
    encoding: Encoding
    centre: Centre
    dtype: type[np.floating[Any]]
    """The precision of the fitted attributes."""
    counted_rows: int
    """The rows that have any weight."""

    def bind(self, engine: Engine) -> None:
        """Make the engine hand this problem's chunks to the kernels."""
        engine.bind(_chunk, self.encoding, self.centre)


def _chunk(X: Matrix, y: Matrix, w: Array | None, encoding: Encoding, centre: Centre) -> Chunk:
    y, w = encoding.encode(y, w)
    return Chunk(X, y, w, encoding.loss, len(encoding.intercept), centre, encoding.centre)


def _measure(
    X: Matrix, y: Matrix, w: Array | None, targets: Targets, names: Names
) -> tuple[Moments, Any, int, int, int]:
    return (
        checked_moments(X, w, "X", names, IMPUTE),
        targets.summarise(y, w),
        X.nnz if sp.issparse(X) else X.size,
        int(X.dtype != np.float32),
        X.shape[0] if w is None else int(np.count_nonzero(w)),
    )


def _reweighted(X: Matrix, y: Matrix, w: Array | None, encoding: Encoding) -> Moments:
    return column_moments(X, encoding.encode(y, w)[1])


def survey(engine: Engine, targets: Targets, fit_intercept: bool, names: Names) -> Survey:
    """Read X, y and the weights once, or twice if classes have weights, and bind the chunks."""
    moments, summary, stored, doubles, counted = engine.sum(_measure, targets, names)
    if not counted:
        raise ValueError("Sample weights must contain at least one non-zero number.")
    encoding = targets.encoding(summary, fit_intercept)
    if encoding.class_weights is not None:
        moments = engine.sum(_reweighted, encoding)
    problem = Problem(
        encoding.loss,
        engine.n_rows,
        moments.weight,
        moments.mean_squares(fit_intercept),
        encoding.intercept,
        encoding.free_intercept,
        encoding.loss_at_zero,
        stored / (engine.n_rows * len(moments.mean)),
    )
    dtype = np.float64 if doubles else np.float32
    found = Survey(problem, encoding, moments.centre(fit_intercept), dtype, counted)
    found.bind(engine)
    return found
