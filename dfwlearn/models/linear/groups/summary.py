"""The first passes over a long table: its groups, the common model, and the problem left over."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.base import Engine
from dfwlearn.fitting.memory import check_matrix_fits, smallest_memory
from dfwlearn.inputs.convert import IMPUTE
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.id_warnings import fitted_table
from dfwlearn.inputs.ids import DistinctIds, distinct_ids
from dfwlearn.inputs.scales import Table, warn_of_unequal_scales
from dfwlearn.inputs.targets import RealTargets, checked_moments
from dfwlearn.kernels.losses.base import NullFit, NumberLoss
from dfwlearn.kernels.losses.signed import SignedLogistic
from dfwlearn.kernels.matrix import Array, Centre, Matrix, scale_rows
from dfwlearn.kernels.moments import Moments
from dfwlearn.kernels.sample_size import SampleSize
from dfwlearn.models.linear.groups.mixed_model import MixedModel
from dfwlearn.models.linear.groups.quasi_likelihood import fit_reweighted, target_moments
from dfwlearn.models.linear.groups.sums import CommonModel, MixedFits
from dfwlearn.models.linear.groups.table import GroupColumn
from dfwlearn.models.linear.groups.weights import (
    are_precisions,
    are_tallies,
    change_the_model,
    without_weights,
)
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Design, Problem

_EXPLAINED = 1e-26  # of the targets' squares: what the common model leaves below it is rounding

Fit = Callable[[Callable[..., Any], Moments, float], tuple[CommonModel, MixedModel, Array]]
"""Fits the mixed model, given a scan, the targets' moments and the number of observations."""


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
    unweighted_grams: Array | None
    """Those of the mixed model, if it was fitted without the sample weights."""


def _measure(
    start: int, X: Matrix, y: Matrix, w: Any, ids: Array, names: Names, kind: RealTargets
) -> tuple[Any, ...]:
    kind.check_range(y, start)
    return (
        checked_moments(X, w, "X", names, IMPUTE),
        checked_moments(y, w, "y", None),
        DistinctIds(distinct_ids(ids if w is None else ids[w > 0])),
        SampleSize.of(w, len(ids)),
    )


def _left_over(start: int, X: Matrix, y: Matrix, w: Any, ids: Array, common: CommonModel) -> Any:
    chunk = common.chunk(start, X, y, w, ids)
    w, table = np.ones(len(ids)) if chunk.w is None else chunk.w, chunk.y
    y, weighted = table.data[:, None], scale_rows(table, w).T
    value = chunk.constant + chunk.loss.derivatives(np.zeros_like(y), y, w).value
    weights = np.bincount(table.indices, w, table.shape[1])
    return value, weights, weighted @ np.ones(len(w)), weighted @ chunk.X


def _grams(start: int, X: Matrix, y: Matrix, w: Array, ids: Array, common: CommonModel) -> Array:
    """Return each group's weighted Gram matrix along the axes."""
    chunk = common.chunk(start, X, y, w, ids)
    rows = chunk.y.indices, chunk.y.indptr
    columns = scale_rows(chunk.X, chunk.w).T
    return np.stack([sp.csr_matrix((c, *rows), chunk.y.shape).T @ chunk.X for c in columns], axis=1)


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


def _fit_numbers(
    fit: Fit, scan: Callable[..., Any], targets: Moments, size: SampleSize, loss: NumberLoss
) -> tuple[CommonModel, MixedModel, Array, Array | None]:
    """Fit the mixed model as the weights call for. Also return `unweighted_grams`."""
    # Under a log link a whole weight is an exposure, whose unit must not matter. Any row is then
    # one observation of the noise, as in weighted least squares.
    are_repeats = size.are_counts and (size.weight == size.n_rows or not loss.has_log_link)
    if are_repeats and not size.has_doubtful_counts:
        return *fit(scan, targets, size.weight), None
    unweighted = partial(scan, without_weights)
    common, mixed, grams = fit(unweighted, unweighted(target_moments), size.n_rows)
    model = scan, common, mixed.deviations
    if are_precisions(*model) or change_the_model(*model):
        return *fit(scan, targets, size.n_rows), None
    return common, mixed, scan(_grams, common), mixed.shape.T @ grams @ mixed.shape


def _fit_labels(
    fit: Fit, scan: Callable[..., Any], targets: Moments, size: SampleSize
) -> tuple[CommonModel, MixedModel, Array]:
    """Fit it to labels. Their weights often depend on the label, so they are never left out."""
    if not size.are_counts or size.has_doubtful_counts:
        common, mixed, grams = fit(scan, targets, size.rows_in_effect)
        if not (size.are_counts and are_tallies(scan, size.n_rows, common, mixed.deviations)):
            return common, mixed, grams
    return fit(scan, targets, size.weight)


def summarise_groups(
    engine: Engine,
    scan: Callable[..., Any],
    column: GroupColumn,
    kind: RealTargets,
    names: Names,
    standardize: bool,
) -> GroupSummary:
    """Find the groups, and what they share. That `column` of X is all ones.

    `scan` is that of the engine, with y as the loss takes it.
    """
    position = column.position
    moments, targets, found, size = scan(_measure, names, kind)
    if not size.n_rows:
        raise ValueError("Sample weights must contain at least one non-zero number.")
    d = len(moments.mean)
    check_matrix_fits("The common model", (d, d), smallest_memory(engine), "Use fewer features.")
    if not standardize:
        warn_of_unequal_scales(Table("X", moments, names, "standardize"))
    centre, spread = _centre(moments, position, standardize)
    groups = fitted_table(found.ids, size.n_rows, str(column))
    loss, is_varying = kind.loss, moments.variance > 0

    def fit(
        scan: Callable[..., Any], y: Moments, n: float
    ) -> tuple[CommonModel, MixedModel, Array]:
        level = Centre.at(loss.best_scores(y.mean), y.variance)
        blank = CommonModel(groups, centre, level, np.zeros(d), np.zeros((d, 0)), loss)
        if not loss.is_quadratic:
            return fit_reweighted(scan, blank, spread, n, position, is_varying)
        fits = MixedFits(scan, blank, spread, y, n)
        mixed, grams = fits.along(axes := fits.axes(position, is_varying))
        return replace(blank, weights=mixed.common, shape=axes), mixed, grams

    unweighted_grams = None
    if isinstance(loss, SignedLogistic):
        common, mixed, grams = _fit_labels(fit, scan, targets, size)
    else:
        common, mixed, grams, unweighted_grams = _fit_numbers(fit, scan, targets, size, loss)
    grams = mixed.shape.T @ grams @ mixed.shape
    common = replace(common, shape=common.shape @ mixed.shape)

    at_zero, weights, totals, slopes = scan(_left_over, common)
    least = _EXPLAINED * targets.weight * float(targets.variance[0]) * loss.is_quadratic
    at_zero = at_zero if at_zero > least and targets.variance[0] else 0.0
    null = NullFit.at_zero(at_zero, weights, common.y_centre.mean)
    null = replace(null, totals=totals if loss.has_log_link else None)
    size = replace(size, weight=float(weights.sum()))  # an offset can move into the weights
    squares = np.maximum(np.einsum("gii->i", grams), 0) / size.weight
    design = Design(size, squares, Centre(None, centre.scaled(centre.mean) @ common.shape))
    start = Iterate.from_factors(np.linalg.inv(mixed.shape), mixed.deviations, null.intercept)
    return GroupSummary(
        common,
        Problem(design, loss.masked(), null),
        position,
        start,
        grams,
        slopes,
        unweighted_grams,
    )
