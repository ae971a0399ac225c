"""Each output's own curvature over some features, from one sample of (row, output) entries.

An entry is drawn in proportion to its curvature, and weighted so that the sums are unbiased. A
row has one random number for all its entries, so the outputs share rows as far as they can.
"""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.special import softmax

from dfwlearn.kernels import passes
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.matrix import Array, Matrix, entries, tiles, to_dense
from dfwlearn.kernels.sample import uniform_numbers

_PANEL_ENTRIES = 2**22  # of the curvatures that are held at a time, or 16 to 32 MB
_OUTPUTS_AT_ONCE = 16  # whose drawn rows stay in cache, and hide the cost of the calls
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


def _batched_moments(F: Array, outputs: Array, rows: Array, sizes: Array, out: Array) -> None:
    """Fill `out` with the second moments of some entries, which are sorted by their outputs."""
    # Each output has about as many entries. Padded to the most, they make one batched product.
    counts = np.bincount(outputs, minlength=len(out))
    is_filled = np.arange(counts.max()) < counts[:, None]
    picks, roots = np.zeros(is_filled.shape, np.intp), np.zeros(is_filled.shape, F.dtype)
    picks[is_filled], roots[is_filled] = rows, np.sqrt(sizes)
    drawn = F.take(picks, axis=0)
    drawn *= roots[..., None]
    np.matmul(drawn.transpose(0, 2, 1), drawn, out=out)


def _second_moments(F: Array, H: Matrix, cutoffs: Array, numbers: Array) -> Array:
    """Return ``F^T diag(h) F`` for each row h of H; an entry below the cutoff needs luck."""
    moments = np.empty((H.shape[0], F.shape[1], F.shape[1]), F.dtype)
    for some in tiles(H.shape[0], _OUTPUTS_AT_ONCE):
        if sp.issparse(H):
            outputs, rows, stored = entries(H, some)
            is_drawn = H.data[stored] > cutoffs[some][outputs] * numbers[rows]
            outputs, rows, sizes = outputs[is_drawn], rows[is_drawn], H.data[stored][is_drawn]
        else:
            places = np.flatnonzero(H[some] > cutoffs[some, None] * numbers)
            (outputs, rows), sizes = np.divmod(places, len(F)), H[some].take(places)
        _batched_moments(F, outputs, rows, np.maximum(sizes, cutoffs[some][outputs]), moments[some])
    return moments


def _survey_panel(chunk: Chunk, at: Point, dtype: DTypeLike, request: Request) -> tuple[Any, ...]:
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
    return *sums, _second_moments(_features(chunk, at, Z, request), H, cutoffs, numbers)


def survey(chunk: Chunk, at: Point, dtype: DTypeLike, request: Request) -> tuple[Any, ...]:
    """Return the sums of `passes.survey`, followed by the second moments of each contrast."""
    n, d = chunk.X.shape
    m = chunk.n_outputs
    width = max(m, request.is_paired * m**2 // 16)  # only the drawn rows get an entry for each pair
    height = max(_PANEL_ENTRIES // width, d)  # each panel costs a d x m result
    panels = (_survey_panel(chunk.take(rows), at, dtype, request) for rows in tiles(n, height))
    return functools.reduce(lambda *sums: tuple(map(operator.add, *sums)), panels)


def survey_of_entries(
    chunk: Chunk, at: Point, Z: Array, H: Matrix, request: Request, weight: float
) -> tuple[Array, ...]:
    """Return the curvatures of `survey`, given ``Z = X P`` and a sparse estimate H of them all.

    The rows that H stands for have this `weight`. The request must have no axes.
    """
    centre, HT = chunk.x_centre, H.T.tocsr()
    by_output, by_row = (np.asarray(H.sum(axis=axis, dtype=float)).ravel() for axis in (0, 1))
    Z1 = np.column_stack([Z, np.ones(len(Z), Z.dtype)])
    first = np.column_stack([H.T @ Z, by_output])
    Z1 *= np.sqrt(by_row).astype(Z.dtype)[:, None]
    pivots = np.zeros((chunk.X.shape[1], len(by_output)), Z.dtype)
    for rows in tiles(
        len(Z), len(Z) if sp.issparse(chunk.X) else _PANEL_ENTRIES // len(pivots) + 1
    ):
        pivots += to_dense(centre.panel(chunk.X, rows, Z.dtype).T @ H[rows])
    pivots -= np.outer(centre.after.astype(Z.dtype), by_output.astype(Z.dtype))
    cutoffs = (by_output / (request.entries * (weight or 1))).astype(Z.dtype)
    numbers = uniform_numbers(0, chunk.start, len(Z)).astype(Z.dtype)
    moments = _second_moments(_features(chunk, at, Z, request), HT, cutoffs, numbers)
    return first, (Z1.T @ Z1).astype(np.float64), centre.scaled(pivots), moments
