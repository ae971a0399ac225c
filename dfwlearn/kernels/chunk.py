"""One chunk of training rows, and the tiled pass over it that every kernel uses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from dfwlearn.kernels.losses.base import ScoreLoss, TargetKind, total
from dfwlearn.kernels.matrix import Array, Centre, Matrix, entries, tile_rows, tiles, to_dense

_PANEL_ROWS = 1024  # with fewer, threads spend their time waiting for the GIL
_SPARSE_PANEL_ROWS = 8192  # slicing a sparse matrix has a fixed cost that this many rows hide
_FEWEST_PANEL_ROWS = 256  # below it, the product with X^T is limited by its result


class Point(NamedTuple):
    """A model in factored form."""

    P: Array
    Q: Array
    b: Array


@dataclass
class Chunk:
    """Rows of X with their targets and weights, seen as centred and scaled.

    `y` holds what the loss declares: class codes, a CSR matrix of the labels that apply, or
    numbers. Whatever a kernel keeps in `cache` can vanish between two rounds.
    """

    X: Matrix
    y: Matrix
    w: Array | None
    loss: ScoreLoss
    n_outputs: int
    x_centre: Centre
    y_centre: Centre | None = None
    start: int = 0
    """The number of the first row in the whole data."""
    cache: dict[str, Any] = field(default_factory=dict)
    instructions: str | None = None
    """The instruction set of the compiled kernels; None stands for the NumPy ones."""

    def run_compiled(self, kernel: Callable[..., Any], at: Point, *args: Any) -> Any:
        """Return what a kernel of `compiled` makes of these rows."""
        return kernel(self, at, *args)

    @property
    def tile_height(self) -> int:
        """How many rows of scores stay in cache together."""
        return tile_rows(self.n_outputs)

    @property
    def weight(self) -> float:
        """The weight of all the rows."""
        return float(self.X.shape[0] if self.w is None else self.w.sum())

    @property
    def constant(self) -> float:
        """The part of these rows' loss that no score changes."""
        if "constants" not in self.cache:
            scale = None if self.y_centre is None else self.y_centre.scale
            self.cache["constants"] = self.loss.constants(self.y, scale)
        return 0.0 if (each := self.cache["constants"]) is None else total(each, self.w)

    def take(self, rows: slice | Array) -> Chunk:
        """Return a chunk of some rows; only a slice keeps their numbers in the whole data."""
        if isinstance(rows, slice) and rows == slice(0, self.X.shape[0]):
            return self
        start = self.start + (rows.start if isinstance(rows, slice) else 0)
        w = None if self.w is None else self.w[rows]
        known = self.cache.get("constants")
        cache = {} if known is None else {"constants": known[rows]}
        return replace(self, X=self.X[rows], y=self.y[rows], w=w, start=start, cache=cache)

    def weights(self, rows: Any) -> Array | None:
        """Return the weights of these rows; None stands for ones."""
        return None if self.w is None else self.w[rows]

    def targets(self, rows: slice) -> Any:
        """Return the targets of these rows as the loss takes them."""
        if self.loss.targets is TargetKind.CLASSES:
            return self.y[rows]
        if self.loss.targets is TargetKind.INDICATORS:
            return entries(self.y, rows)[:2]
        numbers = to_dense(self.y[rows])
        if self.y_centre is None:
            return numbers
        return self.y_centre.scaled((numbers - self.y_centre.mean).T).T

    def scores(self, Z: Array, Q: Array, rows: slice) -> Array:
        """Return ``Z @ Q.T`` as the loss takes it."""
        # A coupled loss reduces over each row, which NumPy does fastest along the long side.
        by_column = self.loss.is_coupled and len(Z) > len(Q)
        if Z.shape[1] == 1:  # BLAS is slow at an outer product
            return (Q * Z.T).T if by_column else Z * Q.T
        return (Q @ Z.T).T if by_column else Z @ Q.T

    def offsets(self, b: Array, rows: slice) -> Array:
        """Return the intercept in a form that can be added to `scores`."""
        return b

    def spread(self, values: Array, rows: slice) -> Matrix:
        """Return what the loss says of each score as a matrix of rows by outputs."""
        return values

    def sweep(
        self,
        P: Array,
        visit: Callable[[Array, slice], Array | None],
        dtype: DTypeLike = float,
        width: int = 1,
    ) -> Array:
        """Call ``visit(X[rows] @ P, rows)`` on each tile, and return ``X.T @ S``.

        S stacks what the visits return; the result has no columns if they return None. A dense
        panel of X is used for both products while it is in cache. A sparse panel is at least as
        tall as X is wide, because each one costs a dense result with a row per feature. A
        large `width` of S shortens the panels.
        """
        n, d = self.X.shape
        if sp.issparse(self.X):
            least = max(d, _FEWEST_PANEL_ROWS)
            usual = _SPARSE_PANEL_ROWS
        else:
            least = _FEWEST_PANEL_ROWS
            usual = max(_PANEL_ROWS, tile_rows(d))
        panel_rows = max(least, min(usual, 2 * tile_rows(width)))
        centre = self.x_centre.after
        P = self.x_centre.scaled(P)
        offset = (centre @ P).astype(dtype)
        P = np.ascontiguousarray(P, dtype=dtype)
        back = None
        sums = np.zeros(1)
        for panel in tiles(n, panel_rows):
            X = self.x_centre.panel(self.X, panel, dtype)
            Z = X @ P
            Z -= offset
            parts = [
                visit(Z[rows], slice(panel.start + rows.start, panel.start + rows.stop))
                for rows in tiles(len(Z), self.tile_height)
            ]
            returned = [part for part in parts if part is not None]
            if returned:
                S = returned[0] if len(returned) == 1 else np.concatenate(returned)
                sums = sums + (np.ones(len(S), S.dtype) @ S).astype(np.float64)
                if back is None:
                    back = (X.T @ S).astype(np.float64, copy=False)
                else:
                    back += X.T @ S
        if back is None:
            return np.zeros((d, 0))
        if centre.any():
            back -= np.outer(centre, sums)
        return self.x_centre.scaled(back)

    def times(self, P: Array) -> Array:
        """Return ``X @ P``."""
        Z = np.empty((self.X.shape[0], P.shape[1]))

        def store(tile: Array, rows: slice) -> None:
            Z[rows] = tile

        self.sweep(P, store)
        return Z

    def transpose_times(self, S: Array) -> Array:
        """Return ``X.T @ S``."""
        return self.sweep(np.zeros((self.X.shape[1], 0)), lambda _, rows: S[rows])


class ListedChunk(Chunk):
    """A chunk whose `y` is a CSR matrix of each row's shortlist, as `shortlist` draws it."""
