"""The path of trace-norm least squares, approximated by ridge regressions.

Given the right singular vectors V of the solution, the problem splits into a ridge regression for
each column of ``Y V``, whose penalty is alpha over the length of its weights. In the eigenvectors
of ``X^T X`` those ridges cost nothing, so the whole path can be rated without a fit, and a flat
stretch of it hides nothing. V comes from a plain ridge, and is then renewed.
"""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels.matrix import TINY, Array

MARGIN = 1e3  # beyond the ends of the spectrum, where a ridge is none or all

_PER_DECADE = 12  # penalties, whose errors differ by far less than their noise
_WIDEST = 1e-24  # of the largest eigenvalue: the smallest that can be told from 0
_SUBSTEPS = 8  # a minimum is one of so many points a step, so rounding in the errors cannot move it


def falling_grid(high: float, low: float) -> Array:
    """Return penalties from `high` down to `low`, evenly spaced on a log scale."""
    count = int(np.ceil(_PER_DECADE * np.log10(high / low))) + 1
    return high * 10.0 ** (-np.arange(count) / _PER_DECADE)


def ridge_penalties(values: Array) -> Array:
    """Return penalties from one that lets nothing in down to one that holds nothing back."""
    top = values.max()
    return falling_grid(MARGIN * top, max(values.min(), _WIDEST * top) / MARGIN)


def best_of(grid: Array, errors: Array) -> float:
    """Return the minimum of the parabola through the least error of a grid and its neighbours."""
    best = int(errors.argmin())
    near = errors[max(best - 1, 0) : best + 2]
    if len(near) < 3 or not np.isfinite(near).all():
        return float(grid[best])
    shift = (near[0] - near[2]) / (2 * (near[0] - near[1] + (near[2] - near[1])))
    return float(grid[best] * 10 ** (-round(_SUBSTEPS * shift) / _SUBSTEPS / _PER_DECADE))


class RidgePath:
    """The ridges of all the columns of ``Y V``.

    `values` are the eigenvalues of ``X^T X``, and `slopes` is ``X^T Y V`` along its eigenvectors.
    """

    def __init__(self, values: Array, slopes: Array) -> None:
        self._values, self._slopes = values, slopes
        self.penalties = ridge_penalties(values)
        self.inverse_squares = 1 / (values + self.penalties[:, None]) ** 2
        self.lengths = np.sqrt(np.maximum(self.inverse_squares @ slopes**2, TINY))
        """Of the weights, for each penalty and column."""
        self._alphas = self.penalties[:, None] * self.lengths  # at which a column has a penalty

    @property
    def alphas(self) -> Array:
        """A grid from the empty model to the one that nothing holds back."""
        top = self._alphas.max()
        return falling_grid(top, max(self._alphas[-1].max(), _WIDEST * top))

    def at(self, alphas: Array, table: Array, if_dropped: float) -> Array:
        """Turn a table with a row for each penalty into one with a row for each of the `alphas`."""
        table = np.broadcast_to(table.reshape(len(self.penalties), -1), self._alphas.shape)
        pairs = zip(np.log(self._alphas[::-1].T), table[::-1].T, strict=True)
        return np.array([np.interp(np.log(alphas), x, y, right=if_dropped) for x, y in pairs]).T

    def own_penalties(self, alphas: Array) -> Array:
        """Return the penalty of each column at each alpha; it is infinite for one that drops."""
        return np.exp(self.at(alphas, np.log(self.penalties), np.inf))

    def weights(self, own_penalties: Array) -> Array:
        """Return the weights at one row of `own_penalties`."""
        return self._slopes / (self._values[:, None] + own_penalties)

    def weights_at(self, alpha: float) -> Array:
        """Return the weights at one alpha."""
        return self.weights(self.own_penalties(np.array([alpha]))[0])


def turn_of(weights: Array) -> Array:
    """Return the rotation of V that makes the columns of the weights orthogonal."""
    kept = np.flatnonzero(weights.any(axis=0))
    turn = np.eye(weights.shape[1])
    turn[np.ix_(kept, kept)] = np.linalg.eigh(weights[:, kept].T @ weights[:, kept])[1][:, ::-1]
    return turn
