"""The statistical problem: the rows of X, a loss, and that loss's null fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.losses.base import Loss, NullFit, ScoreLoss
from dfwlearn.kernels.matrix import Array, Centre
from dfwlearn.kernels.sample_size import SampleSize
from dfwlearn.objectives.columns import ALL_COLUMNS, Columns
from dfwlearn.objectives.iterate import Iterate

_FAINT = 0.03  # of a useful score: such a model gains next to nothing, but its gain can be seen


@dataclass(frozen=True)
class Design:
    """X as a solver sees it: centred, scaled and weighted."""

    size: SampleSize
    mean_squares: Array
    """Of each feature, once it is centred and scaled."""
    centre: Centre
    density: float = 1.0
    """The share of the entries that are stored."""
    has_intercept: bool = False
    """Whether there is one, be it free or settled by centring."""
    names: Sequence[Any] | None = None
    dtype: type[np.floating[Any]] = np.float64
    """The precision of the fitted attributes."""
    columns: Columns = ALL_COLUMNS
    """Which columns of the user's X are the features. All else here is about those alone."""

    @classmethod
    def plain(cls, n_rows: int, mean_squares: Array, **others: Any) -> Design:
        """Return the design of unweighted rows that are neither centred nor scaled."""
        origin = Centre(None, np.zeros(len(mean_squares)))
        return cls(SampleSize.of(None, n_rows), mean_squares, origin, **others)

    @property
    def n_rows(self) -> int:
        """The rows that have any weight."""
        return self.size.n_rows

    @property
    def weight(self) -> float:
        """The weight of all the rows."""
        return self.size.weight

    @property
    def typical_spread(self) -> float:
        """The median standard deviation of the features that are not constant."""
        squares = self.mean_squares[self.mean_squares > 0]
        return math.sqrt(np.median(squares)) if squares.size else 1.0

    @property
    def frobenius(self) -> float:
        """The Frobenius norm, with each row times the root of its weight."""
        return math.sqrt(self.weight * float(self.mean_squares.sum()))


@dataclass(frozen=True)
class Problem:
    """All that is known before a `Penalty` is chosen."""

    design: Design
    loss: Loss
    null: NullFit

    @property
    def shape(self) -> tuple[int, int]:
        """(d, m)."""
        return len(self.design.mean_squares), len(self.null.intercept)

    @property
    def zero(self) -> Iterate:
        """W = 0 with its best intercept."""
        return Iterate.zero(self.shape[0], self.null.intercept)

    @property
    def observed(self) -> float:
        """The share of the targets that are known."""
        return float(self.null.weights.mean()) / self.design.weight if self.loss.is_masked else 1.0

    @property
    def is_trivial(self) -> bool:
        """Whether there is nothing to explain, or nothing to explain it with."""
        return not (self.null.value > 0 and self.design.mean_squares.any())

    @property
    def faint_radius(self) -> float:
        """A bound under which every model is as good as empty."""
        assert isinstance(self.loss, ScoreLoss)
        design = self.design
        useful = self.loss.noise(self.null, design.weight, design.size.observations)[1]
        return _FAINT * useful / math.sqrt(design.mean_squares.sum())

    def iterate_of(self, P: Array, V: Array, b: Array) -> Iterate:
        """Return the iterate whose scores are those of ``X @ P @ V.T + b`` on the raw features."""
        x_centre, y_centre = self.design.centre, self.loss.score_centre(self.null.centre)
        b = y_centre.scaled(b + V @ (x_centre.mean @ P) - y_centre.mean)
        P, V = x_centre.unscaled(P), self.loss.visible(y_centre.scaled(V))
        return Iterate.from_factors(P, V, b if self.null.is_free else self.null.intercept)

    def raw_model(self, at: Iterate, dtype: DTypeLike = np.float64) -> tuple[Array, ...]:
        """Return U, s, V and b for raw features, whose scores are ``X @ U.T * s @ V.T + b``."""
        x_centre, y_centre = self.design.centre, self.loss.score_centre(self.null.centre)
        parts = x_centre.scaled(at.U).T, at.s, y_centre.unscaled(at.V)
        U, s, V = (np.array(part, dtype, order="C") for part in parts)
        # From the rounded factors, or a large column mean would magnify their rounding.
        return U, s, V, y_centre.unscaled(at.b) + y_centre.mean - V @ (U @ x_centre.mean * s)
