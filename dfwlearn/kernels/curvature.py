"""Each output's own curvature over some features, from one sample of (row, output) entries.

An entry is drawn in proportion to its curvature, and weighted so that the sums are unbiased. A
row has one random number for all its entries, so the outputs share rows as far as they can.

The NumPy code here is the reference for c/curvature.h.
"""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.special import softmax

from dfwlearn.kernels import fused, passes
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.matrix import Array, Matrix, entries, tiles, to_dense
from dfwlearn.kernels.sample import uniform_numbers

_PANEL_ENTRIES = 2**22  # of the curvatures that are held at a time, or 16 to 32 MB
_LEAST_PROBABILITY = 1e-15  # so that the product of two is no subnormal number


class Request(NamedTuple):
    """Asks for second moments of ``[X axes, X P turn, 1]``, with X measured from `pivot`."""

    axes: Array
    turn: Array
    pivot: Array
    entries: float
    """How many to expect for each output, from a unit of the rows' weight."""
    is_paired: bool
    """Whether the moments are those of each pair of classes, in the order of `contrasts`."""


def contrasts(m: int, is_paired: bool) -> Array:
    """Return the vectors c over the outputs for which a row's Hessian is a sum of ``h c c^T``.

    For a softmax they are the differences of two classes, and h is their probabilities' product.
    """
    first, second = np.triu_indices(m, 1)
    return np.eye(m)[first] - np.eye(m)[second] if is_paired else np.eye(m)


def _features(chunk: Chunk, at: Point, Z: Array, request: Request) -> Array:
    axes, turn, pivot = request[:3]
    k = axes.shape[1]
    F = np.ones((len(Z), k + turn.shape[1] + 1), Z.dtype)

    def store(tile: Array, rows: slice) -> None:
        F[rows, :k] = tile

    if k:
        chunk.sweep(axes, store, Z.dtype)
    F[:, k:-1] = Z @ turn.astype(Z.dtype)
    F[:, :-1] -= np.append(pivot @ axes, pivot @ at.P @ turn).astype(Z.dtype)
    return F


def _add_moments(
    chunk: Chunk, F: Array, H: Matrix, cutoffs: Array, luck: Array, out: Array
) -> None:
    """Add ``F^T diag(h) F`` for each row h of H to `out`; an entry below the cutoff needs luck."""
    if chunk.instructions is not None:
        arrays = {"F": F, "cutoffs": cutoffs, "luck": luck, "out": out.reshape(-1, F.shape[1])}
        fused.extension.second_moments(chunk.instructions, arrays | fused.named("H", H))
        return
    for k, cutoff in enumerate(cutoffs):
        if sp.issparse(H):
            _, rows, stored = entries(H, slice(k, k + 1))
            sizes = H.data[stored]
        else:
            rows, sizes = np.arange(len(F)), H[k]
        is_drawn = sizes > cutoff * luck[rows]
        drawn = F[rows[is_drawn]] * np.sqrt(np.maximum(sizes[is_drawn], cutoff))[:, None]
        out[k] += drawn.T @ drawn


