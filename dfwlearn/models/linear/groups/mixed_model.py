"""A linear mixed model, fitted to sums over each group's rows.

Group g has the weights ``common + axes @ b_g``, where the b_g are normal about 0 with one
covariance. That covariance is estimated by maximum likelihood, with the minorise-maximise steps of
Zhou, Hu, Zhou and Lange (2019). Covariances here are in units of the variance of the noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfwlearn.choice.gcv import Spectrum
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.hessian import HessianFactor

# A variance, times the rows of an average group, is the ratio of its signal to the noise. Below the
# least it moves no prediction, and above the most the sums cancel too many digits.
_LEAST_RATIO, _MOST_RATIO = 1e-3, 1e8
_FIRST_RATIOS = 1e4, 1.0  # of levels and of slopes: the first common model is that within groups
_ROUNDS, _STEPS = 5, 8  # of the common model, and of the covariance in each; more gain nothing
_LONGEST_STEP = 4  # the factor by which the scatter along an axis may count as off
# Few groups cannot determine all the correlations. So for each axis there are this many imagined
# groups, whose deviations along the axes are uncorrelated.
_IMAGINED = 2
_STEP_ENTRIES = 2**20  # of the groups' matrices in a step: a thousand groups at 32 axes
_SCATTER_RIDGE = (
    0.1  # of the expected scatter, so that a direction with next to no deviations drops out
)
_LEAST_SCATTER = 1e-4  # beside that of the widest direction: only an axis that no row has is below
_NOISE = 1e-13  # of a sum of squares, from which the groups' part is subtracted


class GroupSums(NamedTuple):
    """Weighted products of the columns ``[X, y]``, in which the weights add up to `n`."""

    whole: Array
    by_group: Array
    """``(X axes)^T [X, y]`` of each group."""
    axes: Array
    """Orthonormal directions in which groups may differ. The first picks X's column of ones."""
    n: float
    least_noise: float
    """A lower bound on the variance of the noise."""
    least_penalty: float = 0.0
    """That variance, over the largest that any weight may have before the rows are seen."""


class MixedModel(NamedTuple):
    """The estimates."""

    common: Array
    deviations: Array
    """The mean of each b_g, given its group's rows."""
    shape: Array
    """The matrix A for which those means also solve least squares under a bound on the trace norm
    of ``deviations @ inverse(A)``. It whitens the pulls, which is that problem's condition for an
    optimum. It keeps lengths along the direction in which the groups differ most.
    """
    leverages: Array
    """The sum of the leverages of each group's rows, or the degrees of freedom of its b_g."""


def power_of(matrix: Array, exponent: float, least: float = TINY, most: float = np.inf) -> Array:
    """Return a power of a symmetric matrix, whose eigenvalues are first clipped."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.clip(values, least, most) ** exponent @ vectors.T


def _posteriors(grams: Array, covariance: Array) -> Array:
    """Return the covariance of each b_g, given its group's rows."""
    root = power_of(covariance, 0.5)
    return root @ np.linalg.solve(root @ grams @ root + np.eye(len(root)), root[None])


def _ridge(xx: Array, xy: Array, total: float, n: float, least: float) -> Array:
    """Return the weights of the ridge regression that generalised cross-validation picks."""
    if not (total > 0 and np.trace(xx) > 0):
        return np.zeros(len(xx))
    factor = HessianFactor.of(xx)
    x_unit, y_unit = np.sqrt(factor.values.max()), np.sqrt(total)
    spectrum = Spectrum(factor.values / factor.values.max(), n, 1.0)
    slopes = factor.analyse(xy[:, None]) / x_unit / y_unit
    weights = spectrum.best_ridge(slopes, 1.0, least / x_unit**2)
    return factor.synthesise(weights)[:, 0] * (y_unit / x_unit)


def _common(sums: GroupSums, posteriors: Array) -> tuple[Array, float]:
    """Return the generalised ridge regression with a free intercept, and its sum of squares."""
    width = len(sums.whole)
    explained = sums.by_group.reshape(-1, width).T @ (posteriors @ sums.by_group).reshape(-1, width)
    products = sums.whole - explained
    ones = int(sums.axes[:, 0].argmax())
    means = products[ones] / products[ones, ones]
    centred = products - np.outer(means, products[ones])
    is_used = np.diag(centred)[:-1] > _NOISE * np.diag(sums.whole)[:-1]
    is_used[ones] = False
    used = np.flatnonzero(is_used)
    weights = np.zeros(width - 1)
    xx, xy = centred[np.ix_(used, used)], centred[used, -1]
    weights[used] = _ridge(xx, xy, centred[-1, -1], sums.n, sums.least_penalty)
    weights[ones] = means[-1] - means[:-1] @ weights
    residual = np.append(-weights, 1.0)
    return weights, float(residual @ products @ residual)


