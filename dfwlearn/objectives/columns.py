"""The columns of a sparse X that hold anything, over which a problem is set up.

A column of zeros has a zero gradient, so its weights are zero at every optimum. Leaving it out
changes no objective and no gap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dfwlearn.kernels.matrix import Array, Matrix


@dataclass(frozen=True)
class Columns:
    """Some of `width` columns, by their increasing numbers. Without `used`, all that there are."""

    used: Array | None = None
    width: int = 0

    def narrowed(self, A: Matrix) -> Matrix:
        """Return these columns of a vector, an array or a CSR matrix."""
        if self.used is None:
            return A
        if not sp.issparse(A):
            return A[..., self.used]
        places = np.full(self.width, -1, A.indices.dtype)
        places[self.used] = np.arange(len(self.used))
        indices = places[A.indices]
        if indices.min(initial=0) < 0:  # stored zeros, or entries of rows without weight
            return A[:, self.used]
        # The values are shared with A, so only the indices take more memory.
        return sp.csr_matrix((A.data, indices, A.indptr), (A.shape[0], len(self.used)))

    def widened(self, A: Array) -> Array:
        """Undo `narrowed` for a vector or an array, with zeros in the other columns."""
        if self.used is None:
            return A
        # In column-major order a run of unused columns spans whole pages, which take no memory
        # unless the system hands out huge ones. Predictions read the weights in that order too.
        wide = np.zeros((*A.shape[:-1], self.width), A.dtype, order="F")
        wide[..., self.used] = A
        return wide


ALL_COLUMNS = Columns()
