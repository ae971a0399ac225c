"""Sums the rows of a long table up for the mixed model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.inputs.ids import codes_of
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.gram import normal_equations
from dfwlearn.kernels.losses.base import NumberLoss
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import Array, Centre, Matrix, scale_rows, to_dense
from dfwlearn.kernels.moments import Moments
from dfwlearn.kernels.observed import ObservedChunk
from dfwlearn.models.linear.groups.mixed_model import GroupSums, MixedModel, fit_mixed_model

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
    loss: NumberLoss = field(default_factory=Squared)

    def project(self, X: Matrix) -> tuple[Array, Array]:
        """Return ``X @ shape``, and the common model's scores."""
        rows = Chunk(X, None, None, self.loss, 1, self.centre)
        projected = rows.times(np.column_stack([self.shape, self.weights]))
        return projected[:, :-1], projected[:, -1] + self.y_centre.mean[0]

    def chunk(self, start: int, X: Matrix, y: Matrix, w: Array | None, ids: Array) -> Chunk:
        """Return a block as a chunk with one observed target a row: what is left to its group."""
        Z, scores = self.project(X)
        rest, w = self.loss.with_offsets(scores, to_dense(y)[:, 0], w)
        stored = rest, group_codes(ids, self.groups), np.arange(len(ids) + 1)
        table = sp.csr_matrix(stored, (len(ids), len(self.groups)))
        origin = Centre(None, np.zeros(Z.shape[1]))
        return ObservedChunk(Z, table, w, self.loss.masked(), len(self.groups), origin, None, start)


def group_codes(ids: Array, groups: Array) -> Array:
    """Return the number of each row's group."""
    return np.maximum(codes_of(ids, groups), 0)  # only a row without weight has no group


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


def _pulls(
    start: int, X: Matrix, y: Matrix, w: Any, ids: Array, common: CommonModel, levels: Array
) -> Array:
    """Return ``X^T residuals`` of each group, once its level is taken off."""
    chunk = common.chunk(start, X, y, w, ids)
    table = chunk.y.copy()
    table.data -= chunk.X[:, 0] * levels[table.indices]
    panel = common.centre.panel(X, slice(0, len(ids)), np.float64)
    return _centred_product(scale_rows(table, w).T, panel, common.centre)


class MixedFits:
    """Fits mixed models in units in which a typical feature and the target have variance 1."""

    def __init__(
        self,
        scan: Callable[..., Any],
        blank: CommonModel,
        spread: float,
        targets: Moments,
        n: float,
        least_dispersion: float = 0.0,
        widest_prior: float = np.inf,
    ) -> None:
        self._scan, self._blank, self._n, self._spread = scan, blank, n, spread
        self._y_unit = float(targets.scale[0])
        self._units = np.append(np.full(len(blank.weights), spread), self._y_unit)
        self._row_weight = targets.weight / n
        self._least_noise = least_dispersion / self._row_weight / self._y_unit**2
        self._least_penalty = least_dispersion / self._row_weight / widest_prior**2
        xx, xy = scan(_pooled, blank.centre, blank.y_centre)
        whole = np.block([[xx, xy], [xy.T, targets.weight * targets.variance]])
        self._whole = whole / self._row_weight / np.outer(self._units, self._units)

    def along(self, axes: Array) -> tuple[MixedModel, Array]:
        """Return the model in which the groups differ along these axes, and their Gram matrices."""
        by_group = self._scan(_by_group, replace(self._blank, shape=axes))
        grams = by_group[..., :-1] @ axes
        by_group /= self._row_weight * self._spread * self._units
        sums = GroupSums(
            self._whole, by_group, axes, self._n, self._least_noise, self._least_penalty
        )
        mixed = fit_mixed_model(sums)
        unit = self._y_unit / self._spread
        return mixed._replace(common=mixed.common * unit, deviations=mixed.deviations * unit), grams

    def axes(self, position: int, is_varying: Array) -> Array:
        """Return the column of ones, and the features or else their most promising directions."""
        d, n_groups = len(is_varying), len(self._blank.groups)
        level = np.eye(d, 1, -position)
        most = int(np.clip(_SUM_ENTRIES // (d * n_groups), *_AXES))
        if is_varying.sum() < most:
            return np.hstack([level, np.eye(d)[:, is_varying]])
        levels = self.along(level)[0]
        common = replace(self._blank, weights=levels.common, shape=level)
        pulls = self._scan(_pulls, common, levels.deviations[:, 0])[:, is_varying]
        directions = np.linalg.svd(pulls, full_matrices=False)[2][: most - 1]
        slopes = np.zeros((d, len(directions)))
        slopes[is_varying] = directions.T
        return np.hstack([level, slopes])
