"""The factors of ``W = P Q^T`` and the intercept, held in one vector z."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.oracles.operator import Domain

_LONG = 2**14  # entries, from which the arithmetic on a vector costs more than its calls


@dataclass(frozen=True)
class Factors:
    """The layout of z."""

    d: int
    m: int
    rank: int
    dtype: DTypeLike
    signs: Array | None = None
    """For a symmetric W, the signs of its eigenvalues. Q is then tied to ``P diag(signs)``."""

    @classmethod
    def of(cls, point: Point, domain: Domain, dtype: DTypeLike) -> Factors:
        """Return the layout of balanced factors, in the precision `dtype` if that saves time."""
        P, Q, _ = point
        signs = None if domain is Domain.GENERAL else np.sign(np.einsum("ij,ij->j", P, Q))
        is_long = P.size + Q.size > _LONG
        return cls(len(P), len(Q), P.shape[1], dtype if is_long else np.float64, signs)

    @property
    def size(self) -> int:
        """The entries of P and Q, which come first."""
        return (self.d + self.m) * self.rank

    @property
    def length(self) -> int:
        """All the entries."""
        return self.size + self.m

    def norm(self, z: Array) -> float:
        """Return ``(|P|^2 + |Q|^2) / 2``, which is the trace norm if they are balanced."""
        return 0.5 * float(z[: self.size] @ z[: self.size])

    def split(self, z: Array) -> Point:
        """Return views of the parts of z."""
        P, Q = z[: self.d * self.rank], z[self.d * self.rank : self.size]
        return Point(P.reshape(self.d, self.rank), Q.reshape(self.m, self.rank), z[self.size :])

    def join(self, P: Array, Q: Array, b: Array) -> Array:
        """Undo `split`. Factors that are tied are first projected onto the tie."""
        if self.signs is not None:
            P = (P + Q * self.signs) / 2
            Q = P * self.signs
        return np.concatenate([P.ravel(), Q.ravel(), b], dtype=self.dtype)
