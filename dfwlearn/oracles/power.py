"""The power method: on one vector as in the paper, and on a block."""

from __future__ import annotations

import numpy as np

from dfwlearn.oracles.operator import Array, Operator, orthonormal, unit


def power_method(G: Operator, v: Array, iterations: int) -> tuple[Array, float, Array]:
    """Run lines 5 to 10 of Algorithm 2 from `v`; return u, ``u^T G v`` and v."""
    v, _ = unit(v)
    for _ in range(iterations):
        u, _ = unit(G.times(v))
        v, sigma = unit(G.transpose_times(u))
    return u, sigma, v


def block_power(
    G: Operator, start: Array, iterations: int, U: Array, V: Array
) -> tuple[Array, Array]:
    """Estimate the leading singular values and right vectors of G outside the spans of U and V.

    The values come in decreasing order and never exceed the true ones.
    """
    block = orthonormal(start, V)
    for _ in range(iterations):
        if block.size:
            block = orthonormal(G.times(block), U)
        if not block.size:
            return np.zeros(0), V[:, :0]
        image = G.transpose_times(block)
        block = orthonormal(image, V)
    rotation, values, _ = np.linalg.svd(block.T @ image, full_matrices=False)
    return values, block @ rotation
