"""The first passes over a long table: its groups, the common model, and the problem left over."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.base import Engine
from dfwlearn.fitting.memory import check_matrix_fits, smallest_memory
from dfwlearn.inputs.convert import IMPUTE
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.id_warnings import fitted_table
from dfwlearn.inputs.ids import DistinctIds, codes_of, distinct_ids
from dfwlearn.inputs.scales import Table, warn_of_unequal_scales
from dfwlearn.inputs.targets import checked_moments
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.gram import normal_equations
from dfwlearn.kernels.losses.base import NullFit
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import Array, Centre, Matrix, scale_rows, to_dense
from dfwlearn.kernels.moments import Moments
from dfwlearn.kernels.observed import ObservedChunk
from dfwlearn.kernels.sample_size import SampleSize
from dfwlearn.models.linear.group_table import GroupColumn
from dfwlearn.models.linear.mixed_model import GroupSums, MixedModel, fit_mixed_model
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Design, Problem

_EXPLAINED = 1e-26  # of the targets' squares: what the common model leaves below it is rounding
_AXES = 8, 64  # in which groups may differ; the sums take that many times the memory of the model
_SUM_ENTRIES = 2**25  # or 256 MB, up to which the sums may have more than the fewest axes


@dataclass(frozen=True)
class CommonModel:
    """What all groups share, in the units that `centre` makes."""

    groups: Array
    centre: Centre
    y_centre: Centre
    weights: Array
    shape: Array
    """Turns a column of the solver's matrix into a group's deviation."""

    def chunk(self, start: int, X: Matrix, y: Matrix, w: Array | None, ids: Array) -> Chunk:
        """Return a block as a chunk with one observed target a row: its group's residual."""
        pooled = Chunk(X, y, w, Squared(), 1, self.centre, self.y_centre)
        projected = pooled.times(np.column_stack([self.shape, self.weights]))
        residuals = pooled.targets(slice(None))[:, 0] - projected[:, -1]
        stored = residuals, _codes(ids, self.groups), np.arange(len(ids) + 1)
        table = sp.csr_matrix(stored, (len(ids), len(self.groups)))
        Z, origin = projected[:, :-1], Centre(None, np.zeros(self.shape.shape[1]))
        return ObservedChunk(Z, table, w, Squared().masked(), len(self.groups), origin, None, start)


@dataclass(frozen=True)
class GroupSummary:
    """The common model, and the problem of the groups' deviations from it."""

    common: CommonModel
    problem: Problem
    position: int
    """Of the column of ones."""
    expected: Iterate
    """The deviations that the mixed model expects."""
    grams: Array
    slopes: Array
    """Each group's normal equations in that problem."""


def _codes(ids: Array, groups: Array) -> Array:
    return np.maximum(codes_of(ids, groups), 0)  # only a row without weight has no group


def _measure(start: int, X: Matrix, y: Matrix, w: Any, ids: Array, names: Names) -> tuple[Any, ...]:
    return (
        checked_moments(X, w, "X", names, IMPUTE),
        checked_moments(y, w, "y", None),
        DistinctIds(distinct_ids(ids if w is None else ids[w > 0])),
        SampleSize.of(w, len(ids)),
    )


def _pooled(
    start: int, X: Matrix, y: Matrix, w: Any, ids: Array, centre: Centre, y_centre: Centre
) -> Any:
    return normal_equations(Chunk(X, to_dense(y), w, Squared(), 1, centre, y_centre), False)[:2]


def _centred_product(A: Matrix, panel: Matrix, centre: Centre) -> Array:
    """Return ``A @ X`` for the centred and scaled X, given its `Centre.panel`."""
    products = to_dense(A @ panel) - np.outer(A @ np.ones(A.shape[1]), centre.after)
    return products / centre.divisors


def _by_group(start: int, X: Matrix, y: Matrix, w: Any, ids: Array, common: CommonModel) -> Array:
    """Return ``(X shape)^T [X, residuals]`` of each group."""
    chunk, centre = common.chunk(start, X, y, w, ids), common.centre
    X = centre.panel(X, slice(0, len(ids)), np.float64)
    sums = np.empty((len(common.groups), chunk.X.shape[1], X.shape[1] + 1))
    for axis, column in enumerate(scale_rows(chunk.X, w).T):
        members = sp.csr_matrix((column, chunk.y.indices, chunk.y.indptr), chunk.y.shape).T
        products = _centred_product(members, X, centre)
        sums[:, axis] = np.column_stack([products, members @ chunk.y.data])
    return sums


def _left_over(start: int, X: Matrix, y: Matrix, w: Any, ids: Array, common: CommonModel) -> Any:
    chunk = common.chunk(start, X, y, w, ids)
    w, table = np.ones(len(ids)) if w is None else w, chunk.y
    totals = np.bincount(table.indices, w, table.shape[1])
    return 0.5 * float(w @ table.data**2), totals, scale_rows(table, w).T @ chunk.X


