"""A sum of rank-one steps, kept in memory that does not grow with their number."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.iterate import Iterate

_IN_SPAN = 1e-13  # of a unit vector: a smaller remainder is rounding
_NEGLIGIBLE = 1e-14  # of the largest singular value
_SPARE_ROWS = 16  # of the core, so that a small one is not compressed at every step


def _extend(basis: Array, vector: Array) -> tuple[Array, Array]:
    """Return orthonormal rows that also span the unit `vector`, and its coordinates in them."""
    coordinates = basis @ vector
    if len(basis) == len(vector):
        return basis, coordinates
    rest = vector - coordinates @ basis
    again = basis @ rest
    rest -= again @ basis
    length = float(np.linalg.norm(rest))
    if length < _IN_SPAN:
        return basis, coordinates + again
    return np.vstack([basis, rest / length]), np.append(coordinates + again, length)


@dataclass(frozen=True)
class Atoms:
    """``W = left^T core right``, where `left` and `right` have orthonormal rows."""

    left: Array
    core: Array
    right: Array

    @classmethod
    def of(cls, iterate: Iterate) -> Atoms:
        """Start from an iterate."""
        return cls(iterate.U.T, np.diag(iterate.s), iterate.V.T)

    @property
    def rank(self) -> int:
        """An upper bound on the rank, which is exact unless steps happen to cancel."""
        return min(self.core.shape)

    @property
    def norm(self) -> float:
        """The trace norm."""
        return float(np.linalg.svd(self.core, compute_uv=False).sum()) if self.rank else 0.0

    def step(self, keep: float, weight: float, u: Array, v: Array) -> Atoms:
        """Return ``keep W + weight u v^T`` for unit vectors u and v."""
        old = self if keep else Atoms(self.left[:0], self.core[:0, :0], self.right[:0])
        if not weight:
            return Atoms(old.left, keep * old.core, old.right)
        (left, x), (right, y) = _extend(old.left, u), _extend(old.right, v)
        core = np.outer(weight * x, y)
        core[: len(old.left), : len(old.right)] += keep * old.core
        new = Atoms(left, core, right)
        return Atoms.of(new.iterate(y[:0])) if max(core.shape) > 2 * new.rank + _SPARE_ROWS else new

    def iterate(self, b: Array) -> Iterate:
        """Return the singular value form."""
        if not self.rank:
            return Iterate(self.left[:0].T, np.zeros(0), self.right[:0].T, b)
        u, s, vt = np.linalg.svd(self.core, full_matrices=False)
        keep = s > _NEGLIGIBLE * s[0]
        return Iterate(self.left.T @ u[:, keep], s[keep], self.right.T @ vt[keep].T, b)
