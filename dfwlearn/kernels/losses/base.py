"""What a loss answers. A new one is one subclass of `ScoreLoss`; CONTRIBUTING.md shows how."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dfwlearn.kernels.matrix import Array, Centre, row_dots

LEAST_SHARE = 1e-30  # stands for an output without weight, whose best intercept is infinite


def least_exponent(dtype: Any) -> float:
    """Return where to clip an exponent; subnormal numbers slow every later product tenfold."""
    return -40 if dtype == np.float32 else -200


def total(per_row: Array, w: Array | None = None) -> float:
    """Return the weighted sum, in double precision."""
    return float(per_row.sum(dtype=np.float64) if w is None else w @ per_row)


class Room(NamedTuple):
    """How far each output's residuals can be moved, as docs/mathematics.md derives it."""

    size: Array
    """The most by which their sum can change, either way."""
    spread: Array | float
    """Changing it by g changes them by a squared length of at most ``spread g^2 / size``."""


@dataclass(frozen=True)
class NullFit:
    """The best model with W = 0."""

    value: float
    """Its loss, F0."""
    intercept: Array
    weights: Array
    """Of the rows in which each output is observed."""
    centre: Centre
    """What is taken off the targets, and what they are then divided by."""
    room: Room | None = None
    """None unless the best intercept moves with W."""
    totals: Array | None = None
    """The weighted sum of each output's targets, if outputs can be rare."""

    @classmethod
    def at_zero(cls, value: float, weights: Array, offset: Array | float = 0.0) -> NullFit:
        """Return that of a model without an intercept, whose targets have lost an `offset`."""
        zeros = np.zeros(len(weights))
        return cls(value, zeros, weights, Centre(None, zeros + offset))

    @property
    def is_free(self) -> bool:
        """Whether the solver has an intercept to optimise."""
        return self.room is not None


class Loss:
    """What a solver can ask of a convex loss. The defaults suit one that predicts probabilities."""

    floor = 0.0
    """A value that it never goes below."""
    n_flat = 0
    """1 if adding one number to all of a row's scores changes nothing."""

    # The form of the Hessian, from which an objective picks its representation.
    is_quadratic = False
    """The second derivative does not depend on the scores."""
    is_uniform = False
    """It is 1 for every score, so the normal equations hold."""
    is_coupled = False
    """A row's Hessian has entries off its diagonal."""
    is_masked = False
    """Only the observed entries of y count. They come as one column."""

    def unexplained(self, scale: float) -> float:
        """Bound the share of the loss that the dual objective misses at a scaled residual.

        The conjugate of a non-negative loss is at most 0 at 0, and convex on the way there.
        """
        return (1 - scale) ** (2 if self.is_quadratic else 1)

    def visible(self, block: Array, among: Array | slice = np.s_[:]) -> Array:
        """Remove from a block over the outputs what the loss cannot see, judged `among` some."""
        return block - block[among].mean(axis=0) if self.n_flat else block

    def cancelled(self, null: NullFit) -> tuple[float, float]:
        """Return the size of the terms that cancel in a row's loss, and in one residual."""
        return 1.0, 1.0

    def intercept_slack(
        self, room: Room, value: float, b: Array, grad_b: Array
    ) -> tuple[float, float]:
        """Return the length and the cost of a change after which the residuals sum to 0."""
        excess = np.abs(grad_b)
        shares = excess / np.maximum(np.maximum(room.size, excess), np.finfo(float).tiny)
        moved, share = shares * excess, float(shares[room.size > 0].max(initial=0.0))
        cost = share * value + float(moved.sum()) + abs(float(grad_b @ b))
        return math.sqrt((room.spread * moved).sum()), cost


class TargetKind(Enum):
    """The form in which a loss gets the targets of a tile."""

    NUMBERS = auto()
    """An array shaped like the scores."""
    CLASSES = auto()
    """For each row, the number of its class."""
    INDICATORS = auto()
    """The rows and the columns of the labels that apply."""


class Derivatives(NamedTuple):
    """A loss on a tile."""

    value: float
    residual: Array
    """The gradient with respect to the scores."""
    diagonal: Callable[[], Array]
    """Computes the second derivative with respect to each score."""


class ScoreLoss(Loss, ABC):
    """A non-negative loss of a tile of scores, its targets y, and weights w or None for ones."""

    targets: ClassVar[TargetKind] = TargetKind.NUMBERS

    def masked(self) -> Self:
        """Return the same loss of the observed entries alone."""
        masked = copy.copy(self)
        masked.is_masked, masked.is_uniform = True, False
        return masked

    @abstractmethod
    def null_fit(self, summary: Any, fit_intercept: bool, standardize: bool = False) -> NullFit:
        """Return the best model with W = 0, given what `Targets.summarise` has found."""

    @abstractmethod
    def derivatives(self, scores: Array, y: Any, w: Array | None) -> Derivatives:
        """Return the loss and its derivatives. It may overwrite the scores."""

    @abstractmethod
    def intercept_change(self, null: NullFit, grad_b: Array) -> Array:
        """Return a change of b that does not raise the loss."""

    @abstractmethod
    def noise(self, null: NullFit, weight: float, observations: float) -> tuple[float, float]:
        """Return the mean squared residual of the null fit, and the size of a useful score."""

    def coupling(self, residual: Array, y: Any, w: Array | None) -> Array | None:
        """If the loss `is_coupled`, return C: off its diagonal, a row's Hessian is ``-c c^T``."""
        return None

    def along(self, scores: Array, direction: Array, y: Any, w: Array | None) -> Array:
        """Return the loss with its first and second derivatives along `direction`."""
        value, residual, diagonal = self.derivatives(scores, y, w)
        slope, second = (total(row_dots(A, direction)) for A in (residual, diagonal() * direction))
        return np.array([value, slope, second])
