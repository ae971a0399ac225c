"""The first passes over a long table: its groups, the common model, and the problem left over."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.base.frames import Names
from dfwlearn.base.ids import DistinctIds, codes_of, distinct_ids
from dfwlearn.base.memory import check_matrix_fits, smallest_memory
from dfwlearn.base.sample_size import SampleSize
from dfwlearn.base.scales import Table, warn_of_unequal_scales
from dfwlearn.base.summary import IMPUTE
from dfwlearn.base.targets import checked_moments
from dfwlearn.engine.base import Engine
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.gram import normal_equations
from dfwlearn.kernels.losses import ObservedSquared, Squared
from dfwlearn.kernels.matrix import Array, Centre, Matrix, to_dense
from dfwlearn.kernels.observed import ObservedChunk
from dfwlearn.models.linear.gcv import Spectrum
from dfwlearn.objectives.base import Problem
from dfwlearn.objectives.hessian import HessianFactor

_EXPLAINED = 1e-26  # of the targets' squares: what the common model leaves below it is rounding


@dataclass(frozen=True)
class CommonModel:
    """The ridge regression on all rows, in the units that `centre` makes."""

    groups: Array
    centre: Centre
    weights: Array
    y_centre: Centre

    def chunk(self, start: int, X: Matrix, y: Matrix, w: Array | None, ids: Array) -> Chunk:
        """Return a block as a chunk with one observed target a row: its group's residual."""
        pooled = Chunk(X, y, w, Squared(), 1, self.centre, self.y_centre)
        residuals = pooled.targets(slice(None)) - pooled.times(self.weights[:, None])
        codes = np.maximum(codes_of(ids, self.groups), 0)  # only a row without weight has no group
        stored = residuals[:, 0], codes, np.arange(len(ids) + 1)
        table = sp.csr_matrix(stored, (len(ids), len(self.groups)))
        return ObservedChunk(
            X, table, w, ObservedSquared(), len(self.groups), self.centre, None, start
        )


@dataclass(frozen=True)
class GroupSummary:
    """The common model, and the problem of the groups' deviations from it."""

    common: CommonModel
    problem: Problem
    position: int
    """Of the column of ones."""


def _measure(start: int, X: Matrix, y: Matrix, w: Any, ids: Array, names: Names) -> tuple[Any, ...]:
    return (
        checked_moments(X, w, "X", names, IMPUTE),
        checked_moments(y, w, "y", None),
        DistinctIds(distinct_ids(ids if w is None else ids[w > 0])),
        SampleSize.of(w, len(ids)),
        X.nnz if sp.issparse(X) else X.size,
    )


def _pooled(
    start: int, X: Matrix, y: Matrix, w: Any, ids: Array, centre: Centre, y_centre: Centre
) -> Any:
    return normal_equations(Chunk(X, to_dense(y), w, Squared(), 1, centre, y_centre))


def _left_over(start: int, X: Matrix, y: Matrix, w: Any, ids: Array, common: CommonModel) -> Any:
    table = common.chunk(start, X, y, w, ids).y
    w = np.ones(len(ids)) if w is None else w
    return 0.5 * float(w @ table.data**2), np.bincount(table.indices, w, table.shape[1])


def _ridge(xx: Array, xy: Array, total: float, weight: float, n: float) -> Array:
    """Return the weights of the ridge regression that generalised cross-validation picks."""
    if not (total > 0 and np.trace(xx) > 0):
        return np.zeros(len(xx))
    factor = HessianFactor.of(xx / weight)
    x_unit, y_unit = np.sqrt(weight * factor.values.max()), np.sqrt(total)
    spectrum = Spectrum(factor.values / factor.values.max(), n, 1.0)
    weights = spectrum.best_ridge(factor.analyse(xy) / x_unit / y_unit, 1.0)
    return factor.synthesise(weights)[:, 0] * (y_unit / x_unit)


def summarise_groups(
    engine: Engine, position: int, names: Names, standardize: bool
) -> GroupSummary:
    """Find the groups and fit the common model. Column `position` of X is all ones."""
    moments, targets, found, size, stored = engine.scan(_measure, names)
    if not size.n_rows:
        raise ValueError("Sample weights must contain at least one non-zero number.")
    d = len(moments.mean)
    check_matrix_fits("The common model", (d, d), smallest_memory(engine), "Use fewer features.")
    if not standardize:
        warn_of_unequal_scales(Table("X", moments, names, "standardize"))
    scale = moments.scale if standardize else np.ones(d)
    y_centre = targets.centre(True)
    xx, xy = engine.scan(_pooled, moments.centre(True, scale), y_centre)
    total = targets.weight * float(targets.variance[0])
    weights = _ridge(xx, xy, total, moments.weight, size.observations) * (moments.variance > 0)

    # The column of ones keeps its mean, and is scaled to the spread of a typical feature, so that
    # a group's intercept is shrunk like any other of its weights.
    squares = moments.variance / scale**2
    squares[position] = np.median(squares[squares > 0]) if squares.any() else 1.0
    scale[position] = squares[position] ** -0.5
    means = np.where(np.arange(d) == position, 0.0, moments.mean)
    centre = replace(Centre.at(means, moments.variance), scale=scale)
    common = CommonModel(found.ids, centre, weights, y_centre)
    at_zero, totals = engine.scan(_left_over, common)
    problem = Problem(
        loss=ObservedSquared(),
        n_rows=size.n_rows,
        weight=moments.weight,
        mean_squares=squares,
        intercept=np.zeros(len(totals)),
        free_intercept=False,
        loss_at_zero=at_zero if at_zero > _EXPLAINED * total else 0.0,
        density=stored / (engine.n_rows * d),
        totals=totals,
        observed=1 / len(totals),
        observations=size.observations,
        x_mean=centre.scaled(means),
        y_mean=y_centre.mean[0],
        x_scale=scale,
    )
    return GroupSummary(common, problem, position)
