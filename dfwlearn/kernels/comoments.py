"""The products of the columns of X and Y about their means, pooled over any sets of rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.gram import normal_equations
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import Array, Centre, Matrix
from dfwlearn.kernels.moments import Moments


@dataclass(frozen=True)
class Comoments:
    """``+`` pools two sets of rows without cancellation (Chan, Golub and LeVeque, 1979)."""

    weight: float
    mean: Array
    products: Array
    """Of the columns of ``[X, Y]``."""

    @classmethod
    def of(cls, X: Matrix, Y: Matrix, w: Array | None, of_X: Moments, of_Y: Moments) -> Comoments:
        """Return those of some rows, given the moments of their columns."""
        chunk = Chunk(X, Y, w, Squared(), Y.shape[1], of_X.centre(True), of_Y.centre(True))
        xx, xy, yy = normal_equations(chunk, with_squares=True)
        assert yy is not None
        return cls(of_X.weight, np.append(of_X.mean, of_Y.mean), np.block([[xx, xy], [xy.T, yy]]))

    @classmethod
    def from_products(
        cls, products: Array, weight: float, mean: Array, x_centre: Centre, y_centre: Centre
    ) -> Comoments:
        """Undo `about`."""
        offset = mean - np.append(x_centre.mean, y_centre.mean)
        divisors = np.append(x_centre.divisors, y_centre.divisors)
        divisors = np.where(np.isfinite(divisors), divisors, 0.0)  # of a constant column
        products = products * np.outer(divisors, divisors) - np.outer(offset, offset * weight)
        return cls(weight, mean, products)

    def __add__(self, other: Comoments) -> Comoments:
        if not (self.weight and other.weight):
            return self if self.weight else other
        share, delta = other.weight / (self.weight + other.weight), other.mean - self.mean
        products = self.products + other.products + np.outer(delta, delta * (self.weight * share))
        return Comoments(self.weight + other.weight, self.mean + share * delta, products)

    def about(self, x_centre: Centre, y_centre: Centre) -> tuple[Array, Array, Array]:
        """Return ``X^T X``, ``X^T Y`` and ``Y^T Y`` of the columns as these centres read them."""
        offset = self.mean - np.append(x_centre.mean, y_centre.mean)
        divisors, d = np.append(x_centre.divisors, y_centre.divisors), len(x_centre.mean)
        products = (self.products + np.outer(offset, offset * self.weight)) / divisors
        products /= divisors[:, None]
        return products[:d, :d].copy(), products[:d, d:].copy(), products[d:, d:].copy()
