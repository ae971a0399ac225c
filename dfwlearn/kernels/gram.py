"""Second moments of one chunk: ``X^T X`` and ``X^T Y``, or products with the former."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.matrix import Array, scale_rows, tiles, to_dense
from dfwlearn.kernels.moments import Moments, column_moments
from dfwlearn.kernels.passes import row_curvature

_COPIED_ENTRIES = 2**20  # of a panel that must be copied, so that the copy stays small
_VIEWED_ENTRIES = 2**25  # of one that BLAS can read in place
_FEWEST_ROWS = 1024  # below it, adding up the d x d results outweighs the products
_LEAST_SPARE = 1e-8  # of 1 - leverage: a row that is nearer to fitting itself is rounding


def _cross_products(
    chunk: Chunk, w: Array | None, dtype: DTypeLike, with_targets: bool
) -> tuple[Array, Array, Array, float]:
    """Return the centred ``X^T w X``, ``X^T w Y``, ``X^T w`` and the total weight."""
    n, d = chunk.X.shape
    y_centre = chunk.y_centre if with_targets else None
    m = chunk.n_outputs if with_targets else 0
    xx = np.zeros((d, d))
    xy = np.zeros((d, m))
    x_sum = np.zeros(d)
    y_sum = np.zeros(m)
    used = [(chunk.X, chunk.x_centre)] + ([] if y_centre is None else [(chunk.y, y_centre)])
    viewed = w is None and all(A.dtype == dtype and c.before is None for A, c in used)
    entries = _VIEWED_ENTRIES if viewed else _COPIED_ENTRIES
    for rows in tiles(n, max(_FEWEST_ROWS, 2 * d, entries // (d + m))):
        root = None if w is None else np.sqrt(w[rows])
        ones = np.ones(rows.stop - rows.start, dtype) if root is None else root.astype(dtype)
        X = scale_rows(chunk.x_centre.panel(chunk.X, rows, dtype), root)
        xx += to_dense(X.T @ X)
        x_sum += X.T @ ones
        if y_centre is not None:
            Y = scale_rows(y_centre.panel(chunk.y, rows, dtype), root)
            xy += to_dense(X.T @ Y)
            y_sum += Y.T @ ones
    total = float(n if w is None else w.sum())
    x_mean = chunk.x_centre.after
    centred_sum = x_sum - total * x_mean
    xx -= np.outer(x_mean, x_sum)
    xx -= np.outer(centred_sum, x_mean)
    if y_centre is not None:
        xy -= np.outer(x_mean, y_sum)
        xy -= np.outer(centred_sum, y_centre.after)
        xy = y_centre.scaled(xy.T).T
    scaled = chunk.x_centre.scaled
    return scaled(scaled(xx).T), scaled(xy), scaled(centred_sum), total


def normal_equations(chunk: Chunk) -> tuple[Array, Array]:
    """Return ``X^T X`` and ``X^T Y``, weighted and centred."""
    return _cross_products(chunk, chunk.w, np.float64, with_targets=True)[:2]


def weighted_gram(chunk: Chunk, at: Point | None, dtype: DTypeLike) -> tuple[Array, Array, float]:
    """Return ``X^T h X``, ``X^T h`` and the sum of h, the rows' curvature at `at`."""
    xx, _, sums, total = _cross_products(chunk, row_curvature(chunk, at, dtype), dtype, False)
    return xx, sums, total


def weighted_moments(chunk: Chunk, at: Point | None, dtype: DTypeLike) -> Moments:
    """Return the column moments of the centred X under the rows' curvature at `at`."""
    raw = column_moments(chunk.X, row_curvature(chunk, at, dtype))
    scaled = chunk.x_centre.scaled
    return Moments(raw.weight, scaled(raw.mean - chunk.x_centre.mean), scaled(scaled(raw.squares)))


def weighted_gram_times(chunk: Chunk, at: Point | None, U: Array, dtype: DTypeLike) -> Array:
    """Return ``X^T h X U`` without forming a square matrix."""
    h = row_curvature(chunk, at, dtype)
    return chunk.sweep(U, lambda Z, rows: Z if h is None else scale_rows(Z, h[rows]))


def target_moments(chunk: Chunk, V: Array) -> Array:
    """Return ``(Y V)^T (Y V)``, weighted and centred."""
    moments = np.zeros((V.shape[1],) * 2)
    for rows in tiles(chunk.X.shape[0], 4 * chunk.tile_height):
        projected = chunk.targets(rows) @ V
        moments += projected.T @ scale_rows(projected, chunk.weights(rows))
    return moments


def left_out_squares(
    chunk: Chunk,
    axes: Array,
    slopes: Array,
    inverses: Array,
    V: Array,
    per_row: float,
    of_intercept: float,
    are_counts: bool = True,
) -> Array:
    """Return the squared residuals of ridge regressions of ``Y V``: as fitted, and left out.

    The columns of ``X @ axes`` are orthogonal, and `slopes` are their products with ``Y V``.
    Ridge k multiplies those by column k of `inverses`. Each weight is taken times `per_row`. If
    they `are_counts`, one repeat of a row is left out. The result is 2 x ridges x columns of V.
    """
    Z, targets = chunk.times(axes), chunk.targets(slice(None)) @ V
    w = per_row * (np.ones(len(Z)) if chunk.w is None else chunk.w)
    own = np.minimum(w, 1) if are_counts else w
    leverages = own[:, None] * (Z**2 @ inverses + of_intercept)
    inflations = w[:, None] / np.maximum(1 - leverages, _LEAST_SPARE) ** 2
    sums = np.empty((2, inverses.shape[1], V.shape[1]))
    for j in range(V.shape[1]):
        squares = (targets[:, [j]] - Z @ (slopes[:, [j]] * inverses)) ** 2
        sums[:, :, j] = w @ squares, (inflations * squares).sum(axis=0)
    return sums
