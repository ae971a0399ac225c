"""The model that a solver moves: W in singular value form, and the intercept."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfwlearn.engine.cores import gram, product
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.projection import shrink_to_ball

_NEGLIGIBLE = 1e-14  # of the largest singular value: a smaller one is rounding
_NEARLY_ORTHOGONAL = 1e-2  # the least eigenvalue at which Cholesky loses only two digits
_TILTED = 1e-4  # of the largest singular value: weaker directions have lost four digits
_ON_THE_SPHERE = 1e-9  # a relative excess that is rounding, and must not cost any direction


def _triangle(A: Array) -> Array:
    """Return a small R with ``R^T R = A^T A``, accurate even where A is ill conditioned."""
    if A.shape[0] > 2 * A.shape[1]:
        # Cholesky is several times faster than QR, and safe on nearly orthogonal columns.
        products = gram(A)
        lengths = np.sqrt(np.diag(products))
        if lengths.min() > 0:
            products /= np.outer(lengths, lengths)
            if np.linalg.eigvalsh(products)[0] > _NEARLY_ORTHOGONAL:
                return np.linalg.cholesky(products).T * lengths
    return np.asarray(np.linalg.qr(A, mode="r"))


@dataclass(frozen=True)
class Iterate:
    """``W = U diag(s) V^T`` with orthonormal U and V, and the intercept b for centred data."""

    U: Array
    s: Array
    V: Array
    b: Array

    @classmethod
    def zero(cls, n_features: int, b: Array) -> Iterate:
        """Return W = 0."""
        return cls(np.zeros((n_features, 0)), np.zeros(0), np.zeros((len(b), 0)), b)

    @classmethod
    def from_factors(cls, P: Array, Q: Array, b: Array) -> Iterate:
        """Return ``P Q^T`` rebalanced, without its negligible directions.

        U and V are formed as combinations of the columns of P and Q. Unlike a Householder basis,
        that keeps the relative accuracy of each row, on which features of very different scales
        depend.
        """
        if not P.shape[1]:
            return cls.zero(len(P), b)
        left, right = _triangle(P), _triangle(Q)
        u, s, vt = np.linalg.svd(left @ right.T, full_matrices=False)
        rank = int(np.count_nonzero(s > _NEGLIGIBLE * s[0]))
        u = u[:, :rank]
        s = s[:rank]
        v = vt[:rank].T
        U, V = product(P, right.T @ v / s), Q @ (left.T @ u / s)
        if rank and s[-1] < _TILTED * s[0]:
            U, V = _straighten(U), _straighten(V)
        return cls(U, s, V, b)

    @property
    def rank(self) -> int:
        """The number of singular values."""
        return len(self.s)

    @property
    def norm(self) -> float:
        """The trace norm."""
        return float(self.s.sum())

    @property
    def point(self) -> Point:
        """The balanced factors, for which ``(|P|^2 + |Q|^2) / 2`` is the trace norm."""
        root = np.sqrt(self.s)
        return Point(self.U * root, self.V * root, self.b)

    def toward(self, other: Iterate, share: float) -> Iterate:
        """Return the model that lies this share of the way to `other`."""
        P = np.hstack([self.U * (self.s * (1 - share)), other.U * (other.s * share)])
        b = self.b + share * (other.b - self.b)
        return Iterate.from_factors(P, np.hstack([self.V, other.V]), b)

    def with_fixed_signs(self) -> Iterate:
        """Return the same W, with the largest entry of each left vector positive."""
        signs = np.sign(self.U[np.abs(self.U).argmax(axis=0), np.arange(self.rank)])
        return Iterate(self.U * signs, self.s, self.V * signs, self.b)

    def symmetrised(self, psd: bool) -> Iterate:
        """Return the nearest symmetric or PSD matrix, with ``U = V diag(signs)``."""
        if not self.rank:
            return self
        basis, triangle = np.linalg.qr(np.hstack([self.V, self.U]))
        core = (triangle[:, self.rank :] * self.s) @ triangle[:, : self.rank].T
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        sizes = values if psd else np.abs(values)
        order = np.argsort(-sizes)[: self.rank]
        order = order[sizes[order] > _NEGLIGIBLE * self.s[0]]
        V = basis @ vectors[:, order]
        return Iterate(V * np.sign(values[order]), sizes[order], V, self.b)

    def leading(self, count: int | None) -> Iterate:
        """Return the strongest directions, at most so many."""
        if count is None or self.rank <= count:
            return self
        return Iterate(self.U[:, :count], self.s[:count], self.V[:, :count], self.b)

    def within(self, radius: float) -> Iterate:
        """Return the projection onto the trace-norm ball."""
        if self.norm <= radius:
            return self
        if self.norm <= radius * (1 + _ON_THE_SPHERE):
            return Iterate(self.U, self.s * (radius / self.norm), self.V, self.b)
        s = shrink_to_ball(self.s, radius)[0]
        return Iterate(self.U[:, s > 0], s[s > 0], self.V[:, s > 0], self.b)


def _straighten(A: Array) -> Array:
    """Orthonormalise nearly orthonormal columns, each against those before it."""
    return A @ np.linalg.inv(np.linalg.cholesky(A.T @ A)).T
