"""Sums over one chunk at the model ``W = P Q^T`` with intercept ``b``.

G stands for the chunk's gradient with respect to W. No kernel holds more than a tile of scores.
The NumPy code here is the reference for `compiled`, and runs wherever that does not.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels import compiled
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.matrix import Array, Matrix, row_dots, to_dense

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def _or_compiled(reference: Kernel) -> Kernel:
    """Hand a call to the kernel of the same name in `compiled`, if the chunk asks for that."""
    twin = getattr(compiled, reference.__name__)

    @functools.wraps(reference)
    def kernel(chunk: Chunk, at: Point | None, *args: Any) -> Any:
        if chunk.instructions is None or at is None:
            return reference(chunk, at, *args)
        return chunk.run_compiled(twin, at, *args)

    return cast(Kernel, kernel)


class _Residuals:
    """Turns tiles of ``X @ P`` into residuals, and adds up the loss on the way."""

    def __init__(self, chunk: Chunk, at: Point, dtype: DTypeLike = float) -> None:
        self.chunk = chunk
        self.rank = at.P.shape[1]
        self.value = chunk.constant
        self.Qb = np.column_stack([at.Q, at.b]).astype(dtype, copy=False)

    def with_ones(self, Z: Array) -> Array:
        """Append a column of ones, so that the intercept rides along in the products."""
        extended = np.ones((len(Z), self.rank + 1), Z.dtype)
        extended[:, :-1] = Z[:, : self.rank]
        return extended

    def __call__(self, Z1: Array, rows: slice) -> Matrix:
        chunk = self.chunk
        self._known = chunk.targets(rows), chunk.weights(rows)
        self._last = chunk.loss.derivatives(chunk.scores(Z1, self.Qb, rows), *self._known)
        self.value += self._last.value
        return chunk.spread(self._last.residual, rows)

    def diagonal(self, rows: slice) -> tuple[Matrix, Array]:
        """Return the curvature of each score of the last tile, and its sum in each row."""
        H = self.chunk.spread(self._last.diagonal(), rows)
        return H, H @ np.ones(H.shape[1], H.dtype)

    def coupling(self) -> Array | None:
        """Return the loss's `coupling` on the last tile."""
        return self.chunk.loss.coupling(self._last.residual, *self._known)


@_or_compiled
def evaluate(chunk: Chunk, at: Point, dtype: DTypeLike) -> tuple[float, Array, Array, Array]:
    """Return the loss and its gradients with respect to P, Q and b."""
    residuals = _Residuals(chunk, at, dtype)
    Q = at.Q.astype(dtype)
    grad_Qb = np.zeros(residuals.Qb.shape)

    def visit(Z: Array, rows: slice) -> Array:
        Z1 = residuals.with_ones(Z)
        R = residuals(Z1, rows)
        np.add(grad_Qb, R.T @ Z1, out=grad_Qb)
        return R @ Q

    grad_P = chunk.sweep(at.P, visit, dtype)
    return residuals.value, grad_P, grad_Qb[:, :-1], grad_Qb[:, -1]


def evaluate_formed(
    chunk: Chunk, W: Array, b: Array, dtype: DTypeLike
) -> tuple[float, Array, Array]:
    """Return the loss and its gradients with respect to W and b."""
    if chunk.instructions is not None:
        return compiled.evaluate_formed(chunk, W, b, dtype)
    value, G, _, grad_b = evaluate(chunk, Point(W, np.eye(len(b)), b), dtype)
    return value, G, grad_b


@_or_compiled
def survey(chunk: Chunk, at: Point, dtype: DTypeLike, in_full: bool) -> tuple[Any, ...]:
    """Return `evaluate`, and two moments of ``Z1 = [X P, 1]`` under the scores' curvatures H.

    They are ``H^T Z1``, and ``Z1^T Z1`` under the curvature of all the outputs together.
    `in_full` adds ``X^T H``, ``X P`` and ``H^T`` itself, so the chunk must be short.
    """
    residuals = _Residuals(chunk, at, dtype)
    Q, rank = at.Q.astype(dtype), residuals.rank
    grad_Qb, sums = np.zeros((2, *residuals.Qb.shape))
    total = np.zeros((rank + 1, rank + 1))
    kept = []

    def visit(Z: Array, rows: slice) -> Array:
        Z1 = residuals.with_ones(Z)
        R = residuals(Z1, rows)
        H, h = residuals.diagonal(rows)
        np.add(grad_Qb, R.T @ Z1, out=grad_Qb)
        np.add(sums, H.T @ Z1, out=sums)
        np.add(total, Z1.T @ (Z1 * h[:, None]), out=total)
        if not in_full:
            return R @ Q
        kept.append((Z, to_dense(H)))
        return np.hstack([R @ Q, kept[-1][1]])

    back = chunk.sweep(at.P, visit, dtype)
    rest = grad_Qb[:, :-1], grad_Qb[:, -1], sums, total
    if not in_full:
        return residuals.value, back, *rest
    Z, H = map(np.concatenate, zip(*kept, strict=True))
    return residuals.value, back[:, :rank], *rest, back[:, rank:], Z, np.ascontiguousarray(H.T)


