"""Generalised cross-validation (Golub, Heath and Wahba, 1979) from the normal equations alone.

It rates the approximate path of `ridge_path`.

The criterion gives every row the same leverage. A few outlying rows break that, and it then fits
far too much. So on small data, one more pass finds the ridges' exact leave-one-out errors, and
the degrees of freedom are replaced by those at which the criterion would have given these errors.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dfwlearn.choice.ridge_path import MARGIN, RidgePath, best_of, ridge_penalties, turn_of
from dfwlearn.kernels.gram import left_out_squares
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.kernels.sample_size import FEW_ROWS
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import NormalEquationsObjective
from dfwlearn.objectives.problem import Problem

_LEAST_SPARE = 0.02  # of the rows; nearer to interpolation the criterion is 0 / 0
_NOISE = 1e-13  # of a sum of squares, from which the fitted part is subtracted
_RENEWALS = 2  # of V, which hardly moves after that
_FEW_ROWS_A_FEATURE = 100  # with more, no few of them can decide the criterion
_EXACT_DIRECTIONS = 8  # the leading columns of Y V; the others take their mean
_EXACT_EVERY = 4  # penalties; the degrees of freedom are smooth between them


def _inflated(squares: Array, freedom: Array, n: float) -> Array:
    """Return the criterion, given the residual sums of squares and their degrees of freedom."""
    spare = 1 - freedom / n
    return np.where(spare > _LEAST_SPARE, squares / np.maximum(spare, _LEAST_SPARE) ** 2, np.inf)


class Spectrum(NamedTuple):
    """The eigenvalues of ``X^T X``, the number of rows, and the intercept's degrees of freedom."""

    values: Array
    n: float
    fixed: float
    excess: Array | None = None
    """For each penalty and column of ``Y V``, the freedom that unequal leverages add."""

    @property
    def penalties(self) -> Array:
        """Ridge penalties from one that lets nothing in down to one that holds nothing back."""
        return ridge_penalties(self.values)

    def tables(self, squares: Array) -> tuple[Array, Array]:
        """Return each penalty's fitted sums of squares and degrees of freedom.

        `squares` holds the squares of ``X^T Y`` along the eigenvectors.
        """
        e, penalties = self.values, self.penalties[:, None]
        fitted = ((e + 2 * penalties) / (e + penalties) ** 2) @ squares
        return fitted, (e / (e + penalties)).sum(axis=1)

    def best_ridge(self, slopes: Array, total: float, least: float = 0.0) -> Array:
        """Return the ridge weights that the criterion picks, given Y's `total` sum of squares."""
        fitted, freedom = self.tables((slopes**2).sum(axis=1))
        errors = _inflated(np.maximum(total - fitted, _NOISE * total), freedom + self.fixed, self.n)
        return slopes / (self.values + max(best_of(self.penalties, errors), least))[:, None]


def _turning_freedom(shares: Array, pulls: Array, m: int) -> float:
    """Return the degrees of freedom that go into finding V.

    This is the divergence of singular value thresholding (Candes, Sing-Long and Trzasko, 2013)
    less that of the ridges. `shares` says how much of each direction the fit keeps, and `pulls`
    is its singular value before thresholding, in units of the threshold.
    """
    is_kept = shares > 0
    kept = 1 / np.maximum(1 - shares[is_kept], _NOISE)
    dropped = np.minimum(pulls[~is_kept], 1)
    among_kept = (1 - 1 / (kept + kept[:, None])).sum() + (1 / (2 * kept)).sum()
    gaps = np.maximum(kept[:, None] ** 2 - dropped**2, TINY)
    with_dropped = 2 * ((kept * (kept - 1))[:, None] / gaps).sum()
    with_null = 2 * (m - len(shares)) * shares.sum()
    return float(among_kept + with_dropped + with_null - m * shares.sum())


