"""Second moments of one chunk: ``X^T X`` and ``X^T Y``, or products with the former."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.matrix import Array, Centre, scale_rows, tiles, to_dense
from dfwlearn.kernels.moments import Moments, column_moments
from dfwlearn.kernels.passes import row_curvature

_COPIED_ENTRIES = 2**20  # of a panel that must be copied, so that the copy stays small
_VIEWED_ENTRIES = 2**25  # of one that BLAS can read in place
_FEWEST_ROWS = 1024  # below it, adding up the d x d results outweighs the products
_LEAST_SPARE = 1e-8  # of 1 - leverage: a row that is nearer to fitting itself is rounding


def _cross_products(
    chunk: Chunk, w: Array | None, dtype: DTypeLike, pairs: Sequence[str]
) -> tuple[list[Array], Array, float]:
    """Return centred products such as ``X^T w Y`` for "XY", ``X^T w``, and the total weight."""
    n, d = chunk.X.shape
    tables = {"X": (chunk.X, chunk.x_centre), "Y": (chunk.y, cast(Centre, chunk.y_centre))}
    tables = {name: table for name, table in tables.items() if name in "".join(pairs)}
    sums = {name: np.zeros(A.shape[1]) for name, (A, _) in tables.items()}
    products = [np.zeros((len(sums[left]), len(sums[right]))) for left, right in map(tuple, pairs)]
    viewed = w is None and all(A.dtype == dtype and c.before is None for A, c in tables.values())
    entries = _VIEWED_ENTRIES if viewed else _COPIED_ENTRIES
    for rows in tiles(n, max(_FEWEST_ROWS, 2 * d, entries // sum(map(len, sums.values())))):
        root = None if w is None else np.sqrt(w[rows])
        ones = np.ones(rows.stop - rows.start, dtype) if root is None else root.astype(dtype)
        panels = {k: scale_rows(c.panel(A, rows, dtype), root) for k, (A, c) in tables.items()}
        for name, panel in panels.items():
            sums[name] += panel.T @ ones
        for product, pair in zip(products, pairs, strict=True):
            product += to_dense(panels[pair[0]].T @ panels[pair[1]])
    total = float(n if w is None else w.sum())
    centred = {name: sums[name] - total * centre.after for name, (_, centre) in tables.items()}
    for index, pair in enumerate(pairs):
        left, right = tables[pair[0]][1], tables[pair[1]][1]
        products[index] -= np.outer(left.after, sums[pair[1]])
        products[index] -= np.outer(centred[pair[0]], right.after)
        products[index] = left.scaled(right.scaled(products[index].T).T)
    return products, chunk.x_centre.scaled(centred["X"]), total


def normal_equations(chunk: Chunk, with_squares: bool) -> tuple[Array, Array, Array | None]:
    """Return ``X^T X``, ``X^T Y`` and perhaps ``Y^T Y``, weighted and centred."""
    pairs = ["XX", "XY", "YY"] if with_squares else ["XX", "XY"]
    xx, xy, *yy = _cross_products(chunk, chunk.w, np.float64, pairs)[0]
    return xx, xy, yy[0] if yy else None


def weighted_gram(chunk: Chunk, at: Point | None, dtype: DTypeLike) -> tuple[Array, Array, float]:
    """Return ``X^T h X``, ``X^T h`` and the sum of h, the rows' curvature at `at`."""
    (xx,), sums, total = _cross_products(chunk, row_curvature(chunk, at, dtype), dtype, ["XX"])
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
