"""The deviances of counts and amounts, under a log link."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.kernels.losses.base import (
    LEAST_SHARE,
    Derivatives,
    NullFit,
    NumberLoss,
    Room,
    least_exponent,
    total,
)
from dfwlearn.kernels.losses.links import LOG
from dfwlearn.kernels.matrix import TINY, Array, Centre, Matrix, scale_rows, tile_rows, tiles
from dfwlearn.kernels.moments import Moments

_LEAST_MEAN = 1e-50  # below it, the kernels would clip the exponent of an ordinary prediction
_MOSTLY_ZEROS = 0.1  # of the targets: with fewer others, a sparse copy is faster to read
_LEAST_RATIO = 1e-12  # bounds a step of the intercept where the predictions have underflowed


def _most_exponent(dtype: Any) -> float:
    """Return where to clip an exponent, as in c/vectors.h. A model that gets there is far off."""
    return 60 if dtype == np.float32 else 300


def _exp(exponents: Array) -> Array:
    dtype = exponents.dtype
    return np.exp(np.clip(exponents, least_exponent(dtype), _most_exponent(dtype)))


def _positive_entries(y: Matrix) -> Iterator[tuple[slice, Matrix]]:
    """Yield ranges of rows with a CSR copy of their targets that are not 0."""
    for rows in tiles(y.shape[0], y.shape[0] + 1 if sp.issparse(y) else 4 * tile_rows(y.shape[1])):
        part = sp.csr_matrix(y[rows].astype(np.float64))
        part.eliminate_zeros()
        yield rows, part


def _with_values(A: Matrix, values: Array) -> Matrix:
    return sp.csr_matrix((values, A.indices, A.indptr), A.shape)


class Tweedie(NumberLoss):
    """Half the deviance of a variance that is the mean to a `power`, above 1 and up to 2.

    With ``q = 2 - power``, a score z costs ``exp(q z) / q + y exp((q - 1) z) / (1 - q)`` and a
    constant. At a power of 2, which is the gamma distribution, the first term is z.
    """

    name = "tweedie"
    link = LOG

    def __init__(self, power: float) -> None:
        self.parameter = self.variance_power = power
        self._q = 2 - power
        self.allowed = "targets of at least 0" if self._q else "targets above 0"

    def __str__(self) -> str:
        return f"loss='tweedie' with power={self.parameter:g}"

    def refuses(self, y: Array) -> Array:
        return y < 0 if self._q else y <= 0

    def best_scores(self, means: Array) -> Array:
        # A target that is always 0 gets a score at which its loss is nothing beside the others'.
        never = np.log(np.max(means) or 1.0) + math.log(LEAST_SHARE) / (self._q or 1.0)
        return np.where(means > 0, np.log(np.maximum(means, TINY)), never)

    def _terms(self, scores: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the loss less its constant, and the two terms whose difference is its slope."""
        q = self._q
        rising, falling = _exp(q * scores), y * _exp((q - 1) * scores)
        first = rising / q if q else np.maximum(scores, -_most_exponent(scores.dtype))
        return first + falling / (1 - q), rising, falling

    def _constant(self, powers: Array, logs: Array) -> Array:
        """Return the constant, given ``y^q`` and ``y^q log(y)``. It is linear in them."""
        return -powers / (self._q * (1 - self._q)) if self._q else -powers - logs

    def derivatives(self, scores: Array, y: Array, w: Array | None) -> Derivatives:
        values, rising, falling = self._terms(scores, y.astype(scores.dtype, copy=False))

        def diagonal() -> Array:
            return scale_rows(self._q * rising + (1 - self._q) * falling, w)

        value = total(values.sum(axis=1, dtype=np.float64), w)
        return Derivatives(value, scale_rows(rising - falling, w), diagonal)

    def constants(self, y: Matrix, scale: Array | None = None) -> Array:
        constants = np.empty(y.shape[0])
        for rows, part in _positive_entries(y):
            values = part.data if scale is None else part.data / scale[part.indices]
            powers = values**self._q
            each = self._constant(powers, powers * np.log(values))
            constants[rows] = _with_values(part, each) @ np.ones(y.shape[1])
        return constants

    def sums(self, y: Matrix, w: Array | None) -> Array:
        """Return each output's sums of ``y^q``, ``y^q log(y)`` and ``y^2q``."""
        sums, w = np.zeros((3, y.shape[1])), np.ones(y.shape[0]) if w is None else w
        for rows, part in _positive_entries(y):
            powers = part.data**self._q
            each = powers, powers * np.log(part.data), powers**2
            sums += [_with_values(part, values).T @ w[rows] for values in each]
        return sums

    def rescaled(self, summary: Moments, scale: Array) -> Moments:
        assert isinstance(summary.sums, np.ndarray)
        powers, logs, squares = summary.sums / scale**self._q
        sums = np.array([powers, logs - powers * np.log(scale), squares / scale**self._q])
        return replace(super().rescaled(summary, scale), sums=sums)

    def _by_output(self, scores: Array, summary: Moments) -> Array:
        """Return each output's loss if all its rows have the same score."""
        assert isinstance(summary.sums, np.ndarray)
        varying = summary.weight * self._terms(scores, summary.mean)[0]
        return np.maximum(varying + self._constant(*summary.sums[:2]), 0)

    def errors_of_mean(self, summary: Moments) -> Array:
        return self._by_output(self.best_scores(summary.mean), summary)

    def errors(self, scores: Array, y: Array) -> Array:
        """Return the whole loss of each score, so that `score` is the explained deviance."""
        y = y.astype(np.float64)
        powers = y**self._q
        constants = self._constant(powers, powers * np.log(np.maximum(y, TINY)))
        return self._terms(scores, y)[0] + constants

    def null_fit(self, summary: Moments, fit_intercept: bool, standardize: bool = False) -> NullFit:
        summary, zeros = summary.filled(), np.zeros(len(summary.mean))
        scale = np.where(summary.mean > 0, summary.mean, 1.0) if standardize else None
        centre = Centre(None, zeros, scale)
        summary = self.rescaled(summary, centre.divisors)
        if 0 < summary.mean.max() < _LEAST_MEAN:
            raise ValueError("Input y has values too small to work with. Rescale it.")
        # Without an intercept, the scores are 0 in the user's units.
        origin = zeros - self.score_centre(centre).mean
        intercept = self.best_scores(summary.mean) if fit_intercept else origin
        # The intercept fits a constant target exactly, whatever rounding says.
        values = self._by_output(intercept, summary)[(summary.variance > 0) | (not fit_intercept)]
        weights, room = zeros + summary.weight, self._room(summary) if fit_intercept else None
        totals = weights * summary.mean
        return NullFit(float(values.sum()), intercept, weights, centre, room, totals)

    def _room(self, summary: Moments) -> Room:
        assert isinstance(summary.sums, np.ndarray)
        powers, logs, squares = summary.sums
        sizes = np.maximum(powers, TINY)
        spread = np.where(powers > 0, squares / sizes, summary.mean.max() ** self._q)
        return Room(powers / 2, spread, 1 + np.abs(logs) / sizes)

    def _means(self, null: NullFit) -> Array:
        assert null.totals is not None
        return null.totals / np.maximum(null.weights, TINY)

    def curvature_bound(self, null: NullFit) -> float:
        # A model without an intercept begins with these predictions, whatever the means are.
        least = 0.0 if null.is_free else math.exp(null.intercept.max())
        return max(float(self._means(null).max()), least) ** self._q

    def cancelled(self, null: NullFit) -> tuple[float, float]:
        means, q = self._means(null), self._q
        sizes = means**q * (1 + np.abs(np.log(np.maximum(means, TINY))))
        of_terms = 1 / (q * (1 - q)) if 0 < q < 1 else 1.0
        return of_terms * float(sizes @ null.weights / null.weights.max()), float(sizes.max())

    def intercept_change(self, null: NullFit, grad_b: Array) -> Array:
        """Return a step that is too short, unless an output is fitted worse than by its mean."""
        curvatures = null.weights * self._means(null) ** self._q
        ratios = np.divide(grad_b, curvatures, out=np.zeros_like(grad_b), where=curvatures > 0)
        return -np.sign(ratios) * np.log1p(np.abs(ratios))

    def _squared_residuals(self, null: NullFit) -> float:
        """Estimate their sum. Each is about twice its loss times its curvature."""
        curvatures = null.weights * self._means(null) ** self._q
        return 2 * null.value * self.row_curvature(null, curvatures + TINY)

    def noise(self, null: NullFit, weight: float, observations: float) -> tuple[float, float]:
        return self._squared_residuals(null) / (weight * len(null.weights)) + TINY, 1.0

    def row_curvature(self, null: NullFit, by_output: Array) -> float:
        means = np.divide(by_output, null.weights, out=0 * by_output, where=null.weights > 0)
        return float(means @ (by_output / by_output.sum()))

    def dispersion(self, null: NullFit, value: float, by_output: Array) -> float:
        return 2 * value / null.weights.sum()

    def stored(self, y: Matrix) -> Matrix:
        if sp.issparse(y):
            return y
        with np.errstate(over="ignore"):
            singles = y.astype(np.float32, copy=False)
        y = singles if (singles == y).all() else y.astype(np.float64, copy=False)
        return sp.csr_matrix(y) if np.count_nonzero(y) < _MOSTLY_ZEROS * y.size else y

    def with_offsets(self, offsets: Array, y: Array, w: Any) -> tuple[Array, Array]:
        return y * _exp(-offsets), _exp(self._q * offsets) * (1.0 if w is None else w)

    def working_weights(self, scores: Array, y: Array) -> Array:
        return _exp(self._q * scores)