def _best_on_path(spectrum: Spectrum, slopes: Array, totals: Array, rest: float, m: int) -> Array:
    """Return the weights of each column of ``Y V`` at the best alpha.

    `totals` are those columns' sums of squares, and `rest` is that of Y outside them.
    """
    path, squares = RidgePath(spectrum.values, slopes), slopes**2
    fitted, freedom = spectrum.tables(squares)
    if spectrum.excess is not None:
        freedom = freedom[:, None] + spectrum.excess
    # The curvature along the weights.
    along = (spectrum.values * path.inverse_squares) @ squares / path.lengths**2
    shares, grid = along / (along + path.penalties[:, None]), path.alphas
    on_grid = partial(path.at, grid)

    kept, pulls = on_grid(shares, 0.0), np.sqrt(squares.sum(axis=0))
    turning = [
        _turning_freedom(row, pulls / alpha, m) for row, alpha in zip(kept, grid, strict=True)
    ]
    shared = spectrum.fixed + np.array(turning) / m
    left = np.maximum(totals - on_grid(fitted, 0.0), _NOISE * totals)
    # Each direction is inflated by its own freedom, as the targets' noise is often correlated.
    errors = _inflated(left, on_grid(freedom, 0.0) + shared[:, None], spectrum.n).sum(axis=1)
    errors += _inflated(np.full(len(grid), rest), shared, spectrum.n)
    return path.weights_at(best_of(grid, errors))


def reads_rows(problem: Problem) -> bool:
    """Return whether the rows are so few that the criterion needs each one's leverage."""
    return problem.design.n_rows <= min(FEW_ROWS, _FEW_ROWS_A_FEATURE * problem.shape[0])


def _excess_freedom(
    objective: NormalEquationsObjective, spectrum: Spectrum, V: Array
) -> Array | None:
    """Return `Spectrum.excess` from one pass over the rows, or None if they are many."""
    problem, factor, n = objective.problem, objective.spectrum, spectrum.n
    if not (reads_rows(problem) and objective.has_rows):
        return None
    leading, penalties = V[:, :_EXACT_DIRECTIONS], spectrum.penalties
    chosen = penalties[::_EXACT_EVERY]
    inverses = 1 / (spectrum.values[:, None] + chosen)
    axes = factor.basis / np.sqrt(n * factor.values.max())
    per_row = n / problem.design.weight
    slopes = axes.T @ objective.xy @ leading * per_row
    sizes = per_row, spectrum.fixed / n, problem.design.size.are_counts
    fitted, left_out = objective.rows.sum(left_out_squares, axes, slopes, inverses, leading, *sizes)
    spare = np.sqrt(np.maximum(fitted, TINY) / np.maximum(left_out, TINY))
    excess = n * (1 - spare) - (spectrum.fixed + spectrum.values @ inverses)[:, None]
    excess = np.where(left_out > TINY, excess, 0.0)
    columns = [np.interp(-np.log(penalties), -np.log(chosen), column) for column in excess.T]
    columns += [np.mean(columns, axis=0)] * (V.shape[1] - len(columns))
    return np.array(columns).T


def radius_by_gcv(objective: NormalEquationsObjective) -> tuple[float, Iterate]:
    """Return the trace norm at the best point of the path, and the approximate solution there."""
    problem, factor = objective.problem, objective.spectrum
    n, m = problem.design.size.observations, problem.shape[1]
    per_row = n / problem.design.weight  # so that a typical row that is left out has the weight 1
    # In these units the targets and the stiffest axis have unit size, and nothing can overflow.
    y_unit, x_unit = np.sqrt(2 * problem.null.value * per_row), np.sqrt(n * factor.values.max())
    spectrum = Spectrum(n * factor.values / x_unit**2, n, float(problem.design.has_intercept))
    slopes = factor.analyse(objective.xy) * (per_row / x_unit / y_unit)
    if not slopes.any():
        return y_unit / x_unit, problem.zero

    V = np.linalg.svd(spectrum.best_ridge(slopes, 1.0), full_matrices=False)[2].T
    spectrum = spectrum._replace(excess=_excess_freedom(objective, spectrum, V))
    moments = objective.target_moments(V) * (per_row / y_unit**2)
    rest = max(1 - np.trace(moments), 0.0)
    weights = _best_on_path(spectrum, slopes @ V, np.diag(moments), rest, m)
    for _ in range(_RENEWALS):
        turn = turn_of(weights)
        V, moments = V @ turn, turn.T @ moments @ turn
        weights = _best_on_path(spectrum, slopes @ V, np.diag(moments), rest, m)
    at = Iterate.from_factors(
        factor.synthesise(weights) * (y_unit / x_unit), V, problem.null.intercept
    )
    return at.norm or y_unit / x_unit / MARGIN, at