def _pulls(
    start: int, X: Matrix, y: Matrix, w: Any, ids: Array, common: CommonModel, levels: Array
) -> Array:
    """Return ``X^T residuals`` of each group, once its level is taken off."""
    chunk = common.chunk(start, X, y, w, ids)
    table = chunk.y.copy()
    table.data -= chunk.X[:, 0] * levels[table.indices]
    panel = common.centre.panel(X, slice(0, len(ids)), np.float64)
    return _centred_product(scale_rows(table, w).T, panel, common.centre)


class _MixedFits:
    """Fits mixed models in units in which a typical feature and the target have variance 1."""

    def __init__(
        self, engine: Engine, blank: CommonModel, spread: float, targets: Moments, n: float
    ) -> None:
        self._engine, self._blank, self._n, self._spread = engine, blank, n, spread
        self._y_unit = float(targets.scale[0])
        self._units = np.append(np.full(len(blank.weights), spread), self._y_unit)
        self._row_weight = targets.weight / n
        xx, xy = engine.scan(_pooled, blank.centre, blank.y_centre)
        whole = np.block([[xx, xy], [xy.T, targets.weight * targets.variance]])
        self._whole = whole / self._row_weight / np.outer(self._units, self._units)

    def along(self, axes: Array) -> tuple[MixedModel, Array]:
        """Return the model in which the groups differ along these axes, and their Gram matrices."""
        by_group = self._engine.scan(_by_group, replace(self._blank, shape=axes))
        grams = by_group[..., :-1] @ axes
        by_group /= self._row_weight * self._spread * self._units
        common, deviations, shape = fit_mixed_model(GroupSums(self._whole, by_group, axes, self._n))
        unit = self._y_unit / self._spread
        return MixedModel(common * unit, deviations * unit, shape), grams

    def axes(self, position: int, is_varying: Array) -> Array:
        """Return the column of ones, and the features or else their most promising directions."""
        d, n_groups = len(is_varying), len(self._blank.groups)
        level = np.eye(d, 1, -position)
        most = int(np.clip(_SUM_ENTRIES // (d * n_groups), *_AXES))
        if is_varying.sum() < most:
            return np.hstack([level, np.eye(d)[:, is_varying]])
        levels = self.along(level)[0]
        common = replace(self._blank, weights=levels.common, shape=level)
        pulls = self._engine.scan(_pulls, common, levels.deviations[:, 0])[:, is_varying]
        directions = np.linalg.svd(pulls, full_matrices=False)[2][: most - 1]
        slopes = np.zeros((d, len(directions)))
        slopes[is_varying] = directions.T
        return np.hstack([level, slopes])


def _centre(moments: Moments, position: int, standardize: bool) -> tuple[Centre, float]:
    """Return how to read X, and the spread that a typical feature then has.

    The column of ones keeps its mean, and is scaled to that spread.
    """
    d = len(moments.mean)
    scale = moments.scale if standardize else np.ones(d)
    squares = moments.variance / scale**2
    spread = float(np.sqrt(np.median(squares[squares > 0]))) if squares.any() else 1.0
    scale[moments.variance == 0] = np.inf
    scale[position] = 1 / spread
    means = np.where(np.arange(d) == position, 0.0, moments.mean)
    return replace(Centre.at(means, moments.variance), scale=scale), spread


def summarise_groups(
    engine: Engine, column: GroupColumn, names: Names, standardize: bool
) -> GroupSummary:
    """Find the groups, and what they share. That `column` of X is all ones."""
    position = column.position
    moments, targets, found, size = engine.scan(_measure, names)
    if not size.n_rows:
        raise ValueError("Sample weights must contain at least one non-zero number.")
    d = len(moments.mean)
    check_matrix_fits("The common model", (d, d), smallest_memory(engine), "Use fewer features.")
    if not standardize:
        warn_of_unequal_scales(Table("X", moments, names, "standardize"))
    centre, spread = _centre(moments, position, standardize)
    groups = fitted_table(found.ids, size.n_rows, str(column))
    blank = CommonModel(groups, centre, targets.centre(True), np.zeros(d), np.zeros((d, 0)))

    fits = _MixedFits(engine, blank, spread, targets, size.observations)
    axes = fits.axes(position, moments.variance > 0)
    mixed, grams = fits.along(axes)
    grams = mixed.shape.T @ grams @ mixed.shape
    common = replace(blank, weights=mixed.common, shape=axes @ mixed.shape)

    at_zero, totals, slopes = engine.scan(_left_over, common)
    is_explained = at_zero <= _EXPLAINED * targets.weight * float(targets.variance[0])
    squares = np.maximum(np.einsum("gii->i", grams), 0) / moments.weight
    design = Design(size, squares, Centre(None, centre.scaled(centre.mean) @ common.shape))
    at_zero = 0.0 if is_explained or not targets.variance[0] else at_zero
    problem = Problem(design, Squared().masked(), NullFit.at_zero(at_zero, totals, targets.mean))
    start = Iterate.from_factors(
        np.linalg.inv(mixed.shape), mixed.deviations, problem.null.intercept
    )
    return GroupSummary(common, problem, position, start, grams, slopes)
