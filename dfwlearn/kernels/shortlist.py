"""Shortlists: each row scores only its own labels and a sample of the other outputs.

An output is drawn with a chance in proportion to its residual, which is nearly its curvature, and
then stands for 1 / chance of them. That is its weight on the list; a row's own label has -1. The
draws of a row are systematic, so the drawn probability stays near the true one.

The NumPy code here is the reference for c/shortlist.h.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.special import expit

from dfwlearn.kernels import compiled
from dfwlearn.kernels.chunk import Chunk, ListedChunk, Point
from dfwlearn.kernels.curvature import Request, survey_of_entries
from dfwlearn.kernels.matrix import Array, Matrix, entries
from dfwlearn.kernels.observed import picked_scores
from dfwlearn.kernels.sample import uniform_numbers

Sums = tuple[float, Array, Array, Array]
Anchor = tuple[float, Array, Array]
"""The whole loss, and what the lists lack of its gradients with respect to W and b."""

_LABEL = -1.0
_ENTRY = np.dtype([("output", np.int32), ("weight", np.float32)])  # `Listed` of c/job.h
_PILOT_ROWS = 128  # of a chunk, which tell the mean length of its lists to about a tenth
_WIDEST = 1e-4  # of the cutoff that would suit equal residuals: smaller ones do not matter
_LEAST_CUTOFF = 1e-30  # whose inverse, even if boosted, fits in single precision
_BISECTIONS = 7  # of that range, which leave 7% of the cutoff
_IDLE_ROWS = 0.2  # of a chunk: if more have no loss on their lists, a copy of the others pays


class Draw(NamedTuple):
    """Names some shortlists."""

    seed: int
    length: float
    """About how many entries a row is to have on average; rows in doubt get more than others."""
    boosts: Array | float = 1.0
    """What the chances of each output are multiplied by."""


def _cutoff(chunk: Chunk, at: Point, dtype: DTypeLike, draw: Draw) -> float:
    """Return the boosted residual that is certain to be drawn, as a few rows suggest it."""
    rows = np.arange(chunk.X.shape[0]) if chunk.w is None else np.flatnonzero(chunk.w)
    if not rows.size:
        return 1.0
    some = chunk.take(rows[:: math.ceil(len(rows) / _PILOT_ROWS)])
    everything = slice(0, some.X.shape[0])
    if sp.issparse(some.X):  # so that no d x rank array is copied
        centre = some.x_centre
        X = centre.panel(some.X, everything, dtype) @ sp.diags(1 / centre.divisors)
        Z = X.astype(at.P.dtype) @ at.P - (centre.after / centre.divisors).astype(at.P.dtype) @ at.P
    else:
        Z = some.times(at.P)
    scores = (Z @ at.Q.T + at.b).astype(dtype)
    sizes = np.abs(some.loss.derivatives(scores, some.targets(everything), some.w).residual)
    sizes, length = sizes * draw.boosts, draw.length
    high = float(sizes.sum() / (length * len(sizes))) + _LEAST_CUTOFF
    low = max(high * _WIDEST, _LEAST_CUTOFF)
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        is_long = np.minimum(sizes, middle).sum() > middle * length * len(sizes)
        low, high = (middle, high) if is_long else (low, middle)
    return high


def _weights(chunk: Chunk, residuals: Array, rows: slice, rates: Array, luck: Array) -> Matrix:
    """Return the lists of a tile."""
    y, w = chunk.targets(rows), chunk.weights(rows)
    chances = np.minimum(np.abs(residuals, dtype=np.float64) * rates, 1)
    within, labels = (np.arange(len(y)), y) if chunk.loss.is_coupled else y
    labelled = (within, labels) if w is None else (within[w[within] > 0], labels[w[within] > 0])
    chances[labelled] = 1
    marks = np.floor(np.cumsum(chances, axis=1) + luck[rows, None])
    is_drawn = (np.diff(marks, axis=1, prepend=0) > 0) | (chances == 1)
    weights = np.divide(1, chances, out=np.zeros_like(chances), where=is_drawn)
    weights[labelled] = _LABEL
    return sp.csr_matrix(weights.astype(np.float32))


def _draw_in_numpy(
    chunk: Chunk, at: Point, dtype: DTypeLike, rates: Array, luck: Array
) -> tuple[Anchor, Matrix]:
    Q, b, parts = at.Q.astype(dtype), at.b.astype(dtype), []
    value, c_b = 0.0, np.zeros(len(b))

    def visit(Z: Array, rows: slice) -> Array:
        nonlocal value
        scores, w = chunk.scores(Z, Q, rows) + b, chunk.weights(rows)
        whole = chunk.loss.derivatives(scores.copy(), chunk.targets(rows), w)
        parts.append(lists := _weights(chunk, whole.residual, rows, rates, luck))
        listed, left = entries(lists, slice(0, len(Z)))[:2], whole.residual
        if lists.nnz:
            own = _loss_on_lists(chunk.loss.is_coupled, scores[listed], lists)[1]
            left[listed] -= own if w is None else own * w[listed[0]]
        value += whole.value
        np.add(c_b, left.sum(axis=0), out=c_b)
        return left

    C = chunk.sweep(at.P, visit, dtype, len(b))
    return (value, C.astype(dtype), c_b), sp.vstack(parts, format="csr")


def draw_lists(chunk: Chunk, at: Point, dtype: DTypeLike, draw: Draw) -> tuple[Anchor, Matrix]:
    """Make a full pass; return its sums, and the lists as a CSR matrix of their weights."""
    n = chunk.X.shape[0]
    luck = uniform_numbers(draw.seed, chunk.start, n)
    rates = np.ones(chunk.n_outputs) * draw.boosts / _cutoff(chunk, at, dtype, draw)
    if chunk.instructions is None:
        return _draw_in_numpy(chunk, at, dtype, rates, luck)
    lengths, parts = np.zeros(n), list[bytes]()
    request = {"luck": luck, "rates": rates, "lengths": lengths, "drawn": parts}
    sums = compiled.draw_lists(chunk, at, dtype, **request)
    drawn = np.frombuffer(b"".join(parts), _ENTRY)
    pointers = np.append(0, np.cumsum(lengths, dtype=np.int64))
    stored = drawn["weight"].copy(), drawn["output"].copy(), pointers
    return sums, sp.csr_matrix(stored, (n, chunk.n_outputs))


def _listed_chunk(chunk: Chunk, lists: Matrix) -> ListedChunk:
    listed = ListedChunk(**vars(chunk))
    listed.y, listed.cache = lists, {"constants": None}
    # A softmax over one class is certain of it.
    is_active = np.diff(lists.indptr) > chunk.loss.is_coupled
    if is_active.any() and is_active.mean() < 1 - _IDLE_ROWS:
        rows = np.flatnonzero(is_active)
        listed.X, listed.y, listed.w = chunk.X[rows], lists[rows], chunk.weights(rows)
    return listed


def _loss_on_lists(is_softmax: bool, scores: Array, lists: Matrix) -> tuple[Array, Array]:
    """Return the loss and the residual of each entry, without the rows' weights."""
    is_label, sizes = lists.data < 0, np.abs(lists.data, dtype=np.float64)
    if not is_softmax:
        signed = np.where(is_label, -scores, scores)
        return sizes * np.logaddexp(0, signed), lists.data * expit(signed)
    lengths = np.diff(lists.indptr)
    starts, lengths = lists.indptr[:-1][lengths > 0], lengths[lengths > 0]
    scores = scores - np.maximum.reduceat(scores, starts).repeat(lengths)
    powers = sizes * np.exp(scores)
    totals = np.add.reduceat(powers, starts).repeat(lengths)
    return is_label * (np.log(totals) - scores), powers / totals - is_label