def _evidence(covariance: Array, grams: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """Return each b_g's mean, the pull that is left on it, and the expected scatter of the pulls.

    `slopes` are the products of the axes with what the common model leaves, in units of the noise.
    """
    posteriors, precision = _posteriors(grams, covariance), np.linalg.inv(covariance)
    deviations = (posteriors @ slopes[..., None])[..., 0]
    # The sum of the inverses of ``covariance + inverse(gram)``, in a form that cancels no digits.
    expected = (grams @ posteriors).sum(axis=0) @ precision
    return deviations, deviations @ precision, (expected + expected.T) / 2


def _improved(covariance: Array, grams: Array, slopes: Array) -> Array:
    """Return a likelier covariance. At the best one, the pulls scatter as much as expected."""
    deviations, pulls, expected = _evidence(covariance, grams, slopes)
    precision, imagined = np.linalg.inv(covariance), _IMAGINED * len(covariance)
    scatter = deviations.T @ deviations + np.diag(imagined / np.diag(precision))
    root = power_of(expected + imagined * precision, 0.5)
    inverse = np.linalg.inv(root)
    improved = inverse @ power_of(root @ scatter @ root, 0.5) @ inverse
    # That step goes halfway at best, and the imagined groups slow it down. They have no say in the
    # scale of an axis, which therefore takes another half step: less, if correlations pin it.
    seen, due = (pulls * deviations).sum(axis=0), (expected * covariance).sum(axis=0)
    ratios = np.divide(seen, due, out=np.ones_like(due), where=due > 0)
    pinning = np.diag(covariance) * np.diag(precision)
    scales = np.clip(ratios, 1 / _LONGEST_STEP, _LONGEST_STEP) ** (0.25 / pinning)
    return scales[:, None] * improved * scales


def fit_mixed_model(sums: GroupSums) -> MixedModel:
    """Return the estimates, for features of about unit variance."""
    grams = sums.by_group[..., :-1] @ sums.axes
    n_groups, rank = grams.shape[:2]
    rows = sums.n / n_groups
    most = min(_MOST_RATIO / rows, 1 / max(sums.least_penalty, TINY))
    covariance = np.diag(np.minimum(np.where(np.arange(rank) == 0, *_FIRST_RATIOS) / rows, most))
    some = slice(None, None, -(-n_groups * rank**2 // _STEP_ENTRIES))
    for rounds_left in reversed(range(_ROUNDS + 1)):
        common, squares = _common(sums, _posteriors(grams, covariance))
        squares = max(squares, sums.n * sums.least_noise, sums.whole[-1, -1] / _MOST_RATIO, TINY)
        noise = np.sqrt(squares / sums.n)
        slopes = sums.by_group @ np.append(-common, 1.0) / noise
        for _ in range(_STEPS if rounds_left else 0):
            covariance = _improved(covariance, grams[some], slopes[some])
            covariance = power_of(covariance, 1, _LEAST_RATIO / rows, most)

    deviations, pulls, expected = _evidence(covariance, grams, slopes)
    scatter = (pulls.T @ pulls + _SCATTER_RIDGE * expected) / n_groups
    # The singular values of the whitened deviations are the shares of their pulls that they follow.
    left, shares, _ = np.linalg.svd(deviations @ power_of(scatter / n_groups, 0.5), False)
    # The first stays however slight it is, as its norm is then the only mu in the data's units.
    left = left[:, : max(np.count_nonzero(shares > _SCATTER_RIDGE / 2), 1)]
    deviations = left @ (left.T @ deviations)
    widest = np.linalg.eigvalsh(covariance)[-1] + 1 / rows
    shape = power_of(scatter * widest, -0.5, least=_LEAST_SCATTER)
    leading = np.linalg.eigh(deviations.T @ deviations)[1][:, -1]
    shape *= np.linalg.norm(np.linalg.solve(shape, leading))
    leverages = np.einsum("gij,gji->g", _posteriors(grams, covariance), grams)
    return MixedModel(common, noise * deviations, shape, leverages)
