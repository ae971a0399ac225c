"""The sufficient information of Zheng et al. (2018), Appendix B, for linear models."""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.gram import normal_equations
from dfwlearn.kernels.matrix import Array, Matrix, tile_rows, tiles, to_dense
from dfwlearn.kernels.worker_state import Direction, WorkerState


def worker_state(dense: bool, chunk: Chunk) -> WorkerState:
    """Return the state of a chunk, in the dense or the low-rank representation."""
    return GramState(chunk) if dense and chunk.loss.is_uniform else ScoreState(chunk, dense)


class GramState(WorkerState):
    """Least squares, dense representation: an epoch never touches the rows."""

    def __init__(self, chunk: Chunk) -> None:
        super().__init__((chunk.X.shape[1], chunk.n_outputs), chunk.X.shape[0])
        self.xx, self.xy = normal_equations(chunk, with_squares=False)[:2]
        self.at_zero = 0.0
        for rows in tiles(self.n_rows, chunk.tile_height):
            Y = chunk.targets(rows)
            self.at_zero += chunk.loss.derivatives(np.zeros(Y.shape), Y, chunk.weights(rows)).value

    def reset(self, at: Point) -> None:
        xxP = self.xx @ at.P
        self.G = xxP @ at.Q.T - self.xy
        self.square = float(np.vdot(at.P.T @ xxP, at.Q.T @ at.Q))  # <X^T X W, W>
        self.linear = float(np.vdot(at.P, self.xy @ at.Q))  # <X^T Y, W>

    def _atom(self, U: Array, V: Array) -> tuple[Array, float, float, float]:
        """Return ``X^T X U``, ``<X^T X S, S>``, ``<X^T Y, S>``, ``<X^T X W, S>``; S is U V^T."""
        xxU = self.xx @ U
        linear = float(np.vdot(U, self.xy @ V))
        cross = float(np.vdot(U, self.G @ V)) + linear
        return xxU, float(np.vdot(U.T @ xxU, V.T @ V)), linear, cross

    def update(self, step: float, direction: Direction) -> None:
        U, V = self.factors(direction)
        xxU, square, linear, cross = self._atom(U, V)
        keep = 1 + step * direction.own
        for rows in tiles(len(self.G), tile_rows(4 * self.shape[1])):
            G = self.G[rows]
            G *= keep
            G += step * direction.own * self.xy[rows]
            for left, right in zip(step * xxU[rows].T, V.T, strict=True):
                G += np.outer(left, right)
        self.square = keep**2 * self.square + 2 * step * keep * cross + step**2 * square
        self.linear = keep * self.linear + step * linear

    def status(self) -> tuple[float, float]:
        return self.at_zero + 0.5 * self.square - self.linear, self.square - self.linear

    def gradient(self) -> Array:
        return self.G

    def line(self, step: float, direction: Direction) -> tuple[float, float]:
        own = direction.own
        (_, square, linear, cross) = self._atom(*self.factors(direction))
        curvature = square + 2 * own * cross + own**2 * self.square
        return cross - linear + own * (self.square - self.linear) + step * curvature, curvature


class ScoreState(WorkerState):
    """Any loss: keeps ``X W`` and the residual R in tiles, and ``G = X^T R`` too if `dense`."""

    def __init__(self, chunk: Chunk, dense: bool) -> None:
        super().__init__((chunk.X.shape[1], chunk.n_outputs), chunk.X.shape[0])
        self.chunk, self.dense = chunk, dense
        self.tiles = list(tiles(self.n_rows, chunk.tile_height))
        self.projected: tuple[Array, Array] | None = None
        self.R: list[Matrix] = [None] * len(self.tiles)

    def _changed(self) -> None:
        self.totals: tuple[float, float] | None = None
        self.G: Array | None = None

    def _project(self, U: Array) -> Array:
        """Return ``X U``; the last power iteration has usually computed it."""
        if self.projected is None or not np.array_equal(self.projected[0], U):
            self.projected = U, self.chunk.times(U)
        return self.projected[1]

    def reset(self, at: Point) -> None:
        Z = self.chunk.times(at.P)
        self.XW = [self.chunk.scores(Z[rows], at.Q, rows) for rows in self.tiles]
        self.set_intercept(at.b)

    def update(self, step: float, direction: Direction) -> None:
        U, V = self.factors(direction)
        Z = step * self._project(U)
        keep = 1 + step * direction.own
        for rows, XW in zip(self.tiles, self.XW, strict=True):
            XW *= keep
            XW += self.chunk.scores(Z[rows], V, rows)
        self._changed()

    def set_intercept(self, b: Array) -> None:
        self.b = b
        self._changed()

    def status(self) -> tuple[float, float]:
        if self.totals is None:
            chunk = self.chunk
            value = chunk.constant
            inner = 0.0
            for index, (rows, XW) in enumerate(zip(self.tiles, self.XW, strict=True)):
                scores = XW + chunk.offsets(self.b, rows)
                part, R, _ = chunk.loss.derivatives(
                    scores, chunk.targets(rows), chunk.weights(rows)
                )
                value += part
                inner += float(np.einsum("ij,ij->", R, XW))
                self.R[index] = chunk.spread(R, rows)
            self.totals = value, inner
        return self.totals

    def _residual_transpose_times(self, Z: Array) -> Array:
        self.status()
        total = np.zeros((self.shape[1], Z.shape[1]))
        for rows, R in zip(self.tiles, self.R, strict=True):
            total += R.T @ Z[rows]
        return total

    def intercept_gradient(self) -> Array:
        return self._residual_transpose_times(np.ones((self.n_rows, 1)))[:, 0]

    def gradient(self) -> Array:
        if self.G is None:
            self.status()
            self.G = self.chunk.transpose_times(np.vstack([to_dense(R) for R in self.R]))
        return self.G

    def times(self, V: Array) -> Array:
        if self.dense:
            return super().times(V)
        self.status()
        return self.chunk.transpose_times(np.vstack([R @ V for R in self.R]))

    def transpose_times(self, U: Array) -> Array:
        if self.dense:
            return super().transpose_times(U)
        return self._residual_transpose_times(self._project(U))

    def line(self, step: float, direction: Direction) -> tuple[float, float]:
        (U, V) = self.factors(direction)
        chunk = self.chunk
        totals = np.zeros(3)
        Z = self._project(U)
        for rows, XW in zip(self.tiles, self.XW, strict=True):
            change = chunk.scores(Z[rows], V, rows)
            if direction.own:
                (np.add if direction.own > 0 else np.subtract)(change, XW, out=change)
            scores = XW + chunk.offsets(self.b, rows)
            if step:
                scores += step * change
            totals += chunk.loss.along(scores, change, chunk.targets(rows), chunk.weights(rows))
        return totals[1], totals[2]
