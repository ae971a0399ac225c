"""The choice of mu for least squares with hardly more rows than columns, or fewer.

One row then has a large say in which directions the model uses, and no estimate that holds those
directions fixed is right. But the rows are few, so the driver can afford real folds: each needs one
eigendecomposition of ``X X^T``, after which the approximate path of `ridge_path` costs next to
nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dfwlearn.choice.fold_assignment import assign_folds, row_keys
from dfwlearn.choice.ridge_path import MARGIN, RidgePath, best_of, ridge_penalties, turn_of
from dfwlearn.engine.base import Engine
from dfwlearn.engine.partition import stack
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.matrix import Array, Matrix, to_dense
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem

_MOST_ROWS = 1500  # beyond it, the folds' decompositions cost several times the fit
_MOST_TARGET_ENTRIES = 2**25  # or 256 MB
_NULL = 1e-13  # of the largest eigenvalue of X X^T: a smaller one is rounding
_STRIDE = 4  # penalties of a grid, while the best is only being located


class _Rows:
    """All the rows that have weight, in units in which nothing can overflow."""

    def __init__(self, X: Matrix, Y: Array, w: Array, problem: Problem) -> None:
        self.x_unit = math.sqrt(problem.design.mean_squares.sum())
        self.y_unit = math.sqrt(2 * problem.null.value / problem.design.weight)
        self.X, self.Y, self.w = X / self.x_unit, Y / self.y_unit, w / w.sum()
        self.has_intercept = problem.design.has_intercept
        self.folds = assign_folds(row_keys(self.X, self.Y))
        self.kernel = to_dense(self.X @ self.X.T)
        self.basis = None
        """Of the span of the rows of Y, if they are fewer than its columns."""
        if len(Y) < Y.shape[1]:
            self.basis, triangle = np.linalg.qr(self.Y.T)
            self.Y = triangle.T


class _Fit:
    """Least squares on some of the rows, in the eigenvectors of their ``X^T X``."""

    def __init__(self, rows: _Rows, is_training: Array) -> None:
        w, kernel, Y = rows.w * is_training, rows.kernel, rows.Y
        self.weight = float(w.sum())
        if rows.has_intercept:
            means = kernel @ w / self.weight
            kernel = kernel - means - means[:, None] + means @ w / self.weight
            Y = Y - w @ Y / self.weight
        roots = np.sqrt(w[is_training])[:, None]
        values, vectors = np.linalg.eigh(roots * kernel[is_training][:, is_training] * roots.T)
        is_kept = values > _NULL * max(values[-1], rows.w @ np.diag(rows.kernel))
        self.values = values[is_kept]
        self.axes = roots * vectors[:, is_kept] / np.sqrt(self.values)
        """The eigenvectors, as combinations of the training rows."""
        self.slopes = self.values[:, None] * (self.axes.T @ Y[is_training])
        test_roots = np.sqrt(rows.w[~is_training])[:, None]
        self._test_X = test_roots * (kernel[~is_training][:, is_training] @ self.axes)
        self._test_Y = test_roots * Y[~is_training]
        self.V = np.eye(Y.shape[1])

    def error(self, weights: Array) -> float:
        """Return the squared error on the other rows."""
        is_used = weights.any(axis=0)
        errors = self._test_Y.copy()
        errors[:, is_used] -= self._test_X @ weights[:, is_used]
        return float(np.vdot(errors, errors))

    def ridge(self, penalty: float) -> Array:
        """Return the weights of a plain ridge regression."""
        return self.slopes / (self.values + penalty)[:, None]

    def path(self, alphas: Array) -> Iterator[Array]:
        """Yield the weights at each alpha, which is given for all the rows."""
        # The noise in a gradient, which alpha balances, grows with the root of the rows' weight.
        path = RidgePath(self.values, self.slopes)
        return map(path.weights, path.own_penalties(alphas * math.sqrt(self.weight)))

    def turn_to(self, weights: Array) -> None:
        """Take the right singular vectors of these weights for V."""
        turn = turn_of(weights)
        self.slopes, self._test_Y, self.V = (A @ turn for A in (self.slopes, self._test_Y, self.V))


def _listed(chunk: Chunk) -> list[tuple[int, Matrix, Array, Array]]:
    """Return the rows that have weight, scaled. A sparse X is left for the kernel to centre."""
    n, centre = chunk.X.shape[0], chunk.x_centre
    w = np.ones(n) if chunk.w is None else chunk.w.astype(np.float64)
    X = centre.panel(chunk.X, slice(0, n), np.float64)
    X = (
        X @ sp.diags(1 / centre.divisors)
        if sp.issparse(X)
        else (X - centre.after) / centre.divisors
    )
    return [(chunk.start, X[w > 0], chunk.targets(slice(None))[w > 0], w[w > 0])]


def suits_folds(engine: Engine, problem: Problem) -> bool:
    """Return whether every target is observed, and the rows are few enough for the driver."""
    n, m = problem.design.n_rows, problem.shape[1]
    is_small = n <= _MOST_ROWS and n * m <= _MOST_TARGET_ENTRIES and engine.may_keep(1.0)
    return problem.loss.is_uniform and is_small


def _best_alpha(fits: list[_Fit], whole: _Fit) -> float:
    """Return the alpha with the least error over the folds, with every V turned to suit it."""
    penalties = ridge_penalties(whole.values)[::_STRIDE]
    errors = [sum(fit.error(fit.ridge(penalty)) for fit in fits) for penalty in penalties]
    for fit in (*fits, whole):
        fit.turn_to(fit.ridge(penalties[np.argmin(errors)]))

    def path_errors(alphas: Array) -> Array:
        return np.sum([list(map(fit.error, fit.path(alphas))) for fit in fits], axis=0)

    alphas = RidgePath(whole.values, whole.slopes).alphas
    rough = _STRIDE * int(path_errors(alphas[::_STRIDE]).argmin())
    for fit in (*fits, whole):
        fit.turn_to(next(fit.path(alphas[[rough]])))
    near = alphas[max(rough - 2 * _STRIDE, 0) : rough + 2 * _STRIDE + 1]
    return best_of(near, path_errors(near))


def radius_by_folds(engine: Engine, problem: Problem) -> tuple[float, Iterate]:
    """Return the trace norm at the best point of the path, and the approximate solution there."""
    _, Xs, Ys, ws = zip(*sorted(engine.sum(_listed), key=lambda part: part[0]), strict=True)
    rows = _Rows(stack(Xs, 0), np.vstack(Ys), np.concatenate(ws), problem)
    unit = rows.y_unit / rows.x_unit
    whole = _Fit(rows, rows.folds >= 0)
    fits = [_Fit(rows, rows.folds != fold) for fold in np.unique(rows.folds) if rows.folds.any()]
    fits = [fit for fit in fits if fit.slopes.any()]
    if not (fits and whole.slopes.any()):
        return unit, problem.zero
    weights = next(whole.path(np.array([_best_alpha(fits, whole)])))
    is_used = weights.any(axis=0)
    P = rows.X.T @ (whole.axes @ weights[:, is_used]) * unit
    V = whole.V[:, is_used] if rows.basis is None else rows.basis @ whole.V[:, is_used]
    at = Iterate.from_factors(P, V, problem.null.intercept)
    return at.norm or unit / MARGIN, at
