"""The rules for the size of a Frank-Wolfe step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from dfwlearn.solvers.newton import bracketed_newton

Derivatives = Callable[[float], tuple[float, float]]

_SLOPE_LEFT = 1e-6  # of the first slope: Newton's next step is then exact to about its square
_RESOLUTION = 1e-12  # of a step, which each further halving would pay a round for


def line_search(derivatives: Derivatives, is_quadratic: bool) -> float:
    """Minimise a convex function on [0, 1], given its first two derivatives."""
    slope, curvature = derivatives(0.0)
    if slope >= 0:  # an inexact oracle can point uphill
        return 0.0
    step = -slope / curvature if curvature > -slope else 1.0
    if is_quadratic:
        return step
    return bracketed_newton(
        derivatives,
        step,
        (0.0, 1.0),
        lambda left, _: abs(left) <= _SLOPE_LEFT * -slope,
        resolution=_RESOLUTION,
        has_root=False,
    )


class StepRule(Protocol):
    """Says how far to go along a segment."""

    def size(self, t: int, derivatives: Derivatives, is_quadratic: bool) -> float:
        """Return the share of the way for step t, counted from 0."""


class LineSearch:
    """The best step."""

    def size(self, t: int, derivatives: Derivatives, is_quadratic: bool) -> float:
        return line_search(derivatives, is_quadratic)


class DiminishingStep:
    """The classic ``2 / (t + 2)``, which needs no look at the loss."""

    def size(self, t: int, derivatives: Derivatives, is_quadratic: bool) -> float:
        return 2 / (t + 2)


@dataclass(frozen=True)
class ConstantStep:
    """The same share in every epoch."""

    share: float

    def size(self, t: int, derivatives: Derivatives, is_quadratic: bool) -> float:
        return self.share
