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
from scipy.linalg import block_diag

from dfwlearn.kernels import compiled
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.matrix import Array, Matrix, tile_rows, tiles, to_dense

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
        self.value = 0.0
        self.Qb = np.column_stack([at.Q, at.b]).astype(dtype, copy=False)

    def with_ones(self, Z: Array) -> Array:
        """Append a column of ones, so that the intercept rides along in the products."""
        extended = np.ones((len(Z), self.rank + 1), Z.dtype)
        extended[:, :-1] = Z[:, : self.rank]
        return extended

    def __call__(self, Z1: Array, rows: slice) -> Matrix:
        chunk = self.chunk
        self._known = chunk.targets(rows), chunk.weights(rows)
        value, self._last = chunk.loss.residual(chunk.scores(Z1, self.Qb, rows), *self._known)
        self.value += value
        return chunk.spread(self._last, rows)

    def diagonal(self, rows: slice) -> tuple[Matrix, Array]:
        """Return the curvature of each score of the last tile, and its sum in each row."""
        H = self.chunk.spread(self.chunk.loss.diagonal(self._last, *self._known), rows)
        return H, H @ np.ones(H.shape[1], H.dtype)

    def coupling(self) -> Array | None:
        """Return the loss's `coupling` on the last tile."""
        return self.chunk.loss.coupling(self._last, *self._known)


@_or_compiled
def evaluate(chunk: Chunk, at: Point, dtype: DTypeLike, curvature: bool = False) -> tuple[Any, ...]:
    """Return the loss and its gradients with respect to P, Q and b.

    With `curvature`, two moments of ``Z1 = [X P, 1]`` follow: its sum under the curvature of
    each output, and ``Z1^T Z1`` under that of all outputs together.
    """
    residuals = _Residuals(chunk, at, dtype)
    Q = at.Q.astype(dtype)
    grad_Qb = np.zeros(residuals.Qb.shape)
    moments = (np.zeros_like(grad_Qb), np.zeros((Q.shape[1] + 1,) * 2)) if curvature else ()

    def visit(Z: Array, rows: slice) -> Array:
        Z1 = residuals.with_ones(Z)
        R = residuals(Z1, rows)
        np.add(grad_Qb, R.T @ Z1, out=grad_Qb)
        if moments:
            H, h = residuals.diagonal(rows)
            np.add(moments[0], H.T @ Z1, out=moments[0])
            np.add(moments[1], Z1.T @ (Z1 * h[:, None]), out=moments[1])
        return R @ Q

    grad_P = chunk.sweep(at.P, visit, dtype)
    return residuals.value, grad_P, grad_Qb[:, :-1], grad_Qb[:, -1], *moments


@_or_compiled
def evaluate_intercept(chunk: Chunk, at: Point) -> tuple[float, Array]:
    """Return the loss and its gradient with respect to b alone."""
    residuals = _Residuals(chunk, at)
    grad_b = np.zeros(len(at.b))

    def visit(Z: Array, rows: slice) -> None:
        np.add(grad_b, residuals(residuals.with_ones(Z), rows).T @ np.ones(len(Z)), out=grad_b)

    chunk.sweep(at.P, visit)
    return residuals.value, grad_b


@_or_compiled
def linearize(
    chunk: Chunk, at: Point, V: Array | None, full_hessian: bool, dtype: DTypeLike
) -> tuple[float, Array, Array, Array, Array]:
    """Return the loss, ``G @ V`` (G itself for None), and the intercept's gradient and Hessian.

    The last item is the sum of the rows of X, each weighted by the trace of its Hessian.
    """
    m = chunk.n_outputs
    residuals = _Residuals(chunk, at, dtype)
    V = None if V is None else V.astype(dtype)
    grad_b = np.zeros(m)
    hessian = np.zeros((m, m) if full_hessian else m)

    def visit(Z: Array, rows: slice) -> Array:
        R = residuals(residuals.with_ones(Z), rows)
        H, h = residuals.diagonal(rows)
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
    totals = np.zeros(3)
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


def factor_hessian(chunk: Chunk, at: Point, axes: Array, pivot: Array) -> Array:
    """Return the Gauss-Newton Hessian with respect to ``[Q, b]`` and part of P, in that order.

    That part lies along some `axes` of the features. `pivot` is the row from which the features
    are measured. The scores move by ``Z1 d[Q, b]^T + (X axes) dP Q^T``, with ``Z1 = [X P, 1]``.
    """
    residuals = _Residuals(chunk, at, float)
    (m, rank) = at.Q.shape
    k = axes.shape[1]
    directions = np.hstack([at.P, axes])
    split = m * (rank + 1)
    origin = pivot @ directions
    size = rank + 1 + k
    upper = np.triu_indices(size)
    packed = np.zeros((m, len(upper[0])))  # the second moments of [Z1, X axes] for each output
    hessian = np.zeros((split + k * rank,) * 2)

    def visit(Z: Array, rows: slice) -> None:
        residuals(residuals.with_ones(Z), rows)
        H = residuals.diagonal(rows)[0]
        C = residuals.coupling()
        features = np.insert(Z - origin, rank, 1.0, axis=1)
        for part in tiles(len(Z), 4 * tile_rows(max(len(hessian), packed.shape[1]))):
            F = features[part]
            curvatures = H[part] if C is None else H[part] + C[part] ** 2
            if 2 * m < size:  # weighting the rows for each output is then the smaller array
                for output, h in enumerate(curvatures.T):
                    packed[output] += (F.T @ (F * h[:, None]))[upper]
            else:
                np.add(packed, curvatures.T @ (F[:, upper[0]] * F[:, upper[1]]), out=packed)
            if C is not None:
                by_Qb = C[part, :, None] * F[:, None, : rank + 1]
                by_P = F[:, rank + 1 :, None] * (C[part] @ at.Q)[:, None]
                B = np.hstack([by_Qb.reshape(len(F), -1), by_P.reshape(len(F), -1)])
                np.subtract(hessian, B.T @ B, out=hessian)

    chunk.sweep(directions, visit)
    moments = np.empty((m, size, size))
    moments[:, upper[0], upper[1]] = moments[:, upper[1], upper[0]] = packed
    own = slice(rank + 1)
    stiff = slice(rank + 1, None)
    cross = moments[:, own, stiff, None] * at.Q[:, None, None]
    within = np.tensordot(moments[:, stiff, stiff], at.Q[:, :, None] * at.Q[:, None], (0, 0))
    hessian[:split, :split] += block_diag(*moments[:, own, own])
    hessian[:split, split:] += cross.reshape(split, -1)
    hessian[split:, :split] = hessian[:split, split:].T
    hessian[split:, split:] += within.transpose(0, 2, 1, 3).reshape(k * rank, -1)
    return hessian


def left_out_loss(chunk: Chunk, at: Point, V: Array, along_V: Array, by_output: Array) -> float:
    """Return the loss after each row's scores have moved by its residual times a leverage.

    That leverage is the matrix ``V diag(along_V) V^T + diag(by_output)``.
    """
    residuals, total = _Residuals(chunk, at, float), 0.0

    def visit(Z: Array, rows: slice) -> None:
        nonlocal total
        y = chunk.targets(rows)
        scores = chunk.scores(residuals.with_ones(Z), residuals.Qb, rows)
        errors = chunk.loss.residual(scores.copy(), y, None)[1]
        scores += chunk.scores(chunk.spread(errors, rows) @ V * along_V, V, rows)
        scores += errors * chunk.offsets(by_output, rows)
        total += chunk.loss.residual(scores, y, chunk.weights(rows))[0]

    chunk.sweep(at.P, visit)
    return total