@_or_compiled
def evaluate_intercept(
    chunk: Chunk, at: Point, dtype: DTypeLike = np.float64
) -> tuple[float, Array]:
    """Return the loss and its gradient with respect to b alone."""
    residuals = _Residuals(chunk, at, dtype)
    grad_b = np.zeros(len(at.b))

    def visit(Z: Array, rows: slice) -> None:
        np.add(grad_b, residuals(residuals.with_ones(Z), rows).T @ np.ones(len(Z)), out=grad_b)

    chunk.sweep(at.P, visit, dtype)
    return residuals.value, grad_b


@_or_compiled
def linearize(
    chunk: Chunk,
    at: Point,
    V: Array | None,
    full_hessian: bool,
    dtype: DTypeLike,
    traces: Array | None = None,
) -> tuple[float, Array, Array, Array, Array]:
    """Return the loss, ``G @ V`` (G itself for None), and the intercept's gradient and Hessian.

    The last item is the sum of the rows of X, each weighted by the trace of its Hessian. Those
    traces are also added to `traces`.
    """
    m = chunk.n_outputs
    residuals = _Residuals(chunk, at, dtype)
    V = None if V is None else V.astype(dtype)
    grad_b = np.zeros(m)
    hessian = np.zeros((m, m) if full_hessian else m)

    def visit(Z: Array, rows: slice) -> Array:
        R = residuals(residuals.with_ones(Z), rows)
        H, h = residuals.diagonal(rows)
        if traces is not None:
            traces[rows] += h
        ones = np.ones(len(Z), R.dtype)
        np.add(grad_b, R.T @ ones, out=grad_b)
        block = H.T @ ones
        if full_hessian:
            C = residuals.coupling()
            assert C is not None
            diagonal = block
            block = -(C.T @ C)
            np.fill_diagonal(block, diagonal)
        np.add(hessian, block, out=hessian)
        return np.column_stack([to_dense(R) if V is None else R @ V, h])

    back = chunk.sweep(at.P, visit, dtype, m if V is None else V.shape[1])
    return residuals.value, back[:, :-1], grad_b, hessian, back[:, -1]


@_or_compiled
def gradient_times(chunk: Chunk, at: Point, V: Array, dtype: DTypeLike) -> Array:
    """Return ``G @ V``."""
    residuals = _Residuals(chunk, at, dtype)
    V = V.astype(dtype)
    return chunk.sweep(at.P, lambda Z, rows: residuals(residuals.with_ones(Z), rows) @ V, dtype)


@_or_compiled
def gradient_transpose_times(chunk: Chunk, at: Point, U: Array, dtype: DTypeLike) -> Array:
    """Return ``G.T @ U``."""
    residuals = _Residuals(chunk, at, dtype)
    product = np.zeros((chunk.n_outputs, U.shape[1]))

    def visit(Z: Array, rows: slice) -> None:
        R = residuals(residuals.with_ones(Z), rows)
        np.add(product, R.T @ Z[:, residuals.rank :], out=product)

    chunk.sweep(np.hstack([at.P, U]), visit, dtype)
    return product


def along(chunk: Chunk, at: Point, direction: Array, dtype: DTypeLike = float) -> Array:
    """Return the loss and two derivatives as Q moves along `direction`."""
    totals = np.array([chunk.constant, 0.0, 0.0])
    Q = at.Q.astype(dtype)
    direction = direction.astype(dtype)

    def visit(Z: Array, rows: slice) -> None:
        scores, change = chunk.scores(Z, Q, rows), chunk.scores(Z, direction, rows)
        scores += chunk.offsets(at.b, rows)
        part = chunk.loss.along(scores, change, chunk.targets(rows), chunk.weights(rows))
        np.add(totals, part, out=totals)

    chunk.sweep(at.P, visit, dtype)
    return totals


@_or_compiled
def row_curvature(chunk: Chunk, at: Point | None, dtype: DTypeLike) -> Array | None:
    """Return the trace of each row's Hessian, or just the weights when `at` is None."""
    if at is None:
        return chunk.w
    residuals = _Residuals(chunk, at, dtype)
    h = np.empty(chunk.X.shape[0])

    def visit(Z: Array, rows: slice) -> None:
        residuals(residuals.with_ones(Z), rows)
        h[rows] = residuals.diagonal(rows)[1]

    chunk.sweep(at.P, visit, dtype)
    return h


def left_out_slope(
    chunk: Chunk, at: Point, V: Array, along_V: Array, by_output: Array, dtype: DTypeLike
) -> float:
    """Return the slope of the loss along the scores, once each row is left out of the fit.

    That moves a row's scores by its residual times ``V diag(along_V) V^T + diag(by_output)``.
    """
    total = 0.0
    Q, V, along_V, by_output, b = (A.astype(dtype) for A in (at.Q, V, along_V, by_output, at.b))

    def visit(Z: Array, rows: slice) -> None:
        nonlocal total
        y, offsets = chunk.targets(rows), chunk.offsets(b, rows)
        scores = chunk.scores(Z, Q, rows)
        errors = chunk.loss.derivatives(scores + offsets, y, None).residual
        scores += chunk.scores(chunk.spread(errors, rows) @ V * along_V, V, rows)
        scores += errors * chunk.offsets(by_output, rows)
        errors = chunk.loss.derivatives(scores + offsets, y, chunk.weights(rows)).residual
        total += float(row_dots(errors, scores).sum(dtype=np.float64))

    chunk.sweep(at.P, visit, dtype)
    return total
