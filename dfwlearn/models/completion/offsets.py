"""Row and column offsets of a matrix with holes, which is kept as CSR."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.completion.units import Units, in_units


class Offsets(NamedTuple):
    """Entry (i, j) is near ``columns[j]`` plus an offset that row i's own entries give."""

    columns: Array
    shrinkage: float
    """The entries of 0 that a row is taken to have besides its own; infinity for no offsets."""

    def take_off(self, A: Matrix) -> tuple[Matrix, Array]:
        """Return what is left of the entries, and the offset of each row."""
        counts = np.diff(A.indptr)
        rest = sp.csr_matrix((A.data - self.columns[A.indices], A.indices, A.indptr), A.shape)
        rows = rest @ np.ones(A.shape[1]) / (counts + self.shrinkage)
        rest.data -= np.repeat(rows, counts)
        return rest, rows


def offset_sums(
    start: int, A: Matrix, offsets: Offsets, units: Units | None
) -> tuple[Array, Array]:
    """Return the column sums of what is left, and four sums that tell how much to shrink."""
    (rest, rows) = offsets.take_off(in_units(A, units))
    counts = np.diff(A.indptr)
    trust = counts / (counts + offsets.shrinkage)
    totals = np.array([rest.data @ rest.data, rows @ rows, trust.sum(), rows.sum()])
    return rest.T @ np.ones(A.shape[0]), totals
