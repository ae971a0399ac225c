"""Solves with a small positive definite block for each output.

The NumPy code here is the reference for c/blocks.h, which is ten times as fast as LAPACK is on
blocks of this size.
"""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels import fused
from dfwlearn.kernels.matrix import Array

_GROUP = 16  # as GROUP in c/job.h


class Blocks:
    """The semidefinite ``blocks[k]``, each with `ridge` added to its diagonal."""

    def __init__(self, blocks: Array, ridge: float, instructions: str | None) -> None:
        count, width, _ = blocks.shape
        self._instructions = instructions if blocks.size else None
        if self._instructions is None:
            self._factors = np.linalg.inv(blocks + ridge * np.eye(width)).astype(blocks.dtype)
            return
        shape = -(-count // _GROUP), width * (width + 1) // 2 * _GROUP
        self._factors = np.empty(shape, blocks.dtype)
        arrays = {"blocks": blocks.reshape(-1, width), "ridge": np.array([ridge], float)}
        fused.extension.factor_blocks(self._instructions, arrays | {"out": self._factors})

    def solve(self, sides: Array) -> Array:
        """Return the solution of each block for its row of `sides`."""
        (count, width), factors = sides.shape, self._factors
        if self._instructions is None:
            return (factors @ sides.astype(factors.dtype)[..., None])[..., 0]
        padded = np.zeros((len(factors), _GROUP, width), factors.dtype)
        padded.reshape(-1, width)[:count] = sides
        lanes = np.ascontiguousarray(padded.transpose(0, 2, 1))
        arrays = {"factors": factors, "out": lanes.reshape(len(factors), -1)}
        fused.extension.solve_blocks(self._instructions, arrays)
        return lanes.transpose(0, 2, 1).reshape(-1, width)[:count]
