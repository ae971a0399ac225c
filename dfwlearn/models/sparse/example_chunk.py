"""Examples as atoms: the dual of the L2-loss support vector machine.

Its matrix is ``y_i y_j (k(x_i, x_j) + 1)``, plus ``1 / (C w_i)`` on the diagonal. A block keeps
its own coefficients and margins, and at most one copy of its rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils.extmath import row_norms

from dfwlearn.kernels.losses.base import least_exponent
from dfwlearn.kernels.matrix import Array, Matrix, tile_rows, tiles, to_dense
from dfwlearn.models.sparse.atoms import AtomChunk, Delivery, Offer, Update

_TILE_COLUMNS = 512  # with a few hundred rows, such a tile of the kernel stays in cache
_CENTRE_ROWS = 256  # their mean is near enough to all rows for no digits to cancel
_DIAGONAL_ROWS = 256  # fewer spend their time in scikit-learn's checks
_NARROW = 512  # sparse rows up to this width are faster as dense tiles


@dataclass(frozen=True)
class Kernel:
    """One of scikit-learn's kernels, or a function of two sets of rows."""

    kind: Any
    gamma: float
    degree: int
    coef0: float

    @property
    def is_surely_convex(self) -> bool:
        """Whether it is positive semidefinite on any data, in exact arithmetic."""
        if callable(self.kind) or self.kind in ("sigmoid", "additive_chi2"):
            return False
        return self.coef0 >= 0 or self.kind not in ("poly", "polynomial")

    def magnitudes(self, X: Matrix) -> Array:
        """Return m such that the rounding in ``k(x_i, x_j) + 1`` is about ``eps m_i m_j``."""
        X = X.astype(np.float64, copy=False)
        if self.kind == "rbf":  # the exponent is a difference of squared lengths
            if not sp.issparse(X) or X.shape[1] <= _NARROW:
                X = to_dense(X) - np.asarray(X.mean(axis=0)).ravel()
            return np.sqrt(2 + self.gamma * row_norms(X, squared=True))
        parts = [np.diag(self(X[rows], X[rows])) for rows in tiles(X.shape[0], _DIAGONAL_ROWS)]
        return np.sqrt(1 + np.abs(np.concatenate(parts)))

    def __call__(self, X: Matrix, Z: Matrix) -> Array:
        X, Z = (A.astype(np.float64, copy=False) for A in (X, Z))
        if callable(self.kind):
            K = np.asarray(to_dense(self.kind(X, Z)), np.float64)
            if K.shape != (X.shape[0], Z.shape[0]):
                raise ValueError(f"kernel(X, Z) must have a row for each of X; got {K.shape}.")
            return K
        if X.shape[1] <= _NARROW or "chi2" in self.kind:
            X, Z = np.array(to_dense(X)), np.array(to_dense(Z))
        if self.kind == "rbf" and not (sp.issparse(X) or sp.issparse(Z)):
            X, Z = X - Z[0], Z - Z[0]  # an offset would cancel digits
        if self.kind == "laplacian":  # scikit-learn wants 32-bit indices, which csr_matrix picks
            X, Z = (
                sp.csr_matrix((A.data, A.indices, A.indptr), A.shape) if sp.issparse(A) else A
                for A in (X, Z)
            )
        options = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        return pairwise_kernels(X, Z, self.kind, filter_params=True, **options)

    def times(
        self,
        X: Matrix,
        Z: Matrix,
        weights: Array,
        dtype: DTypeLike = float,
        cache: dict[Any, Any] | None = None,
    ) -> Array:
        """Return ``k(X, Z) @ weights``, a tile at a time; `cache` keeps work on X between calls."""
        result = np.zeros((X.shape[0], *weights.shape[1:]))
        if not len(weights):
            return result
        if sp.issparse(X) and X.shape[1] <= _NARROW:  # made dense a tile at a time
            for rows in tiles(X.shape[0], 4 * tile_rows(X.shape[1])):
                result[rows] = self.times(X[rows].toarray(), Z, weights, dtype)
            return result
        product: Callable[[Matrix, Matrix], Array] = self
        cache = {} if cache is None else cache
        if self.kind == "rbf" and not sp.issparse(X):
            centre = np.asarray(X[:_CENTRE_ROWS].mean(axis=0), np.float64).ravel()
            if dtype not in cache:
                cache.clear()
                cache[dtype] = self._lifted(X, centre, dtype, False)
            X = cache[dtype]
            Z = self._lifted(Z, centre, dtype, True)
            product = _exp_of_products
            weights = weights.astype(dtype)
        width = -(-len(weights) // -(-len(weights) // _TILE_COLUMNS))
        for rows in tiles(X.shape[0], (1 if product is not self else 8) * tile_rows(width)):
            left = X[rows]
            for part in tiles(len(weights), width):
                result[rows] += product(left, Z[part]) @ weights[part]
        return result

    def _lifted(self, A: Matrix, centre: Array, dtype: DTypeLike, second: bool) -> Array:
        """Return rows whose products with the other side's are ``-gamma`` times the distances."""
        lifted = np.ones((A.shape[0], A.shape[1] + 2), dtype)
        rows = np.subtract(to_dense(A), centre, out=lifted[:, :-2], casting="unsafe")
        lifted[:, -1 - second] = -self.gamma * np.einsum("ij,ij->i", rows, rows)
        if second:
            rows *= 2 * self.gamma
        return lifted


def _exp_of_products(X: Matrix, Z: Matrix) -> Array:
    exponents = X @ Z.T
    least = least_exponent(exponents.dtype)
    return np.exp(exponents.clip(least, 0, out=exponents), out=exponents)


class Coefficients(NamedTuple):
    """What to add to the dual coefficients of some examples."""

    numbers: Array
    signed: Array
    """Times their labels."""
    rows: Matrix
    dtype: DTypeLike


class ExampleChunk(AtomChunk):
    """`costs` is C times the weights, and `positives` has the code of each problem's class."""

    def __init__(
        self, start: int, X: Matrix, codes: Array, costs: Array, kernel: Kernel, positives: Array
    ) -> None:
        super().__init__()
        self.start, self.X, self.codes, self.costs = start, X, codes, costs
        self.kernel, self.positives = kernel, positives
        self.cache: dict[Any, Any] = {}
        self.ridge = np.divide(1, costs, out=np.zeros_like(costs), where=costs > 0)

    def _signs(self, problem: int) -> Array:
        return np.where(self.codes == self.positives[problem], 1.0, -1.0)

    def _own(self, numbers: Array) -> Array:
        return (numbers >= self.start) & (numbers < self.start + len(self.codes))

    def updated(self, problem: int, state: Any, update: Update) -> tuple[Array, Array]:
        change = update.change
        signs = self._signs(problem)
        a, margins = np.zeros((2, len(signs))) if state is None else update.keep * np.array(state)
        own = self._own(change.numbers)
        rows = change.numbers[own] - self.start
        a[rows] += change.signed[own] * signs[rows]
        values = self.kernel.times(self.X, change.rows, change.signed, change.dtype, self.cache)
        return a, margins + signs * (values + change.signed.sum())

    def best(self, problem: int, state: Any, count: int, *args: Any) -> Offer:
        """Offer the least gradient entry; or, given a seed, examples drawn by their error."""
        (a, margins), (seed,) = state, args
        slack = np.maximum(1 - margins, 0)
        sums = np.array([a @ margins, self.ridge @ a**2, self.costs @ slack**2])
        if seed is None:
            scores = -(margins + self.ridge * a)
        else:
            stream = np.random.PCG64(seed)
            stream.advance(self.start)
            luck = 1 - np.random.Generator(stream).random(len(a))
            scores = self.costs * (slack - self.ridge * a) ** 2 / luck
        counted = np.flatnonzero(self.costs > 0)
        return Offer.of(count, counted + self.start, scores[counted], sums)

    def deliver(self, problem: int, keys: Array) -> Delivery:
        """The facts are the label, the diagonal term and the margin, which is NaN if lost."""
        numbers = keys[self._own(keys[:, 0]), 0]
        if not numbers.size:
            return Delivery()
        rows = numbers - self.start
        held = self.held.get(problem)
        margins = np.full(len(rows), np.nan) if held is None else held[1][1][rows]
        facts = np.column_stack([self._signs(problem)[rows], self.ridge[rows], margins])
        return Delivery(((numbers[:, None], facts, self.X[rows]),))