def evaluate_lists(chunk: ListedChunk, at: Point, dtype: DTypeLike, **kept: Array) -> Sums:
    """Return the loss on the lists, and its gradients with respect to P, Q and b.

    Arrays of zeros that are `kept` as Z and R take ``X P`` and the residual of each entry.
    """
    if chunk.instructions is not None:
        return compiled.evaluate(chunk, at, dtype, **kept)
    Q, value = at.Q.astype(dtype), 0.0
    grad_Q, grad_b = np.zeros(Q.shape), np.zeros(len(Q))

    def visit(Z: Array, rows: slice) -> Array:
        nonlocal value
        lists, (within, outputs, stored) = chunk.y[rows], entries(chunk.y, rows)
        if not lists.nnz:
            return np.zeros_like(Z)
        scores = picked_scores(Z, Q, within, outputs) + at.b[outputs]
        losses, residuals = _loss_on_lists(chunk.loss.is_coupled, scores, lists)
        w = np.ones(lists.nnz) if chunk.w is None else chunk.w[rows][within]
        R = sp.csr_matrix(((w * residuals).astype(dtype), outputs, lists.indptr), lists.shape)
        value += float(w @ losses)
        if kept:
            kept["Z"][rows], kept["R"][stored] = Z, R.data
        np.add(grad_Q, R.T @ Z, out=grad_Q)
        np.add(grad_b, np.bincount(outputs, R.data, len(Q)), out=grad_b)
        return R @ Q

    grad_P = chunk.sweep(at.P, visit, dtype)
    return value, grad_P, grad_Q, grad_b


def _variances(chunk: ListedChunk, residuals: Array) -> Matrix:
    """Return the curvature that each entry stands for, which is ``w p (1 - p)`` over its chance."""
    lists, sizes = chunk.y, np.abs(residuals)
    most = np.abs(lists.data) * (1 if chunk.w is None else chunk.w.repeat(np.diff(lists.indptr)))
    variances = np.maximum(sizes * (1 - sizes / most), 0).astype(residuals.dtype)
    return sp.csr_matrix((variances, lists.indices, lists.indptr), lists.shape)


def anchor(
    chunk: Chunk, at: Point, dtype: DTypeLike, draw: Draw, request: Request | None = None
) -> tuple[Anchor, Sums, tuple[Array, ...]]:
    """Make a full pass, and keep its lists. Return its sums, those of the lists, and curvatures."""
    chunk.cache.pop("lists", None)
    sums, lists = draw_lists(chunk, at, dtype, draw)
    listed = _listed_chunk(chunk, lists)
    chunk.cache["lists"] = draw.seed, listed
    if request is None:
        return sums, evaluate_lists(listed, at, dtype), ()
    Z, R = np.zeros((listed.X.shape[0], at.P.shape[1]), dtype), np.zeros(listed.y.nnz, dtype)
    own = evaluate_lists(listed, at, dtype, Z=Z, R=R)
    return sums, own, survey_of_entries(listed, at, Z, _variances(listed, R), request, chunk.weight)


def evaluate_kept(chunk: Chunk, at: Point, dtype: DTypeLike, draw: Draw) -> Sums | None:
    """Return `evaluate_lists` on the lists of `anchor`, or None if they have been lost."""
    kept, listed = chunk.cache.get("lists", (None, None))
    return evaluate_lists(listed, at, dtype) if kept == draw.seed else None
