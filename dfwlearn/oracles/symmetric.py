"""Extreme eigenvectors of a symmetric gradient, for the symmetric and the PSD domain.

An atom is ``u v^T`` with ``u = +-v``, and the step goes toward its negative. Its strength is the
eigenvalue's size, and in the PSD domain how far the eigenvalue lies below zero.
"""

from __future__ import annotations

import numpy as np

from dfwlearn.oracles.operator import Array, Operator, orthonormal


def strongest(core: Array, psd: bool) -> tuple[Array, Array, Array]:
    """Return the strengths, signs and eigenvectors of a small matrix, the strongest first."""
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    strengths = -values if psd else np.abs(values)
    order = np.argsort(-strengths, kind="stable")
    signs = np.where((values > 0) & (not psd), 1.0, -1.0)
    return strengths[order], signs[order], vectors[:, order]


def best_atom(V: Array, GV: Array, psd: bool) -> tuple[Array, float, Array]:
    """Return the best u, strength and v in the span of the orthonormal V; 0 means the origin."""
    strengths, signs, mix = strongest(V.T @ GV, psd)
    v = V @ mix[:, 0]
    return signs[0] * v, max(float(strengths[0]), 0.0), v


def krylov(
    G: Operator, start: Array, products: int, against: Array, psd: bool, whole: bool
) -> tuple[Array, Array]:
    """Return an orthonormal V outside `against` that holds strong atoms, and ``G @ V``.

    With `whole`, V spans all the iterates (Lanczos). Otherwise it is the power method, and V
    spans its last two. One iterate alone never settles between two eigenvalues of equal size and
    opposite sign, but two separate them. For the PSD domain the power method runs on
    ``shift - G``, where the shift is the largest Ritz value met so far: it needs no Lipschitz
    constant, and is smaller than one, so that it slows the method less.
    """
    block = orthonormal(start, against)
    V = block
    GV = G.times(block) if block.size else block
    shift = 0.0
    newest, image = V, GV
    for _ in range(products - 1):
        if not whole and newest is not V:  # drop the older iterate
            if psd:
                shift = max(shift, float(np.linalg.eigvalsh(V.T @ GV)[-1]))
            mix = np.linalg.qr(V.T @ (image - shift * newest))[0]
            V = newest = V @ mix
            GV = image = GV @ mix
        block = orthonormal(image, np.hstack([against, V]))
        if not block.size:
            break
        product = G.times(block)
        V, GV = np.hstack([V, block]), np.hstack([GV, product])
        if whole:
            image = product
    return V, GV
