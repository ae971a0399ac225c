"""A Kronecker model ``A (x) B`` of the Hessian: A over the features, B over the outputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import eigh

from dfwlearn.engine.cores import add_product, cross, gram, product
from dfwlearn.kernels.matrix import Array
from dfwlearn.oracles.operator import orthonormal

# Shares of the largest value, below which an eigenvalue is rounding.
_WHOLE_FLOOR = 1e-15
_DIAGONAL_FLOOR = _CORE_FLOOR = 1e-14
_SKETCH_FLOOR = 1e-13  # after two decompositions
_REST_FLOOR = 1e-12  # of the diagonal, from which the sketch is subtracted
EIGH_FLOPS = 10  # times d^3: the multiplications of a product that takes as long as `eigh`
FLAT = 1e-9  # of the largest curvature, added so that a flat direction gives no infinite step
SATURATED = 1e-100  # a total curvature below it means that every row is fitted to the last digit
_SINGLE_SPREAD = 1e5  # of curvatures, up to which single precision leaves the flattest two digits
GRADED = 1e8  # a ratio of variances at which the small ones keep only half their digits


def rounding_on_diagonal(matrix: Array, dtype: DTypeLike) -> Array:
    """Return what to add to a sum of squares, so that rounding is no direction of low curvature."""
    return 10 * np.finfo(np.dtype(dtype).name).eps * np.abs(np.diag(matrix))


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues and the vectors of a semidefinite matrix."""
    values, basis = np.linalg.eigh(matrix)
    return np.maximum(values, _WHOLE_FLOOR * values.max(initial=0)), basis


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
            values, basis = eigen(matrix)
            return cls(basis, values)
        # Columns of very different scales: go through the correlations and a square root, or
        # the small eigenvalues would drown in the rounding of the large ones.
        scale = np.sqrt(np.where(used, diagonal, diagonal[used].min()))
        values, vectors = eigen(matrix / np.outer(scale, scale))
        basis, singular, _ = np.linalg.svd(scale[:, None] * vectors * np.sqrt(values))
        singular = np.maximum(singular, _WHOLE_FLOOR * singular[0])
        return cls(np.ascontiguousarray(basis[:, ::-1]), singular[::-1] ** 2)

    @classmethod
    def of_sums(cls, matrix: Array, dtype: DTypeLike) -> HessianFactor:
        """Decompose a matrix that was summed in `dtype`, in that precision if it is enough."""
        diagonal = np.diag(matrix)
        used = diagonal[diagonal > 0]
        if (
            dtype != np.float32
            or not used.size
            or used.sum() > _SINGLE_SPREAD * np.quantile(used, 0.25)
        ):
            return cls.of(matrix)
        scale = used.max()
        values, basis = eigh((matrix / scale).astype(np.float32), driver="evd", check_finite=False)
        values = scale * values.astype(np.float64)
        return cls(basis, np.maximum(values, np.finfo(np.float32).eps * values[-1]))

    def rounded(self, dtype: DTypeLike) -> HessianFactor:
        """Return the factor with a basis of this precision, unless its values are too far apart."""
        used = self.values[self.values > 0]
        is_mild = not used.size or used.max() < _SINGLE_SPREAD * np.quantile(used, 0.25)
        return HessianFactor(self.basis.astype(dtype), self.values) if is_mild else self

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

    @property
    def diagonal(self) -> Array:
        """That of a matrix which is whole or diagonal."""
        return self.basis**2 @ self.values if self.is_whole else self.values

    def _times(self, basis: Array, block: Array) -> Array:
        return product(basis, block.astype(basis.dtype, copy=False))

    def analyse(self, block: Array) -> Array:
        """Return the coordinates of each column."""
        if not self.basis.size:
            return block
        if self.is_whole:
            return self._times(self.basis.T, block)
        inside = cross(self.basis, block.astype(self.basis.dtype, copy=False))
        coordinates = np.empty((len(self.values), block.shape[1]), np.result_type(block, inside))
        coordinates[: len(inside)] = inside
        add_product(block, self.basis, -inside, coordinates[len(inside) :])
        return coordinates

    def synthesise(self, coordinates: Array) -> Array:
        """Apply the transpose of `analyse`, which also undoes it."""
        if not self.basis.size:
            return coordinates
        if self.is_whole:
            return self._times(self.basis, coordinates)
        inside, rest = np.split(coordinates, [self.basis.shape[1]])
        mix = inside - cross(self.basis, rest.astype(self.basis.dtype, copy=False))
        result = np.empty(rest.shape, np.result_type(rest, self.basis))
        return add_product(rest, self.basis, mix.astype(self.basis.dtype), result)

    def gram(self, block: Array) -> Array:
        """Return ``block^T M block``."""
        return gram(self.analyse(block) * np.sqrt(self.values)[:, None])

    def along(self, block: Array) -> Array:
        """Return the diagonal of `gram`: the curvature along each column."""
        return self.values @ np.square(self.analyse(block), dtype=np.float64)

    def divide(self, block: Array, by: Array) -> Array:
        """Divide the coordinates of `block` by `by`."""
        return self.synthesise(self.analyse(block) / by)


Kronecker = tuple[HessianFactor, HessianFactor]
