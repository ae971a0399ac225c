"""The loss as a function of one vector that holds the factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.objectives.iterate import Iterate


class Factors:
    """One vector z holds P, Q, and the intercept taken about the linearization's pivot.

    P is held as coordinates along the orthonormal `axes`, in which `features` is the metric; None
    stands for the features themselves. With the eigenvectors of a whole metric as axes, a step
    rotates P twice however often it is preconditioned.
    """

    def __init__(
        self,
        objective: Objective,
        linearization: Linearization,
        axes: Array | None,
        features: HessianFactor,
        rank: int,
    ) -> None:
        self.objective, self.linearization, self.features = objective, linearization, features
        self.axes, self.rank = axes, rank
        self._working_axes = None if axes is None else axes.astype(objective.dtype, copy=False)
        self.pivot = coordinates(axes, linearization.pivot)
        self.d = len(self.pivot)
        self.m = objective.problem.shape[1]
        self.size = (self.d + self.m) * rank

    def split(self, z: Array) -> Point:
        """Return the parts of z as they are held."""
        P = z[: self.d * self.rank]
        Q = z[self.d * self.rank : self.size]
        return Point(P.reshape(self.d, self.rank), Q.reshape(self.m, self.rank), z[self.size :])

    @staticmethod
    def join(P: Array, Q: Array, b: Array, dtype: DTypeLike = np.float64) -> Array:
        """Undo `split`."""
        return np.concatenate([P.ravel(), Q.ravel(), b], dtype=dtype)

    def _point(self, z: Array) -> Point:
        P, Q, b = self.split(z)
        return Point(P, Q, b - Q @ (self.pivot @ P))

    def point(self, z: Array) -> Point:
        """Return the factors that z stands for."""
        P, Q, b = self._point(z)
        return Point(P if self.axes is None else self.axes @ P, Q, b)

    def iterate(self, z: Array) -> Iterate:
        """Return the model that z stands for."""
        return Iterate.from_factors(*self.point(z))

    def _run(self, z: Array, method: Callable[[Point], Any]) -> tuple[float, Array, list[Array]]:
        point = self._point(z)
        axes = self._working_axes
        P = point.P if axes is None else axes @ point.P.astype(axes.dtype, copy=False)
        loss, grad_P, grad_Q, grad_b, *more = method(point._replace(P=P))
        grad_P = coordinates(axes, grad_P.astype(P.dtype, copy=False))
        if not self.objective.problem.free_intercept:
            return loss, self.join(grad_P, grad_Q, np.zeros(self.m)), more
        shift = np.outer(self.pivot.astype(grad_P.dtype), (grad_b @ point.Q).astype(grad_P.dtype))
        grad_P = np.subtract(grad_P, shift, out=shift)
        grad_Q = grad_Q - np.outer(grad_b, self.pivot @ point.P)
        return loss, self.join(grad_P, grad_Q, grad_b), more

    def evaluate(self, z: Array) -> tuple[float, Array]:
        """Return the loss and its gradient."""
        return self._run(z, self.objective.evaluate)[:2]

    def begin(self, z: Array) -> tuple[float, Array, list[Array]]:
        """Return `evaluate`, and the moments from which a preconditioner at z is built."""
        return self._run(z, self.objective.evaluate_with_moments)


def coordinates(axes: Array | None, block: Array) -> Array:
    """Return the coordinates of a vector or of columns along `axes`."""
    return block if axes is None else axes.T @ block
