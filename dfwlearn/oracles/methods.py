"""The oracles that a solver can be given, each as an object."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dfwlearn.engine.cores import product
from dfwlearn.oracles.average import averaged_atom
from dfwlearn.oracles.exact import leading, top_pair
from dfwlearn.oracles.lanczos import block_lanczos, lanczos
from dfwlearn.oracles.operator import Array, Atom, Domain
from dfwlearn.oracles.power import block_power, power_method
from dfwlearn.oracles.symmetric import best_atom, krylov, strongest

Start = Callable[[], Array]
"""Draws the starting vectors. Only an oracle that iterates calls it."""


class Oracle:
    """Finds the gradient's strongest directions. G is an `Operator`, or has more where noted."""

    is_iterative = True
    needs_whole_gradient = False
    keeps_all_iterates = False
    """Whether it searches the span of all its iterates, or of the last two."""

    def atom(self, G: Any, start: Start, iterations: int, domain: Domain) -> Atom:
        """Return the best vertex that it finds."""
        v = start()
        if domain is Domain.GENERAL:
            return Atom(*self._top_pair(G, v, iterations))
        is_psd = domain is Domain.PSD
        nothing = np.zeros((len(v), 0))
        V, GV = krylov(G, v[:, None], 2 * iterations, nothing, is_psd, self.keeps_all_iterates)
        return Atom(*best_atom(V, GV, is_psd))

    def _top_pair(self, G: Any, v: Array, iterations: int) -> tuple[Array, float, Array]:
        raise NotImplementedError

    def block(
        self, G: Any, start: Start, iterations: int, U: Array, V: Array, width: int
    ) -> tuple[Array, Array]:
        """Return `width` leading values and right vectors of G outside the spans of U and V."""
        raise NotImplementedError

    def symmetric_block(
        self, G: Any, start: Start, iterations: int, V: Array, width: int, is_psd: bool
    ) -> tuple[Array, Array]:
        """Return the `width` strongest eigenvectors outside the span of V, with their strengths."""
        basis, image = krylov(G, start(), 2 * iterations, V, is_psd, self.keeps_all_iterates)
        strengths, _, mix = strongest(basis.T @ image, is_psd)
        return strengths[:width], basis @ mix[:, :width]


class PowerOracle(Oracle):
    """The distributed power method of the paper."""

    def _top_pair(self, G: Any, v: Array, iterations: int) -> tuple[Array, float, Array]:
        return power_method(G, v, iterations)

    def block(
        self, G: Any, start: Start, iterations: int, U: Array, V: Array, width: int
    ) -> tuple[Array, Array]:
        return block_power(G, start(), iterations, U, V)


class LanczosOracle(Oracle):
    """The same products as the power method, and the best vectors in their span."""

    keeps_all_iterates = True

    def _top_pair(self, G: Any, v: Array, iterations: int) -> tuple[Array, float, Array]:
        return lanczos(G, v, iterations)

    def block(
        self, G: Any, start: Start, iterations: int, U: Array, V: Array, width: int
    ) -> tuple[Array, Array]:
        _, values, vectors = block_lanczos(G, start(), iterations, U, V)
        return values[:width], vectors[:, :width]


class ExactOracle(Oracle):
    """Decomposes ``G.whole()`` on the driver."""

    is_iterative = False
    needs_whole_gradient = True

    def atom(self, G: Any, start: Start, iterations: int, domain: Domain) -> Atom:
        matrix = G.whole()
        if domain is Domain.GENERAL:
            return Atom(*top_pair(matrix))
        return Atom(*best_atom(np.eye(len(matrix)), matrix, domain is Domain.PSD))

    def block(
        self, G: Any, start: Start, iterations: int, U: Array, V: Array, width: int
    ) -> tuple[Array, Array]:
        whole = G.whole()
        U, V = U.astype(whole.dtype, copy=False), V.astype(whole.dtype, copy=False)
        outside = whole - product(product(whole, V), V.T)
        outside -= product(U, product(U.T, outside))
        return leading(outside, width)

    def symmetric_block(
        self, G: Any, start: Start, iterations: int, V: Array, width: int, is_psd: bool
    ) -> tuple[Array, Array]:
        complement = np.linalg.qr(V, mode="complete")[0][:, V.shape[1] :]
        strengths, _, mix = strongest(complement.T @ G.times(complement), is_psd)
        return strengths[:width], complement @ mix[:, :width]


class AveragingOracle(Oracle):
    """Averages the chunks' own singular vectors, which ``G.sum_locally`` computes in one round."""

    is_iterative = False

    def atom(self, G: Any, start: Start, iterations: int, domain: Domain) -> Atom:
        return averaged_atom(G, domain)
