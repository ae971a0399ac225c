"""The gradient as the oracles see it."""

from __future__ import annotations

from enum import Enum
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfwlearn.engine.cores import cross, gram, product

Array: TypeAlias = NDArray[Any]


_LOST = 1e-13  # of a unit vector: what is left below this after a projection is rounding
_RANK_TOLERANCE = 1e-14  # of the largest eigenvalue of a Gram matrix
_STILL_UNIT = 0.1  # the squared length that a sound direction keeps in the second round


class Domain(Enum):
    """The matrices among which W is sought."""

    GENERAL = "general"
    SYMMETRIC = "symmetric"
    PSD = "psd"


class Atom(NamedTuple):
    """A vertex of the ball. The step goes toward a negative multiple of ``u v^T``."""

    u: Array
    sigma: float
    """``u^T G v``, or an estimate of it."""
    v: Array


class Operator(Protocol):
    """A d x m matrix G known through its products."""

    @property
    def shape(self) -> tuple[int, int]:
        """(d, m)."""

    def times(self, V: Array, /) -> Array:
        """Return ``G @ V``."""

    def transpose_times(self, U: Array, /) -> Array:
        """Return ``G.T @ U``."""


class Dense:
    """An operator whose entries are at hand."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.shape = matrix.shape[0], matrix.shape[1]

    def times(self, V: Array) -> Array:
        return product(self.matrix, V) if V.ndim == 2 else self.matrix @ V

    def transpose_times(self, U: Array) -> Array:
        return cross(self.matrix, U) if U.ndim == 2 else self.matrix.T @ U

    def whole(self) -> Array:
        """Return G."""
        return self.matrix


def unit(vector: Array) -> tuple[Array, float]:
    """Return a vector's direction and length; the direction of zero is the first axis."""
    length = float(np.linalg.norm(vector))
    return (vector / length if length else np.eye(1, len(vector))[0]), length


def orthonormal(block: Array, against: Array) -> Array:
    """Return an orthonormal basis of what `block` adds to the orthonormal columns `against`.

    Directions lost in rounding are left out. Two rounds of Gram-matrix whitening are several
    times faster than Householder QR on tall blocks, and the second repairs the first.
    """
    lengths = np.sqrt(np.einsum("ij,ij->j", block, block))
    block = block / np.where(lengths > 0, lengths, 1.0)
    for least in (_LOST**2, _STILL_UNIT):
        block = block - product(against, cross(against, block))
        values, vectors = np.linalg.eigh(gram(block))
        keep = values > max(least, _RANK_TOLERANCE * values.max(initial=0.0))
        block = product(block, vectors[:, keep] / np.sqrt(values[keep]))
    return block
