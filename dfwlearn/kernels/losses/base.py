"""What a loss answers. A new one is one subclass of `ScoreLoss`; CONTRIBUTING.md shows how."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dfwlearn.kernels.losses.links import IDENTITY, LOG, Link
from dfwlearn.kernels.matrix import Array, Centre, Matrix, row_dots
from dfwlearn.kernels.moments import Moments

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
    toll: Array | float = 0.0
    """And it lowers the dual objective by at most ``toll |g|`` more."""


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
    typical: float = math.inf
    """What the loss would be without gross outliers, if those can make up most of it."""

    @classmethod
    def at_zero(cls, value: float, weights: Array, offset: Array | float = 0.0) -> NullFit:
        """Return that of a model without an intercept, whose targets have lost an `offset`."""
        zeros = np.zeros(len(weights))
        return cls(value, zeros, weights, Centre(None, zeros + offset))

    @property
    def scale(self) -> float:
        """The loss of which a tolerance is a share."""
        return min(self.value, self.typical)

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

    def balanced(self, grad_b: Array, curvatures: Array) -> Array:
        """Remove the rounding by which a gradient of the intercept is not `visible`.

        It is taken from the outputs by their curvature. An equal share would look like a steep
        slope to a class that has next to no curvature, such as one that a fold lacks.
        """
        return grad_b - curvatures * (grad_b.sum() / curvatures.sum()) if self.n_flat else grad_b

    def score_centre(self, of_targets: Centre) -> Centre:
        """Return what centring and scaling the targets like this does to the scores."""
        return of_targets

    def cancelled(self, null: NullFit) -> tuple[float, float]:
        """Return the size of the terms that cancel in a row's loss, and in one residual."""
        return 1.0, 1.0

    def curvature_bound(self, null: NullFit) -> float:
        """Bound the mean second derivative of any output, near a model that fits."""
        return 1.0

    def intercept_slack(
        self, room: Room, value: float, b: Array, grad_b: Array
    ) -> tuple[float, float]:
        """Return the length and the cost of a change after which the residuals sum to 0."""
        excess = np.abs(grad_b)
        shares = excess / np.maximum(np.maximum(room.size, excess), np.finfo(float).tiny)
        moved, share = shares * excess, float(shares[room.size > 0].max(initial=0.0))
        cost = share * value + float((moved + room.toll * excess).sum()) + abs(float(grad_b @ b))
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
    parameter = 0.0
    """What its compiled kernel is told of it."""

    def masked(self, is_masked: bool = True) -> Self:
        """Return the same loss of the observed entries alone, or else of a whole table."""
        other = copy.copy(self)
        other.is_masked = is_masked
        other.is_uniform = type(self).is_uniform and not is_masked
        return other

    @abstractmethod
    def null_fit(self, summary: Any, fit_intercept: bool, standardize: bool = False) -> NullFit:
        """Return the best model with W = 0, given what `Targets.summarise` has found."""

    @abstractmethod
    def derivatives(self, scores: Array, y: Any, w: Array | None) -> Derivatives:
        """Return the loss less its `constants`, and derivatives. It may overwrite the scores."""

    @abstractmethod
    def intercept_change(self, null: NullFit, grad_b: Array) -> Array:
        """Return a change of b that does not raise the loss."""

    @abstractmethod
    def noise(self, null: NullFit, weight: float, observations: float) -> tuple[float, float]:
        """Return the mean squared residual of the null fit, and the size of a useful score."""

    def row_curvature(self, null: NullFit, by_output: Array) -> float:
        """Return the second derivative of a score that has a typical share of all the curvature."""
        return 1.0

    def dispersion(self, null: NullFit, value: float, by_output: Array) -> float:
        """Return the residuals' variance over their curvature, given a model's loss and that."""
        return 1.0

    def constants(self, y: Matrix, scale: Array | None = None) -> Array | None:
        """Return the part of each row's loss that no score changes, for targets ``y / scale``."""
        return None

    def coupling(self, residual: Array, y: Any, w: Array | None) -> Array | None:
        """If the loss `is_coupled`, return C: off its diagonal, a row's Hessian is ``-c c^T``."""
        return None

    def along(self, scores: Array, direction: Array, y: Any, w: Array | None) -> Array:
        """Return the loss with its first and second derivatives along `direction`."""
        value, residual, diagonal = self.derivatives(scores, y, w)
        slope, second = (total(row_dots(A, direction)) for A in (residual, diagonal() * direction))
        return np.array([value, slope, second])


