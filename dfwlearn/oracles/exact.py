"""Leading singular vectors of a matrix that is at hand."""

from __future__ import annotations

import numpy as np

from dfwlearn.engine.cores import gram
from dfwlearn.oracles.lanczos import converged_pair
from dfwlearn.oracles.operator import Array, Dense, unit

_DIRECT_SIDE = 400  # beyond it, Lanczos finds one pair faster than LAPACK finds all
_NULL = 1e-12  # of the largest square: the Gram matrix has no digits left below it


def leading(G: Array, count: int) -> tuple[Array, Array]:
    """Return up to `count` leading singular values and right vectors, without the null ones.

    The Gram matrix of the shorter side gives them to full accuracy near the top of the
    spectrum, at a fraction of the cost of an SVD.
    """
    tall = G.shape[0] >= G.shape[1]
    squares, vectors = np.linalg.eigh(gram(G if tall else G.T).astype(np.float64))
    squares = squares[::-1][:count]
    vectors = vectors[:, ::-1][:, :count]
    keep = squares > _NULL * squares[0]
    values = np.sqrt(squares[keep])
    vectors = vectors[:, keep]
    return values, vectors if tall else G.T @ vectors / values


def top_pair(G: Array) -> tuple[Array, float, Array]:
    """Return the top singular triple u, sigma, v."""
    if min(G.shape) > _DIRECT_SIDE:
        return converged_pair(Dense(G))
    v, _ = unit(leading(G, 1)[1].sum(axis=1))
    u, sigma = unit(G @ v)
    return u, sigma, v
