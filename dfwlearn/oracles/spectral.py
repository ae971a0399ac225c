"""The gradient's largest singular value, accurately enough to certify a gap."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dfwlearn.oracles.exact import leading
from dfwlearn.oracles.operator import Array, Dense, Operator, orthonormal

_DIRECT_SIDE = 1200  # up to here, LAPACK is faster than Lanczos on a cluster of values
_BLOCK = 16  # random vectors, so that none of the top directions is missed by chance
_MIN_STEPS = 5  # fewer cannot lift a hidden direction out of the random start
_MAX_STEPS = 200  # each is two rounds; a run this long is given up
_AT_REST = 0.05  # of the top square: the residual at which a Ritz value has stopped rising
_EXACT = 1e-13  # a relative bracket this narrow is rounding
_RESTART_AT, _RESTART_TO = 12, 4  # times the watched vectors, which bounds the basis


def spectral_norm(
    G: Operator,
    cluster: Array,
    hints: Array,
    settled: Callable[[float, float], bool],
    last: Callable[[float], bool],
) -> tuple[float, Array]:
    """Return the largest singular value of G, from above, and its leading right vectors.

    A small dense G is decomposed directly. Otherwise block Lanczos runs on ``G^T G``. Near an
    optimum of rank r the top r values nearly coincide, with right vectors close to `cluster`,
    and a missed direction could hide just behind them. So the basis starts from `cluster`,
    `hints` and a random block, and the estimate is the largest Ritz value plus residual among
    the first r + 1. It ends when ``settled(lower, upper)`` accepts the bracket. The vectors
    can be left out if ``last(value)`` says that no epoch will follow.

    A run that ends before it has explored the spectrum has no bound to give, and returns infinity.
    """
    d, m = G.shape
    rank = cluster.shape[1]
    if isinstance(G, Dense) and min(d, m) <= _DIRECT_SIDE:
        gram = G.matrix.T @ G.matrix if d >= m else G.matrix @ G.matrix.T
        value = float(np.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0.0)))
        return value, hints if last(value) else leading(G.matrix, rank + _BLOCK)[1]

    width = max(1, min(_BLOCK, min(d, m) // 2))
    watched = rank + width
    widest = max(width, min(2 * _BLOCK + rank, min(d, m) // 2))
    noise = np.random.default_rng(0).standard_normal((m, width))
    basis = image = np.zeros((m, 0))
    block = np.hstack([cluster, hints[:, :width], noise])
    upper, vectors = np.inf, hints
    for step in range(1, _MAX_STEPS + 1):
        block = orthonormal(block, basis)
        if not block.size:
            return upper, vectors  # the basis spans an invariant subspace
        parts = np.array_split(block, -(-block.shape[1] // widest), axis=1)
        basis = np.hstack([basis, block])
        image = np.hstack([image, *(G.transpose_times(G.times(part)) for part in parts)])
        squares, rotation = np.linalg.eigh(basis.T @ image)
        squares = np.maximum(squares[::-1], 0.0)
        rotation = rotation[:, ::-1]
        vectors = basis @ rotation[:, :watched]
        residuals = image @ rotation[:, :watched] - vectors * squares[:watched]
        errors = np.linalg.norm(residuals, axis=0)
        lower = float(np.sqrt(squares[0]))
        upper = float(np.sqrt((squares[:watched] + errors)[: rank + 1].max()))
        # The first value behind the cluster must have come to rest, not just look small.
        behind = min(rank, len(errors) - 1)
        explored = step >= _MIN_STEPS and errors[behind] <= _AT_REST * squares[0]
        if upper <= lower * (1 + _EXACT) and explored:
            return upper, vectors
        if settled(lower, upper if explored else np.inf):
            return upper if explored else np.inf, vectors
        block = residuals[:, errors > _EXACT / 10 * squares[0]]
        if basis.shape[1] > _RESTART_AT * watched:
            kept = rotation[:, : _RESTART_TO * watched]
            basis, image = basis @ kept, image @ kept
    return np.inf, vectors