Visit = Callable[[Callable[..., Any], NullFit], Any]
"""Sums a function over the chunks of y, which are centred as a null fit says."""


class NumberLoss(ScoreLoss):
    """A loss of each score and its own number."""

    name = ""
    """The value of the parameter `loss` that selects it, if one does."""
    allowed = "any numbers"
    """How an error describes the targets that it takes."""
    variance_power = 1.0
    """Under a log link, the `power` of the scikit-learn model that it is exported as."""

    def __init_subclass__(cls) -> None:
        pair = "errors", "errors_of_mean"
        if len({getattr(cls, name) is getattr(NumberLoss, name) for name in pair}) > 1:
            raise TypeError(f"{cls.__name__} must define errors and errors_of_mean, or neither.")

    @property
    @abstractmethod
    def link(self) -> Link:
        """What turns scores into means: in predictions, in `score` and in an export alike."""

    @property
    def has_log_link(self) -> bool:
        """Whether a score is the logarithm of a mean."""
        return self.link == LOG

    def __str__(self) -> str:
        return type(self).__name__

    def score_centre(self, of_targets: Centre) -> Centre:
        if self.has_log_link and of_targets.scale is not None:
            return Centre(None, np.log(of_targets.scale))
        return of_targets

    def rescaled(self, summary: Moments, scale: Array) -> Moments:
        """Return the summary of the targets once they are divided by `scale`."""
        return replace(summary, mean=summary.mean / scale, squares=summary.squares / scale**2)

    def best_scores(self, means: Array) -> Array:
        """Return the best constant scores for targets with these means."""
        return self.link.link(means)

    def errors(self, scores: Array, y: Array) -> Array:
        """Return the errors of which `score` gives the explained share."""
        return (self.link.inverse(scores) - y) ** 2

    def errors_of_mean(self, summary: Moments) -> Array:
        """Return each target's sum of those errors if its mean is predicted."""
        return summary.squares

    def refuses(self, y: Array) -> Array | bool:
        """Return which of these targets are out of its range."""
        return False

    def sums(self, y: Matrix, w: Array | None) -> Array | float:
        """Return what the null fit needs of some rows besides their moments."""
        return 0.0

    def settled(self, null: NullFit, summary: Moments, visit: Visit) -> NullFit:
        """Return the exact null fit, if `null_fit` could only guess it."""
        return null

    def stored(self, y: Matrix) -> Matrix:
        """Return the targets in the form that passes read fastest."""
        return y

    def with_offsets(self, offsets: Array, y: Array, w: Any) -> tuple[Array, Array | None]:
        """Return the targets and weights under which scores count as if `offsets` were added."""
        raise self._not_for_groups("with_offsets")

    def working_weights(self, scores: Array, y: Array) -> Array:
        """Return the weights of a least-squares problem that can stand in near these scores."""
        raise self._not_for_groups("working_weights")

    def _not_for_groups(self, method: str) -> NotImplementedError:
        return NotImplementedError(f"A grouped model needs {type(self).__name__}.{method}.")


class ErrorLoss(NumberLoss):
    """A loss of the difference of a score and its target, with a curvature of at most 1."""

    link = IDENTITY

    def with_offsets(self, offsets: Array, y: Array, w: Any) -> tuple[Array, Array | None]:
        return y - offsets, w

    def working_weights(self, scores: Array, y: Array) -> Array:
        return np.ones_like(scores)

    def intercept_change(self, null: NullFit, grad_b: Array) -> Array:
        return -np.divide(grad_b, null.weights, out=np.zeros_like(grad_b), where=null.weights > 0)