class Poisson(Tweedie):
    """The limit at a power of 1: a score z costs ``exp(z) - y z + y log(y) - y``."""

    name = "poisson"

    def __init__(self) -> None:
        super().__init__(1.0)

    def __str__(self) -> str:
        return "loss='poisson'"

    def _terms(self, scores: Array, y: Array) -> tuple[Array, Array, Array]:
        scores = np.minimum(scores, _most_exponent(scores.dtype))
        means = _exp(scores)
        return means - y * scores, means, y

    def _constant(self, powers: Array, logs: Array) -> Array:
        return logs - powers

    def intercept_change(self, null: NullFit, grad_b: Array) -> Array:
        """Return the exact step."""
        assert null.totals is not None
        ratios = np.divide(grad_b, null.totals, out=np.zeros_like(grad_b), where=null.totals > 0)
        return -np.log(np.maximum(1 + ratios, _LEAST_RATIO))

    def dispersion(self, null: NullFit, value: float, by_output: Array) -> float:
        # The deviance of rare counts understates their variance. A count that is divided by s has
        # a dispersion of 1 / s.
        scale = null.centre.scale
        least = 1.0 if scale is None else float(np.average(1 / scale, weights=by_output + TINY))
        return max(super().dispersion(null, value, by_output), least)


def tweedie(power: float) -> Tweedie:
    """Return the loss of any power from 1 to 2."""
    return Poisson() if power == 1 else Tweedie(float(power))
