"""Losses that see W as a whole, and not through the scores of a linear model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.losses.base import Loss
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.worker_state import Direction, WorkerState


class Factored(NamedTuple):
    """``P Q^T``, or P itself if Q is None."""

    P: Array
    Q: Array | None = None

    def dense(self) -> Array:
        """Return the matrix."""
        return self.P if self.Q is None else self.P @ self.Q.T


@dataclass
class MatrixLoss(Loss):
    """What is known of such a loss."""

    is_quadratic: bool = False
    floor: float = 0.0


class MatrixLossChunk(ABC):
    """Some rows and their loss. A subclass is a dataclass with a field `cache`."""

    shape: tuple[int, int]
    n_rows: int

    @abstractmethod
    def linearize(self, W: Factored, dtype: DTypeLike = float) -> tuple[float, Array]:
        """Return the loss and its gradient G, as the loss defines it."""

    @abstractmethod
    def along(self, W: Factored, D: Factored) -> Array:
        """Return the loss and two derivatives as W moves along D."""

    def curvature(self, W: Array, G: Array, D: Array) -> float:
        """Return the second derivative along D, given the gradient at W."""
        return float(self.along(Factored(W), Factored(D))[2])

    def visible(self, G: Array) -> Array:
        """Return the part of a gradient that lies in the domain."""
        return G

    def visible_gradient(self, W: Factored, dtype: DTypeLike = float) -> tuple[float, Array]:
        """Return the loss and the gradient within the domain."""
        loss, G = self.linearize(W, dtype)
        return loss, self.visible(G)

    def evaluate(self, P: Array, Q: Array, dtype: DTypeLike) -> tuple[float, Array, Array]:
        """Return the loss and its gradients with respect to P and Q."""
        loss, G = self.visible_gradient(Factored(P, Q), dtype)
        return loss, G @ Q, G.T @ P

    def advance(
        self, loss: float, G: Array, W: Array, keep: float, U: Array, V: Array
    ) -> tuple[float, Array]:
        """Return `linearize` at ``keep W + U V^T``, given it at W."""
        return self.linearize(Factored(keep * W + U @ V.T))


class MatrixLossState(WorkerState):
    """Keeps W and the gradient, so that only vectors travel."""

    def __init__(self, chunk: MatrixLossChunk) -> None:
        super().__init__(chunk.shape, chunk.n_rows)
        self.chunk = chunk

    def reset(self, at: Point) -> None:
        self.W = at.P @ at.Q.T
        self._hold(*self.chunk.linearize(Factored(self.W)))

    def update(self, step: float, direction: Direction) -> None:
        (U, V) = self.factors(direction)
        keep = 1 + step * direction.own
        self._hold(*self.chunk.advance(self.loss, self.raw, self.W, keep, step * U, V))
        self.W = keep * self.W + step * U @ V.T

    def _hold(self, loss: float, G: Array) -> None:
        check_linearization(loss, G)
        self.loss = loss
        self.raw = G
        self.G = self.chunk.visible(G)

    def status(self) -> tuple[float, float]:
        return self.loss, float(np.vdot(self.G, self.W))

    def gradient(self) -> Array:
        return self.G

    def line(self, step: float, direction: Direction) -> tuple[float, float]:
        U, V = self.factors(direction)
        D = direction.own * self.W + U @ V.T
        if not step:
            return float(np.vdot(self.G, D)), self.chunk.curvature(self.W, self.raw, D)
        _, slope, curvature = self.chunk.along(Factored(self.W + step * D), Factored(D))
        return slope, curvature


def check_linearization(loss: float, G: Array) -> None:
    """Refuse a point at which the solver could not go on."""
    for name, value in (("loss", loss), ("gradient", G)):
        if not np.isfinite(value).all():
            raise ValueError(
                f"The task's {name} is NaN or infinite. Look for missing values in the data, and "
                "for overflow: both must be finite for every W within the bound."
            )
