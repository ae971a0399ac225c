"""The sufficient information of Zheng et al. (2018), Appendix B, kept with each chunk.

A worker holds what it needs to multiply by its gradient, and updates it in place as
``W <- (1 - step) W + step * scale * u v^T``. It is only a cache: `serve` answers None when it
has missed a message, and the driver then sends the whole model.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dfwlearn.tasks.chunk import Chunk
from dfwlearn.tasks.gram import normal_equations
from dfwlearn.tasks.kernels import Point
from dfwlearn.tasks.matrix import Array, tile_rows, tiles


class Step(NamedTuple):
    """A move toward ``scale * u v^T``; a vector that is None is the one last broadcast."""

    size: float
    scale: float
    u: Array | None
    v: Array | None


class Message(NamedTuple):
    """What changed since the previous round; fields that are None did not."""

    number: int
    model: Point | None = None
    step: Step | None = None
    b: Array | None = None
    u: Array | None = None
    v: Array | None = None


class Information:
    """What both representations share. `u` and `v` are the vectors last broadcast."""

    number = -1
    u: Array
    v: Array

    def receive(self, u: Array | None, v: Array | None) -> None:
        """Store the vectors that came."""
        if u is not None:
            self.u = u
        if v is not None:
            self.v = v

    def reset(self, chunk: Chunk, at: Point) -> None:
        """Rebuild everything from the factors."""
        raise NotImplementedError

    def update(self, chunk: Chunk, step: float, scale: float) -> None:
        """Move toward ``scale * u v^T``."""
        raise NotImplementedError

    def set_intercept(self, b: Array) -> None:
        """Replace the intercept."""
        raise NotImplementedError

    def status(self, chunk: Chunk) -> tuple[float, float]:
        """Return the loss and ``<G, W>``."""
        raise NotImplementedError

    def gradient(self, chunk: Chunk) -> Array:
        """Return G."""
        raise NotImplementedError

    def line(self, chunk: Chunk, step: float, scale: float) -> tuple[float, float]:
        """Return two derivatives of the loss at `step` on the way to ``scale * u v^T``."""
        raise NotImplementedError

    def right(self, chunk: Chunk) -> Array:
        """Return ``G v``."""
        return self.gradient(chunk) @ self.v

    def left(self, chunk: Chunk) -> Array:
        """Return ``G^T u``."""
        return self.u @ self.gradient(chunk)


class GramInformation(Information):
    """Least squares, dense representation: an epoch never touches the rows."""

    def __init__(self, chunk: Chunk) -> None:
        self.xx, self.xy = normal_equations(chunk)
        self.at_zero = 0.0
        for rows in tiles(chunk.X.shape[0], tile_rows(chunk.n_outputs)):
            Y = chunk.targets(rows)
            self.at_zero += chunk.loss.residual(np.zeros(Y.shape), Y, chunk.weights(rows))[0]

    def reset(self, chunk: Chunk, at: Point) -> None:
        xxP = self.xx @ at.P
        self.G = xxP @ at.Q.T - self.xy
        self.square = float(np.vdot(at.P.T @ xxP, at.Q.T @ at.Q))  # <X^T X W, W>
        self.linear = float(np.vdot(at.P, self.xy @ at.Q))  # <X^T Y, W>

    def _atom(self, scale: float) -> tuple[Array, float, float, float]:
        """Return ``X^T X u``, ``<X^T X S, S>``, ``<X^T Y, S>`` and ``<X^T X W, S>``."""
        xxu = self.xx @ self.u
        linear = scale * float(self.u @ self.xy @ self.v)
        cross = scale * float(self.u @ self.G @ self.v) + linear
        return xxu, scale**2 * float(self.u @ xxu) * float(self.v @ self.v), linear, cross

    def update(self, chunk: Chunk, step: float, scale: float) -> None:
        xxu, square, linear, cross = self._atom(scale)
        keep = 1 - step
        for rows in tiles(len(self.G), tile_rows(4 * chunk.n_outputs)):
            G = self.G[rows]
            G *= keep
            G -= step * self.xy[rows]
            G += np.outer(step * scale * xxu[rows], self.v)
        self.square = keep**2 * self.square + 2 * step * keep * cross + step**2 * square
        self.linear = keep * self.linear + step * linear

    def status(self, chunk: Chunk) -> tuple[float, float]:
        return self.at_zero + 0.5 * self.square - self.linear, self.square - self.linear

    def gradient(self, chunk: Chunk) -> Array:
        return self.G

    def line(self, chunk: Chunk, step: float, scale: float) -> tuple[float, float]:
        _, square, linear, cross = self._atom(scale)
        curvature = square - 2 * cross + self.square
        return cross - self.square - linear + self.linear + step * curvature, curvature


class ScoreInformation(Information):
    """Any loss: keeps ``X W`` and the residual R, and ``G = X^T R`` too if `dense`."""

    def __init__(self, chunk: Chunk, dense: bool) -> None:
        self.dense = dense
        self.R = np.empty((chunk.X.shape[0], chunk.n_outputs))
        self.tiles = list(tiles(len(self.R), tile_rows(chunk.n_outputs)))
        self.projected: tuple[Array, Array] | None = None

    def _changed(self) -> None:
        self.totals: tuple[float, float] | None = None
        self.G: Array | None = None

    def _Xu(self, chunk: Chunk) -> Array:
        if self.projected is None or self.projected[0] is not self.u:
            self.projected = self.u, chunk.times(self.u[:, None])[:, 0]
        return self.projected[1]

    def reset(self, chunk: Chunk, at: Point) -> None:
        self.XW = chunk.times(at.P) @ at.Q.T
        self.set_intercept(at.b)

    def update(self, chunk: Chunk, step: float, scale: float) -> None:
        Xu = step * scale * self._Xu(chunk)
        for rows in self.tiles:
            XW = self.XW[rows]
            XW *= 1 - step
            XW += np.outer(Xu[rows], self.v)
        self._changed()

    def set_intercept(self, b: Array) -> None:
        self.b = b
        self._changed()

    def status(self, chunk: Chunk) -> tuple[float, float]:
        if self.totals is None:
            value = inner = 0.0
            for rows in self.tiles:
                XW = self.XW[rows]
                part, R = chunk.loss.residual(XW + self.b, chunk.targets(rows), chunk.weights(rows))
                value, inner, self.R[rows] = value + part, inner + float(np.vdot(R, XW)), R
            self.totals = value, inner
        return self.totals

    def _residual(self, chunk: Chunk) -> Array:
        self.status(chunk)
        return self.R

    def intercept_gradient(self, chunk: Chunk) -> Array:
        """Return the gradient with respect to b."""
        return np.ones(len(self.R)) @ self._residual(chunk)

    def gradient(self, chunk: Chunk) -> Array:
        if self.G is None:
            self.G = chunk.transpose_times(self._residual(chunk))
        return self.G

    def right(self, chunk: Chunk) -> Array:
        if self.dense:
            return super().right(chunk)
        return chunk.transpose_times(self._residual(chunk) @ self.v[:, None])[:, 0]

    def left(self, chunk: Chunk) -> Array:
        return super().left(chunk) if self.dense else self._Xu(chunk) @ self._residual(chunk)

    def line(self, chunk: Chunk, step: float, scale: float) -> tuple[float, float]:
        Xu, totals = scale * self._Xu(chunk), np.zeros(3)
        for rows in self.tiles:
            direction = np.outer(Xu[rows], self.v)
            direction -= self.XW[rows]
            scores = self.XW[rows] + self.b
            if step:
                scores += step * direction
            totals += chunk.loss.along(scores, direction, chunk.targets(rows), chunk.weights(rows))
        return totals[1], totals[2]


def serve(
    chunk: Chunk, dense: bool, message: Message, *requests: tuple[Any, ...]
) -> tuple[Any, ...] | None:
    """Apply `message`, then answer each ``(method name, *arguments)`` of `requests`."""
    held: Information | None = chunk.cache.get("information")
    if message.model is None and (held is None or held.number != message.number - 1):
        return None
    if held is None:
        gram = dense and chunk.loss.quadratic
        held = GramInformation(chunk) if gram else ScoreInformation(chunk, dense)
        chunk.cache["information"] = held
    held.number = -1  # stale until the whole message is applied
    if message.model is not None:
        held.reset(chunk, message.model)
    if message.step is not None:
        held.receive(message.step.u, message.step.v)
        held.update(chunk, message.step.size, message.step.scale)
    if message.b is not None:
        held.set_intercept(message.b)
    held.receive(message.u, message.v)
    held.number = message.number
    return tuple(getattr(held, name)(chunk, *arguments) for name, *arguments in requests)
