"""The oracle step of the corrective solver: a block of new directions."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dfwlearn.engine.cores import gram
from dfwlearn.kernels.matrix import TINY, Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.hessian import EIGH_FLOPS
from dfwlearn.oracles.exact import top_pair
from dfwlearn.oracles.methods import ExactOracle
from dfwlearn.oracles.operator import Atom, Dense, Domain, orthonormal
from dfwlearn.oracles.symmetric import best_atom
from dfwlearn.solvers.options import Options, PowerInit

_WIDTH = 48  # of the first block, which is about the rank at which a pass stops waiting for memory
_BLOCK_FLOATS = 2**22  # keeps that block's messages to 32 MB
_OVERSAMPLING = 8  # vectors that make up for a poor random start, and let new directions come in
_NEAR = 1.3  # times the multiplier, below which the top singular value is near its final one
_NULL = 1e-10  # of the largest value: below it, a direction is rounding


@dataclass(frozen=True)
class Proposal:
    """What the oracle found at a linearization."""

    V: Array
    """The iterate's right vectors, then the new ones."""
    GV: Array
    atom: Atom
    """The best in their span; or in that of the iterate's alone, if it may not grow."""
    block: Array
    """Where the next block method starts."""
    iterations: int


def _width(point: Linearization, max_rank: int | None) -> int:
    """Return how many directions to look for: at least half as many as the iterate has."""
    (d, m), rank = point.G.shape, point.at.rank
    first = int(np.clip(_BLOCK_FLOATS // (d + m), 2 * _OVERSAMPLING, _WIDTH))
    width = min(max(first - rank // 2, rank // 2), min(d + _OVERSAMPLING, m) - rank)
    if max_rank is not None:  # the first directions stay, so they are picked from twice as many
        width = min(width, 2 * (max_rank - rank) + _OVERSAMPLING)
    if isinstance(point.G, Dense):
        return width
    return min(width, max(1, min(d, m) // 2 - rank // 2))  # a block is smaller than the gradient


@dataclass(frozen=True)
class DirectionSearch:
    """Runs the oracle outside the spans of the iterate."""

    objective: Objective
    options: Options
    domain: Domain
    max_rank: int | None

    def _start(self, point: Linearization, previous: Array) -> Array:
        """Return what is left of the `previous` block, filled up with random vectors."""
        V = point.at.V
        width = _width(point, self.max_rank)
        if self.options.power_init is PowerInit.RANDOM:
            previous = previous[:, :0]
        previous = previous - V @ (V.T @ previous)
        previous = previous[:, np.linalg.norm(previous, axis=0) > 0.5]  # not yet taken up
        kept = previous[:, : max(1, width - _OVERSAMPLING, width // 2)]
        return np.hstack([kept, self.options.rng.standard_normal((len(V), width - kept.shape[1]))])

    def _wants_whole_block(self, point: Linearization) -> bool:
        """Return whether to take a block as wide as the gradient, which is exact at once.

        Near an optimum of high rank, most singular values lie within a few percent of the largest.
        A narrow block cannot tell which of them exceed the multiplier. Farther off, its mixtures
        serve more of the outputs than the leading vectors would.
        """
        short, long = sorted(point.G.shape)
        cost = short**2 * (long + EIGH_FLOPS * short)
        if not (isinstance(point.G, Dense) and cost <= self.objective.flops < math.inf):
            return False
        top = np.linalg.eigvalsh(gram(point.GV)).max(initial=0)
        return self.domain is Domain.GENERAL and 0 < top < (_NEAR * point.multiplier) ** 2

    def _block(self, point: Linearization, iterations: int, previous: Array) -> tuple[Array, Array]:
        oracle = self.options.oracle
        at = point.at
        width = _width(point, self.max_rank)
        products = iterations * self.objective.sweeps

        def start() -> Array:
            return self._start(point, previous)

        if self._wants_whole_block(point):
            assert isinstance(point.G, Dense)
            size = np.abs(point.G.matrix).max() + TINY  # so that no square overflows
            scaled = Dense((point.G.matrix / size).astype(point.computed_in, copy=False))
            values, block = ExactOracle().block(scaled, start, products, at.U, at.V, width)
            return size * values, block
        if self.domain is Domain.GENERAL:
            return oracle.block(point.G, start, products, at.U, at.V, width)
        is_psd = self.domain is Domain.PSD
        return oracle.symmetric_block(point.G, start, products, at.V, width, is_psd)

    def propose(self, point: Linearization, epoch: int, previous: Array) -> Proposal:
        """Return the directions for an epoch, found from the `previous` block where that helps."""
        at, (d, m) = point.at, point.G.shape
        iterations = self.options.iterations(min(epoch, self.options.max_iter))
        room = min(d, m - self.objective.loss.n_flat) - at.rank
        V = at.V
        GV = point.GV
        block = at.V[:, :0]
        if room > 0:
            values, block = self._block(point, iterations, previous)
            # A few iterations underestimate a value, and the block step rejects what is too weak.
            least = max(point.multiplier / 2, _NULL * values.max(initial=0))
            count = min(room, np.count_nonzero(values > least))
            if count and (new := orthonormal(block[:, :count], V)).size:
                # Keep the singular vectors themselves, not another basis of their span.
                new = new @ (new.T @ block[:, :count]) if new.shape[1] == count else new
                V = np.hstack([V, new])
                GV = np.hstack([GV, point.G.times(new)])
        if at.rank == self.max_rank:  # the new directions can only take the places of others
            u, sigma, mix = top_pair(point.GV)
            atom = Atom(u, sigma, at.V @ mix)
        elif not V.size:
            atom = Atom(np.eye(1, d)[0], 0.0, np.eye(1, m)[0])
        elif self.domain is Domain.GENERAL:
            u, sigma, mix = top_pair(GV)
            atom = Atom(u, sigma, V @ mix)
        else:
            atom = Atom(*best_atom(V, GV, self.domain is Domain.PSD))
        return Proposal(V, GV, atom, block, iterations)
