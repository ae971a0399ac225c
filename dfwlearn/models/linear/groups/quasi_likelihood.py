"""The mixed model of a loss other than the squared error, by penalised quasi-likelihood.

Near the current scores, the loss is like a weighted least-squares problem with the same gradient.
The linear mixed model is fitted to that, again and again (Breslow and Clayton, 1993).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dfwlearn.kernels.losses.base import NumberLoss
from dfwlearn.kernels.losses.signed import SignedLogistic
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import TINY, Array, Centre, Matrix, row_dots, to_dense
from dfwlearn.kernels.moments import Moments, column_moments
from dfwlearn.models.linear.groups.mixed_model import MixedModel
from dfwlearn.models.linear.groups.sums import CommonModel, MixedFits, group_codes

_MOST_ROUNDS = 30  # in one, a count's score falls by at most 1, and no mean is e^30 too high
_SETTLED = 1e-4  # of the loss: a smaller change moves the scores by a hundredth of the noise
_OVERSHOT = 1.2  # times the last loss; less can come of a new estimate of the covariance
_HALVINGS = 60  # of a step that overshot, which leave nothing of it
# Of its group's mean: a row's least weight, so that no outlier inflates the estimate of the noise.
_LEAST_WEIGHT = 0.1
# Separable labels would drive the log-odds to infinity. So no weight of a typical feature has a
# prior standard deviation above this, which takes a probability from 1% to 60%.
_WIDEST_PRIOR = 5.0
_MOST_ATTENUATION = 1.5  # the correction is of first order, and fails for groups of pure outcomes


@dataclass(frozen=True)
class _Models:
    """Every group's model."""

    common: CommonModel
    deviations: Array

    def halfway_to(self, other: _Models) -> _Models:
        first, second = self.common, other.common
        level = Centre(None, (first.y_centre.mean + second.y_centre.mean) / 2)
        common = replace(second, y_centre=level, weights=(first.weights + second.weights) / 2)
        deviations = (self.deviations if self.deviations.size else 0) + other.deviations
        return _Models(common, deviations / 2)

    def scores(self, X: Matrix, codes: Array) -> Array:
        Z, scores = self.common.project(X)
        return (scores + row_dots(Z, self.deviations[codes]))[:, None]


def _loss_and_weights(start: int, X: Matrix, y: Matrix, w: Any, ids: Array, models: _Models) -> Any:
    """Return the loss, and each group's working weight and sample weight."""
    loss, groups = models.common.loss, models.common.groups
    codes, w = group_codes(ids, groups), np.ones(len(ids)) if w is None else w
    scores, y = models.scores(X, codes), to_dense(y).astype(np.float64)
    working, constants = loss.working_weights(scores, y)[:, 0], loss.constants(y)
    value = loss.derivatives(scores, y, w).value + (0.0 if constants is None else w @ constants)
    return value, *(np.bincount(codes, each, len(groups)) for each in (w * working, w))


def _on_working_rows(
    start: int,
    X: Matrix,
    y: Matrix,
    w: Any,
    ids: Array,
    models: _Models,
    floors: Array,
    function: Callable[..., Any],
    *args: Any,
) -> Any:
    """Call `function` with the targets and weights of the least-squares problem."""
    loss, codes = models.common.loss, group_codes(ids, models.common.groups)
    scores, y = models.scores(X, codes), to_dense(y).astype(np.float64)
    working = np.maximum(loss.working_weights(scores, y), floors[codes, None])
    targets = scores - loss.derivatives(scores.copy(), y, None).residual / working
    return function(start, X, targets, working[:, 0] * (1.0 if w is None else w), ids, *args)


def target_moments(start: int, X: Matrix, y: Array, w: Array, ids: Array) -> Moments:
    """Return the moments of a block's targets."""
    return column_moments(y, w)


def _zeros(start: int, X: Matrix, y: Matrix, w: Any, ids: Array, power: float) -> Any:
    """Return the number of zeros, and the least ``w y^(2 - power)`` of the others."""
    y, w = to_dense(y)[:, 0].astype(np.float64), np.ones(len(ids)) if w is None else w
    y, w = y[w > 0], w[w > 0]
    return np.count_nonzero(y == 0), _Least((w * y ** (2 - power))[y > 0].min(initial=np.inf))


@dataclass(frozen=True)
class _Least:
    """A minimum over rows; ``+`` pools two sets of them."""

    value: float

    def __add__(self, other: _Least) -> _Least:
        return _Least(min(self.value, other.value))


def _least_dispersion(scan: Callable[..., Any], loss: NumberLoss, n: float, weight: float) -> float:
    """Return a lower bound on the dispersion, from the share of targets that are 0.

    A target that is 0 with probability p, and else at least u, has a variance of at least p u times
    its mean (by Cauchy-Schwarz). Pearson's estimate has no such bound: with rare events it falls as
    the groups are fitted more closely, which lets them be fitted more closely still.
    """
    if isinstance(loss, SignedLogistic):  # a label's variance follows from its probability
        return weight / n
    if not loss.has_log_link:
        return 0.0
    zeros, least = scan(_zeros, loss.variance_power)
    return zeros / n * least.value if zeros < n else 0.0


def _attenuation(loss: NumberLoss, variance: float) -> float:
    """Return the factor by which the deviations come out too small.

    With a few labels in a group, its scores stay uncertain, by this mean `variance`. That flattens
    the logistic curve by the root of this factor (MacKay, 1992), which the method overlooks. So it
    finds the groups' variance, and with it their deviations, too small (Breslow and Lin, 1995).
    """
    if not isinstance(loss, SignedLogistic):
        return 1.0
    return min(1 + np.pi / 8 * variance, _MOST_ATTENUATION)


def fit_reweighted(
    scan: Callable[..., Any],
    blank: CommonModel,
    spread: float,
    n: float,
    position: int,
    is_varying: Array,
) -> tuple[CommonModel, MixedModel, Array]:
    """Return the common model along the axes, the mixed model, and the groups' Gram matrices."""
    models, axes = _Models(blank, np.zeros((len(blank.groups), 0))), None
    value, working, weights = scan(_loss_and_weights, models)
    least_dispersion = _least_dispersion(scan, blank.loss, n, weights.sum())
    widest_prior = _WIDEST_PRIOR if isinstance(blank.loss, SignedLogistic) else np.inf
    for _ in range(_MOST_ROUNDS):
        floors = _LEAST_WEIGHT * working / np.maximum(weights, TINY)
        working_scan = partial(scan, _on_working_rows, models, floors)
        targets = working_scan(target_moments)
        plain = replace(blank, y_centre=targets.centre(True), loss=Squared())
        fits = MixedFits(working_scan, plain, spread, targets, n, least_dispersion, widest_prior)
        axes = fits.axes(position, is_varying) if axes is None else axes
        mixed, grams = fits.along(axes)
        common = replace(plain, weights=mixed.common, shape=axes, loss=blank.loss)
        last, before, models = models, value, _Models(common, mixed.deviations)
        for _ in range(_HALVINGS):
            value, working, weights = scan(_loss_and_weights, models)
            if value <= _OVERSHOT * abs(before):
                break
            models = last.halfway_to(models)
        if abs(value - before) <= _SETTLED * abs(value) or not targets.variance[0]:
            break
    variance = least_dispersion * mixed.leverages.sum() / max(working.sum(), TINY)
    deviations = _attenuation(blank.loss, variance) * models.deviations
    return models.common, mixed._replace(deviations=deviations), grams
