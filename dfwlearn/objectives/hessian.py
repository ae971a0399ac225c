"""A Kronecker model ``A (x) B`` of the Hessian: A over the features, B over the outputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.matrix import Array
from dfwlearn.oracles.operator import orthonormal

# Shares of the largest value, below which an eigenvalue is rounding.
_WHOLE_FLOOR = 1e-15
_DIAGONAL_FLOOR = _CORE_FLOOR = 1e-14
_SKETCH_FLOOR = 1e-13  # after two decompositions
_REST_FLOOR = 1e-12  # of the diagonal, from which the sketch is subtracted
GRADED = 1e8  # a ratio of variances at which the small ones keep only half their digits


def rounding_on_diagonal(matrix: Array, dtype: DTypeLike) -> Array:
    """Return what to add to a sum of squares, so that rounding is no direction of low curvature."""
    return 10 * np.finfo(np.dtype(dtype).name).eps * np.abs(np.diag(matrix))


@dataclass(frozen=True)
class HessianFactor:
    """A positive semidefinite matrix that is diagonal in known coordinates.

    With a square `basis` the coordinates are those of its eigenvectors. With a thin one, they
    are the coordinates in the basis followed by the remainder of the vector, on which the matrix
    is taken as diagonal. Either way the change of coordinates keeps lengths.
    """

    basis: Array
    values: Array

    @classmethod
    def of(cls, matrix: Array) -> HessianFactor:
        """Decompose a whole matrix; a vector stands for a diagonal one."""
        if matrix.ndim == 1:
            return cls(
                np.zeros((len(matrix), 0)), np.maximum(matrix, _DIAGONAL_FLOOR * matrix.max())
            )
        diagonal = np.diag(matrix)
        used = diagonal > 0
        if not used.any() or diagonal.max() < GRADED * diagonal[used].min():
            values, basis = np.linalg.eigh(matrix)
            return cls(basis, np.maximum(values, _WHOLE_FLOOR * values[-1]))
        # Columns of very different scales: go through the correlations and a square root, or
        # the small eigenvalues would drown in the rounding of the large ones.
        scale = np.sqrt(np.where(used, diagonal, diagonal[used].min()))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        root = scale[:, None] * vectors * np.sqrt(np.maximum(values, _WHOLE_FLOOR * values[-1]))
        basis, singular, _ = np.linalg.svd(root)
        return cls(basis, np.maximum(singular, _WHOLE_FLOOR * singular[0]) ** 2)

    @classmethod
    def sketch(
        cls, times: Callable[[Array], Array], diagonal: Array, width: int, least_gain: float = 0.0
    ) -> HessianFactor:
        """Approximate a matrix from its diagonal and two products with `width` columns.

        A direction is kept if its curvature is `least_gain` times what the diagonal alone gives.
        """
        d = len(diagonal)
        none = np.zeros((d, 0))
        if not width or not diagonal.any():
            return cls(none, diagonal)
        test = orthonormal(times(np.random.default_rng(0).standard_normal((d, width))), none)
        image = times(test)
        values, vectors = np.linalg.eigh(test.T @ image)
        keep = values > _CORE_FLOOR * values.max(initial=0.0)
        root = image @ (vectors[:, keep] / np.sqrt(values[keep]))  # Nystrom: A ~ root root^T
        del test, image
        values, vectors = np.linalg.eigh(root.T @ root)
        keep = values > _SKETCH_FLOOR * values.max(initial=0.0)
        root, values = root @ vectors[:, keep], values[keep]
        if least_gain:
            keep = values**2 >= least_gain * (diagonal @ root**2)
            root, values = root[:, keep], values[keep]
        rest = np.maximum(diagonal - np.einsum("ij,ij->i", root, root), _REST_FLOOR * diagonal)
        root /= np.sqrt(values)
        return cls(root, np.concatenate([values, rest]))

    @property
    def is_whole(self) -> bool:
        """Whether the basis spans every direction that matters."""
        return len(self.values) == self.basis.shape[1]

    def diagonalised(self) -> tuple[Array | None, HessianFactor]:
        """Return the rotation that makes the matrix diagonal, if known, and the matrix after it."""
        return (
            (self.basis, HessianFactor(self.basis[:, :0], self.values))
            if self.is_whole
            else (None, self)
        )

    def analyse(self, block: Array) -> Array:
        """Return the coordinates of each column."""
        if not self.basis.size:
            return block
        inside = self.basis.T @ block
        return inside if self.is_whole else np.vstack([inside, block - self.basis @ inside])

    def synthesise(self, coordinates: Array) -> Array:
        """Apply the transpose of `analyse`, which also undoes it."""
        if not self.basis.size:
            return coordinates
        if self.is_whole:
            return self.basis @ coordinates
        inside, rest = np.split(coordinates, [self.basis.shape[1]])
        return rest + self.basis @ (inside - self.basis.T @ rest)

    def gram(self, block: Array) -> Array:
        """Return ``block^T M block``."""
        scaled = self.analyse(block) * np.sqrt(self.values)[:, None]
        return scaled.T @ scaled

    def along(self, block: Array) -> Array:
        """Return the diagonal of `gram`: the curvature along each column."""
        return self.values @ self.analyse(block) ** 2

    def divide(self, block: Array, by: Array) -> Array:
        """Divide the coordinates of `block` by `by`."""
        if self.is_whole or not self.basis.size:
            return self.synthesise(self.analyse(block) / by)
        width = self.basis.shape[1]  # the same, without stacking the two parts
        inside = self.basis.T @ block
        rest = block - self.basis @ inside
        rest /= by[width:]
        rest += self.basis @ (inside / by[:width] - self.basis.T @ rest)
        return rest
