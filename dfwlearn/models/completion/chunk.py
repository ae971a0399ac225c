"""Matrix completion as a linear model with missing targets, whose X is the identity."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from dfwlearn.kernels import compiled
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import Array, Centre, Matrix, tiles
from dfwlearn.kernels.observed import ObservedChunk
from dfwlearn.models.completion.offsets import Offsets
from dfwlearn.models.completion.units import Units, in_units

# The items of a kernel's result that have a row for each row of P.
_BY_ROW: dict[Callable[..., Any], tuple[int, ...]] = {
    compiled.evaluate: (1,),
    compiled.survey: (1,),
    compiled.linearize: (1, 4),
}


@dataclass(frozen=True)
class Slabs:
    """An array of `height` rows that is zero but for some runs of them; ``+`` collects runs."""

    collected: ClassVar[bool] = True
    height: int
    parts: tuple[tuple[int, Array], ...]

    def __add__(self, other: Slabs) -> Slabs:
        return Slabs(self.height, self.parts + other.parts)

    def __getitem__(self, columns: Any) -> Slabs:
        return Slabs(self.height, tuple((start, part[columns]) for start, part in self.parts))

    def whole(self) -> Array:
        """Return the array."""
        whole = np.zeros((self.height, *self.parts[0][1].shape[1:]))
        for start, part in self.parts:
            whole[start : start + len(part)] = part
        return whole


class EntriesChunk(ObservedChunk):
    """Some rows of the matrix. A product with X picks them out, and one with X^T is `Slabs`."""

    @classmethod
    def of(
        cls, start: int, A: Matrix, height: int, offsets: Offsets, units: Units | None
    ) -> EntriesChunk:
        """Make the chunk of what the offsets leave of a block's entries."""
        return cls.of_rest(start, offsets.take_off(in_units(A, units))[0], height)

    @classmethod
    def of_rest(cls, start: int, rest: Matrix, height: int) -> EntriesChunk:
        """Make the chunk of entries that are fitted as they are."""
        X = sp.eye(rest.shape[0], height, start, format="csr")
        centre = Centre(None, np.zeros(1))
        return cls(X, rest, None, Squared().masked(), rest.shape[1], centre, None, start)

    def sweep(
        self,
        P: Array,
        visit: Callable[[Array, slice], Array | None],
        dtype: DTypeLike = float,
        width: int = 1,
    ) -> Any:
        n, height = self.X.shape
        Z = np.ascontiguousarray(P[self.start : self.start + n], dtype)
        parts = [visit(Z[rows], rows) for rows in tiles(n, self.tile_height)]
        returned = [part for part in parts if part is not None] or [np.zeros((n, 0))]
        return Slabs(height, ((self.start, np.concatenate(returned)),))

    def run_compiled(self, kernel: Callable[..., Any], at: Point, *args: Any) -> Any:
        """Run the kernel on these rows of P alone, and put its rows of a result in their place."""
        n, height = self.X.shape
        own = slice(self.start, self.start + n)
        if "square" not in self.cache:
            X, centre = sp.eye(n, format="csr"), Centre(None, np.zeros(n))
            self.cache["square"] = dataclasses.replace(self, X=X, x_centre=centre, cache={})
        if kernel is compiled.gradient_transpose_times:
            args = (args[0][own], *args[1:])
        result = kernel(self.cache["square"], at._replace(P=at.P[own]), *args)

        def placed(rows: Array) -> Slabs:
            return Slabs(height, ((self.start, rows),))

        if kernel is compiled.gradient_times:
            return placed(result)
        if places := _BY_ROW.get(kernel):
            return tuple(placed(part) if i in places else part for i, part in enumerate(result))
        return result

    def transpose_times(self, S: Array) -> Array:
        return self.X.T @ S
