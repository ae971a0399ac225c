"""Lanczos bidiagonalisation: the power method's products, and the best vectors in their span."""

from __future__ import annotations

import numpy as np

from dfwlearn.oracles.operator import Array, Operator, orthonormal, unit

_CHECK_EVERY = 4  # iterations; a check costs an eigendecomposition
_CONVERGED = 1e-10  # the relative residual at which a pair counts as exact


def block_lanczos(
    G: Operator, start: Array, iterations: int, U: Array, V: Array, tol: float = 0.0
) -> tuple[Array, Array, Array]:
    """Return Ritz left vectors, values and right vectors of G outside the spans of U and V.

    It ends early if the Krylov space is exhausted, or once the first pair's residual is below
    `tol` times its value.
    """
    lefts = U
    rights = V
    images = V[:, :0]
    block = orthonormal(start, V)
    for done in range(1, iterations + 1):
        rights = np.hstack([rights, block])
        block = orthonormal(G.times(block), lefts) if block.size else block
        if not block.size:
            break
        image = G.transpose_times(block)
        lefts = np.hstack([lefts, block])
        images = np.hstack([images, image - V @ (V.T @ image)])
        block = orthonormal(image, rights)
        if tol and not done % _CHECK_EVERY:
            squares, mix = np.linalg.eigh(images.T @ images)
            if np.linalg.norm(block.T @ (images @ mix[:, -1])) <= tol * np.sqrt(squares[-1]):
                break
    right, values, mix = np.linalg.svd(images, full_matrices=False)
    return lefts[:, U.shape[1] :] @ mix.T, values, right


def lanczos(G: Operator, v: Array, iterations: int, tol: float = 0.0) -> tuple[Array, float, Array]:
    """Return u, ``u^T G v`` and v after that many iterations from `v`."""
    d, m = G.shape
    U, values, V = block_lanczos(G, v[:, None], iterations, np.zeros((d, 0)), np.zeros((m, 0)), tol)
    if not values.size:  # the gradient is zero
        return np.eye(1, d)[0], 0.0, unit(v)[0]
    return U[:, 0], float(values[0]), V[:, 0]


def converged_pair(G: Operator) -> tuple[Array, float, Array]:
    """Return the top singular triple, to about ten digits."""
    start = np.random.default_rng(0).standard_normal(G.shape[1])
    return lanczos(G, start, min(G.shape) + 1, _CONVERGED)