def _no_moments(chunk: Chunk, request: Request, dtype: DTypeLike) -> Array:
    m, width = chunk.n_outputs, request.axes.shape[1] + request.turn.shape[1] + 1
    return np.zeros((m * (m - 1) // 2 if request.is_paired else m, width, width), dtype)


def _survey_panel(chunk: Chunk, at: Point, request: Request, moments: Array) -> list[Any]:
    """Return the sums of `passes.survey`, and add to the `moments`."""
    dtype = moments.dtype
    *sums, Z, H = passes.survey(chunk, at, dtype, True)
    by_output = sums[4][:, -1]
    cutoffs = (by_output / (request.entries * (chunk.weight or 1))).astype(dtype)
    numbers = uniform_numbers(0, chunk.start, len(Z)).astype(dtype)
    if request.axes.size:  # a product with X costs less on the rows that are drawn
        rows = np.flatnonzero((cutoffs[:, None] * numbers < H).any(axis=0))
        chunk, Z, H, numbers = chunk.take(rows), Z[rows], H[:, rows], numbers[rows]
    if request.is_paired:
        p = softmax(at.Q @ Z.T + at.b[:, None], axis=0).clip(_LEAST_PROBABILITY).astype(dtype)
        first, second = np.triu_indices(len(p), 1)
        H = p[first] * (p if chunk.w is None else p * chunk.w.astype(dtype))[second]
        cutoffs = np.minimum(cutoffs[first], cutoffs[second])
    _add_moments(chunk, _features(chunk, at, Z, request), H, cutoffs, numbers, moments)
    return sums


def survey(chunk: Chunk, at: Point, dtype: DTypeLike, request: Request) -> tuple[Any, ...]:
    """Return the sums of `passes.survey`, followed by the second moments of each contrast."""
    n, d = chunk.X.shape
    m = chunk.n_outputs
    width = max(m, request.is_paired * m**2 // 16)  # only the drawn rows get an entry for each pair
    height = max(_PANEL_ENTRIES // width, d)  # each panel costs a d x m result
    moments = _no_moments(chunk, request, dtype)
    panels = (_survey_panel(chunk.take(rows), at, request, moments) for rows in tiles(n, height))
    return *functools.reduce(lambda *sums: list(map(operator.add, *sums)), panels), moments


def _add_product(chunk: Chunk, H: Matrix, B: Matrix, out: Array, shift: Any = None) -> None:
    """Add ``H^T (B - shift)`` to `out`, for a sparse H. Only a dense B can have a shift."""
    if chunk.instructions is None or not fused.is_readable(B):
        out += to_dense(H.T @ (B if shift is None else B - shift))
        return
    arrays = fused.named("A", H) | fused.named("B", B) | {"shift": shift, "out": out}
    fused.extension.transposed_product(chunk.instructions, arrays)


def _weighted_rows(chunk: Chunk, H: Matrix, by_output: Array) -> Array:
    """Return ``X^T H``, given the column sums of a sparse H."""
    (n, d), centre = chunk.X.shape, chunk.x_centre
    if sp.issparse(chunk.X):
        sums = np.outer(-centre.after.astype(H.dtype), by_output.astype(H.dtype))
        _add_product(chunk, H, centre.panel(chunk.X, slice(0, n), H.dtype).tocsr(), sums.T)
        return centre.scaled(sums)
    sums = np.zeros((d, len(by_output)), H.dtype)
    for rows in tiles(n, max(_PANEL_ENTRIES // d, 1)):
        _add_product(chunk, H[rows], chunk.X[rows], sums.T, centre.mean)
    return centre.scaled(sums)


def survey_of_entries(
    chunk: Chunk, at: Point, Z: Array, H: Matrix, request: Request, weight: float
) -> tuple[Array, ...]:
    """Return the curvatures of `survey`, given ``Z = X P`` and a sparse estimate H of them all.

    The rows that H stands for have this `weight`. The request must have no axes.
    """
    by_output, by_row = (np.asarray(H.sum(axis=axis, dtype=float)).ravel() for axis in (0, 1))
    Z1 = np.column_stack([Z, np.ones(len(Z), Z.dtype)])
    first = np.zeros((len(by_output), Z1.shape[1]), Z.dtype)
    _add_product(chunk, H, Z1, first)
    Z1 *= np.sqrt(by_row).astype(Z.dtype)[:, None]
    cutoffs = (by_output / (request.entries * (weight or 1))).astype(Z.dtype)
    numbers = uniform_numbers(0, chunk.start, len(Z)).astype(Z.dtype)
    moments = _no_moments(chunk, request, Z.dtype)
    _add_moments(chunk, _features(chunk, at, Z, request), H.T.tocsr(), cutoffs, numbers, moments)
    second = (Z1.T @ Z1).astype(np.float64)
    return first.astype(np.float64), second, _weighted_rows(chunk, H, by_output), moments
