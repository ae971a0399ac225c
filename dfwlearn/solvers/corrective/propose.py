"""The oracle step of the corrective solver: a block of new directions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.oracles.exact import leading, top_pair
from dfwlearn.oracles.lanczos import block_lanczos
from dfwlearn.oracles.operator import Dense, orthonormal
from dfwlearn.oracles.power import block_power
from dfwlearn.oracles.symmetric import best_atom, krylov, strongest
from dfwlearn.solvers.options import Options

_WIDTHS, _BLOCK_FLOATS = (16, 64), 2**22
# A few iterations underestimate a singular value, and the block step rejects a direction that is
# really too weak, so this share of the multiplier is enough to be offered to it.
_PROMISING = 0.6


@dataclass(frozen=True)
class Proposal:
    """What the oracle found at a linearization."""

    V: Array
    """The iterate's right vectors, then the new ones."""
    GV: Array
    atom: tuple[Array, float, Array]
    """The best u, ``u^T G v`` and v in their span."""
    block: Array
    """Where the next block method starts."""


def _width(linearization: Linearization) -> int:
    (d, m), rank = linearization.G.shape, linearization.at.rank
    width = min(max(int(np.clip(_BLOCK_FLOATS // (d + m), *_WIDTHS)), rank), min(d + 8, m) - rank)
    if isinstance(linearization.G, Dense):
        return width
    return min(width, max(1, min(d, m) // 2 - rank // 2))  # a block is smaller than the gradient


def _start(linearization: Linearization, options: Options, previous: Array) -> Array:
    """Return what is left of the `previous` block, filled up with random vectors."""
    at, width = linearization.at, _width(linearization)
    previous = previous[:, :0] if options.power_init == "random" else previous
    previous = previous - at.V @ (at.V.T @ previous)
    previous = previous[:, np.linalg.norm(previous, axis=0) > 0.5]  # not yet taken up
    kept = previous[:, : max(1, width - max(1, width // 4))]
    return np.hstack([kept, options.rng.standard_normal((len(at.V), width - kept.shape[1]))])


def _outside(
    linearization: Linearization, options: Options, iterations: int, previous: Array
) -> tuple[Array, Array]:
    """Return leading values and right vectors of the gradient outside the iterate's spans."""
    at, G = linearization.at, linearization.G
    if options.oracle == "exact":
        assert isinstance(G, Dense)
        outside = G.matrix - linearization.GV @ at.V.T
        return leading(outside - at.U @ (at.U.T @ outside), _width(linearization))
    start = _start(linearization, options, previous)
    if options.oracle == "lanczos":
        _, values, vectors = block_lanczos(G, start, iterations, at.U, at.V)
        return values[: start.shape[1]], vectors[:, : start.shape[1]]
    return block_power(G, start, iterations, at.U, at.V)


def _outside_symmetric(
    linearization: Linearization, options: Options, iterations: int, previous: Array, psd: bool
) -> tuple[Array, Array]:
    """Return the strongest atoms of a symmetric gradient outside the iterate's span."""
    at, G, width = linearization.at, linearization.G, _width(linearization)
    if options.oracle == "exact":
        start, products = np.linalg.qr(at.V, mode="complete")[0][:, at.rank :], 1
    else:
        start, products = _start(linearization, options, previous), 2 * iterations
    V, GV = krylov(G, start, products, at.V, psd, options.oracle == "lanczos")
    strengths, _, mix = strongest(V.T @ GV, psd)
    return strengths[:width], V @ mix[:, :width]


def propose(
    objective: Objective,
    linearization: Linearization,
    options: Options,
    domain: str,
    iterations: int,
    previous: Array,
) -> Proposal:
    """Run the oracle, from the `previous` block where that helps."""
    at, G, psd = linearization.at, linearization.G, domain == "psd"
    d, m = G.shape
    room = min(d, m - objective.problem.loss.is_shift_invariant) - at.rank
    V, GV, block = at.V, linearization.GV, at.V[:, :0]
    if room > 0:
        search = _outside if domain == "general" else partial(_outside_symmetric, psd=psd)
        values, block = search(linearization, options, iterations * objective.sweeps, previous)
        multiplier = max(-linearization.inner / at.norm, 0.0) if at.rank else 0.0
        least = max(_PROMISING * multiplier, 1e-10 * values.max(initial=0))
        count = min(room, np.count_nonzero(values > least))
        if count and (new := orthonormal(block[:, :count], V)).size:
            # Keep the singular vectors themselves, not another basis of their span.
            new = new @ (new.T @ block[:, :count]) if new.shape[1] == count else new
            V, GV = np.hstack([V, new]), np.hstack([GV, G.times(new)])
    if not V.size:
        return Proposal(V, GV, (np.eye(1, d)[0], 0.0, np.eye(1, m)[0]), block)
    if domain != "general":
        return Proposal(V, GV, best_atom(V, GV, psd), block)
    u, sigma, mix = top_pair(GV)
    return Proposal(V, GV, (u, sigma, V @ mix), block)
