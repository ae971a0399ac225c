"""Checks that sample weights are precisions, as the mixed model assumes.

An exposure is one: a row's variance is inversely proportional to it. An importance is not, and a
mixed model that takes it for one mistakes the noise of heavy rows for differences between groups.
Such weights only cost precision, unless they change the model (DuMouchel and Duncan, 1983).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from dfwlearn.kernels.matrix import Array, Matrix, row_dots, scale_rows, to_dense
from dfwlearn.models.linear.groups.sums import CommonModel, group_codes

_LEVEL = 0.05  # of the tests of a trend, as is customary
_STRICT_LEVEL = 0.01  # of the test of the model: a false alarm brings the overfitting back
# The variance goes as a precision to the power -1, and as an importance to the power 0. The cut is
# nearer 0, because the error of a group's fit is in all its residuals and flattens the trend.
_FLAT_POWER = -0.25
_COMPARED_ROWS = 2**18  # about so many, in whole groups, come to the driver
_CANCELLED = 0.6  # of the squares: independent residuals leave all, and tallies only the misfit
_ROUNDING = 1e-12  # of a sum of squares, from which that of the mean is subtracted


def without_weights(
    start: int, X: Matrix, y: Matrix, w: Array, ids: Array, function: Callable[..., Any], *args: Any
) -> Any:
    """Call `function` with a weight of 1 for each row that has any."""
    return function(start, X, y, (w > 0).astype(np.float64), ids, *args)


def _residuals(
    X: Matrix, y: Matrix, ids: Array, common: CommonModel, deviations: Array
) -> tuple[Array, Array, Array]:
    """Return the rows along the axes, the slopes of their losses, and their working weights."""
    Z, scores = common.project(X)
    scores = (scores + row_dots(Z, deviations[group_codes(ids, common.groups)]))[:, None]
    y = to_dense(y).astype(np.float64)
    working = common.loss.working_weights(scores, y)
    return Z, common.loss.derivatives(scores, y, None).residual[:, 0], working[:, 0]


def _products(w: Array, values: Array) -> Array:
    columns = np.column_stack([np.ones(len(w)), np.log(w, dtype=np.float64), values])
    return columns.T @ columns


def _noise_sums(
    start: int, X: Matrix, y: Matrix, w: Array, ids: Array, common: CommonModel, deviations: Array
) -> tuple[Array, Array]:
    """Return the sums that regress on ``log(w)`` the log squared residuals, and being zero."""
    _, slopes, working = _residuals(X, y, ids, common, deviations)
    # The residual of a count of 0 is its mean, however small the exposure.
    is_zero = (to_dense(y)[:, 0] == 0) & common.loss.has_log_link
    used = (w > 0) & ~is_zero & (slopes != 0)
    logs = 2 * np.log(np.abs(slopes[used]))  # under the Huber loss, of the clipped residuals
    if common.loss.has_log_link:
        logs -= np.log(working[used])  # Pearson's
    return _products(w[used], logs), _products(w[w > 0], is_zero[w > 0])


def _slope(products: Array) -> tuple[float, float]:
    """Return the least-squares slope and its standard error, given the sums of `_products`."""
    n, sums = products[0, 0], products[0, 1:]
    (xx, xy), (_, yy) = products[1:, 1:] - np.outer(sums, sums) / max(n, 1)
    if n <= 2 or xx <= _ROUNDING * products[1, 1]:
        return 0.0, np.inf
    return xy / xx, np.sqrt(max(yy - xy**2 / xx, 0) / (n - 2) / xx)


def _score(start: int, X: Matrix, y: Matrix, w: Array, ids: Array, *model: Any) -> Any:
    """Return the weighted loss's gradient in the common model, and its sandwich covariance."""
    Z, slopes, _ = _residuals(X, y, ids, *model)
    gradients = scale_rows(Z, w * slopes)
    return gradients.sum(axis=0), gradients.T @ gradients


def are_precisions(scan: Callable[..., Any], common: CommonModel, deviations: Array) -> bool:
    """Return False if the residuals of an unweighted fit show that heavy rows are as noisy.

    Those of a weighted fit could not: it follows the heavy rows, whatever their noise.
    """
    noise, zeros = scan(_noise_sums, common, deviations)
    (power, error), (trend, trend_error) = _slope(noise), _slope(zeros)
    z = ndtri(1 - _LEVEL)
    has_events_by_exposure = trend < -z * trend_error
    return bool(has_events_by_exposure or power < max(_FLAT_POWER, -1 + z * error))


def _cell_residuals(
    start: int,
    X: Matrix,
    y: Matrix,
    w: Array,
    ids: Array,
    stride: int,
    common: CommonModel,
    deviations: Array,
) -> list[Array]:
    """Return the group, a fingerprint of the features, and the weighted residual of some rows."""
    codes, slopes = group_codes(ids, common.groups), _residuals(X, y, ids, common, deviations)[1]
    mixture = common.centre.scaled(np.random.default_rng(0).standard_normal(X.shape[1]))
    marks = (X @ mixture).astype(np.float32)  # which rounds away the order of the sum
    return [np.column_stack([codes, marks, w * slopes])[codes % stride == 0]]


def are_tallies(
    scan: Callable[..., Any], n_rows: int, common: CommonModel, deviations: Array
) -> bool:
    """Return whether large whole weights count the yeses and the noes among rows that are alike.

    The residuals of those rows then cancel. Under a survey's weights they are independent.
    """
    stride = 1 + n_rows // _COMPARED_ROWS
    rows = np.concatenate(scan(_cell_residuals, stride, common, deviations))
    cells = np.unique(rows[:, :2], axis=0, return_inverse=True)[1].ravel()
    residuals = rows[:, 2]
    return bool((np.bincount(cells, residuals) ** 2).sum() < _CANCELLED * (residuals**2).sum())


def change_the_model(scan: Callable[..., Any], common: CommonModel, deviations: Array) -> bool:
    """Return whether the weighted rows reject a fit that was made without weights."""
    gradient, covariance = scan(_score, common, deviations)
    solution, _, rank, _ = np.linalg.lstsq(covariance, gradient, rcond=None)
    return bool(rank and gradient @ solution > chdtri(rank, _STRICT_LEVEL))
