"""The correction of a sampled loss, be the sample one of rows or of each row's outputs.

With ``F_s`` the weighted loss of the sample, the corrected loss is ``F_s(W) + <C, W> + c``, where
C and c give it the value and the gradient of the whole loss at an anchor. The sample thus supplies
only the curvature, and a model that is optimal for all the data is optimal for it too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfwlearn.engine.cores import cross, product
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array


class Affine(NamedTuple):
    """The function ``<C, P Q^T> + <c_b, b> + constant``."""

    C: Array
    c_b: Array
    constant: float = 0.0

    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        """Return its value, and its gradients with respect to P, Q and b."""
        P, Q = (factor.astype(self.C.dtype, copy=False) for factor in at[:2])
        grad_Q = cross(self.C, P)
        value = np.einsum("ij,ij->", grad_Q, Q, dtype=np.float64) + self.c_b @ at.b
        return self.constant + float(value), product(self.C, Q), grad_Q, self.c_b
