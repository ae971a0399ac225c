"""The kernels of `passes` that a profile names, each as one fused pass. `passes` documents them."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Chunk, ListedChunk, Point
from dfwlearn.kernels.fused import fused_pass
from dfwlearn.kernels.matrix import Array

_SPARSE_COST = 3  # of a stored entry's multiplications, beside a dense product's
_WIDEST_W = 2  # times the rank: W is then no larger than P in double precision
_SMALL_W = 2**20  # entries, or 4 to 8 MB: too little to matter, whatever the rank


def is_W_cheaper(n: int, d: int, m: int, rank: int, stored: float | None) -> bool:
    """Return whether ``X (P Q^T)`` is cheaper than ``(X P) Q^T``, and likewise the way back.

    `stored` counts the entries of a sparse X.
    """
    if m > _WIDEST_W * rank and d * m > _SMALL_W:
        return False
    cost = n * d if stored is None else _SPARSE_COST * stored
    return 3 * d * m * rank + 2 * cost * m < 3 * n * m * rank + 2 * cost * rank


def _forms_W(chunk: Chunk, rank: int) -> bool:
    if chunk.loss.is_masked or isinstance(chunk, ListedChunk):
        return False
    (n, d), stored = chunk.X.shape, chunk.X.nnz if sp.issparse(chunk.X) else None
    return is_W_cheaper(n, d, chunk.n_outputs, rank, stored)


def _model(chunk: Chunk, at: Point, dtype: DTypeLike) -> tuple[Array, Array | None, Array]:
    """Return the factors in the order of products that costs less."""
    if not _forms_W(chunk, at.P.shape[1]):
        return at
    return at.P.astype(dtype, copy=False) @ at.Q.T.astype(dtype, copy=False), None, at.b


def evaluate_formed(
    chunk: Chunk, W: Array, b: Array, dtype: DTypeLike
) -> tuple[float, Array, Array]:
    G, grad_b = np.zeros(W.shape, dtype), np.zeros(len(b))
    return fused_pass(chunk, W, None, b, dtype, first_of_F=len(b), XS=G, RF=grad_b), G, grad_b


def evaluate(
    chunk: Chunk, at: Point, dtype: DTypeLike, **kept: Any
) -> tuple[float, Array, Array, Array]:
    (d, rank), m = at.P.shape, chunk.n_outputs
    if _forms_W(chunk, rank):
        P, Q = at.P.astype(dtype, copy=False), at.Q.astype(dtype, copy=False)
        value, G, grad_b = evaluate_formed(chunk, P @ Q.T, at.b, dtype)
        return value, G @ Q, (G.T @ P).astype(np.float64), grad_b
    grad_P, grad_Qb = np.zeros((d, rank), dtype), np.zeros((m, rank + 1))
    value = fused_pass(chunk, *at, dtype, V=at.Q, XS=grad_P, RF=grad_Qb, **kept)
    return value, grad_P, grad_Qb[:, :-1], grad_Qb[:, -1]


def survey(chunk: Chunk, at: Point, dtype: DTypeLike, in_full: bool) -> tuple[Any, ...]:
    (n, d), (m, rank) = (chunk.X.shape[0], len(at.P)), at.Q.shape
    back, grad_Qb = np.zeros((d, rank + m * in_full), dtype), np.zeros((m, rank + 1))
    moments = {"HF": np.zeros((m, rank + 1)), "FhF": np.zeros((rank + 1, rank + 1))}
    kept = {"Z": np.zeros((n, rank), dtype), "HT": np.zeros((m, n), dtype)} if in_full else {}
    sums: dict[str, Any] = {"XS": back, "RF": grad_Qb, **moments, **kept}
    value = fused_pass(chunk, *at, dtype, V=at.Q, **sums)
    result = value, back[:, :rank], grad_Qb[:, :-1], grad_Qb[:, -1], *moments.values()
    return (*result, back[:, rank:], *kept.values()) if in_full else result


def evaluate_intercept(
    chunk: Chunk, at: Point, dtype: DTypeLike = np.float64
) -> tuple[float, Array]:
    P, Q, b = _model(chunk, at, dtype)
    grad_b = np.zeros(len(b))
    return fused_pass(chunk, P, Q, b, dtype, first_of_F=P.shape[1], RF=grad_b), grad_b


def linearize(
    chunk: Chunk,
    at: Point,
    V: Array | None,
    full_hessian: bool,
    dtype: DTypeLike,
    traces: Array | None = None,
) -> tuple[float, Array, Array, Array, Array]:
    P, Q, b = _model(chunk, at, dtype)
    m = chunk.n_outputs
    back = np.zeros((len(P), 1 + (m if V is None else V.shape[1])))
    grad_b, diagonal = np.zeros(m), np.zeros(m)
    coupling = np.zeros((m, m)) if full_hessian else None
    sums: dict[str, Any] = {"XS": back, "RF": grad_b, "HF": diagonal, "coupling": coupling}
    sums["h"] = traces
    value = fused_pass(chunk, P, Q, b, dtype, V=V, appends_h=True, first_of_F=P.shape[1], **sums)
    if coupling is None:
        return value, back[:, :-1], grad_b, diagonal, back[:, -1]
    hessian = -coupling
    np.fill_diagonal(hessian, diagonal)
    return value, back[:, :-1], grad_b, hessian, back[:, -1]


def gradient_times(chunk: Chunk, at: Point, V: Array, dtype: DTypeLike) -> Array:
    product = np.zeros((len(at.P), V.shape[1]))
    fused_pass(chunk, *_model(chunk, at, dtype), dtype, V=V, XS=product)
    return product


def gradient_transpose_times(chunk: Chunk, at: Point, U: Array, dtype: DTypeLike) -> Array:
    product = np.zeros((chunk.n_outputs, U.shape[1]))
    fused_pass(chunk, np.hstack([U, at.P]), at.Q, at.b, dtype, RF=product)
    return product


def row_curvature(chunk: Chunk, at: Point, dtype: DTypeLike) -> Array:
    h = np.zeros(chunk.X.shape[0])
    fused_pass(chunk, *_model(chunk, at, dtype), dtype, h=h)
    return h


def draw_lists(
    chunk: Chunk, at: Point, dtype: DTypeLike, **draw: Any
) -> tuple[float, Array, Array]:
    """Return the sums of `shortlist.draw_lists`, and fill the arrays of its `draw`."""
    P, Q, b = _model(chunk, at, dtype)
    C, c_b = np.zeros((len(P), len(b)), dtype), np.zeros(len(b))
    return fused_pass(chunk, P, Q, b, dtype, first_of_F=P.shape[1], XS=C, RF=c_b, **draw), C, c_b
