"""Walks along radii to the one at which an estimate of the error on new rows is least."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

_FACTOR = 1.7  # between radii: a warm start is still close, and the error changes visibly
_FLAT = 3e-3  # a relative change of the error that rough fits cannot resolve
_LONGEST_STRIDE = 3  # steps at once, across a stretch where the error is flat
_MOST_STOPS = 30  # in one direction, which spans more than 15 orders of magnitude if flat
_SUBSTEPS = 4  # the answer is one of so many radii a step, so rounding in the errors cannot move it


class Stop(NamedTuple, Generic[T]):
    """A rough fit at one radius."""

    error: float
    is_inactive: bool
    """Whether a larger radius could change next to nothing."""
    solution: T
    is_last: bool = False
    """Whether the user has asked to stop here."""


def _between_steps(errors: dict[int, float], best: int) -> float:
    """Return the minimum of the parabola through the best step and its neighbours."""
    below = max((step for step in errors if step < best), default=None)
    above = min((step for step in errors if step > best), default=None)
    if below is None or above is None:
        return best
    values = [errors[step] for step in (below, best, above)]
    if not np.isfinite(values).all() or min(values) <= 0:
        return best
    bend, slope, _ = np.polyfit([below - best, 0, above - best], np.log(values), 2)
    return best + round(-_SUBSTEPS * slope / (2 * bend)) / _SUBSTEPS if bend > 0 else best


def walk_to_best_radius(
    visit: Callable[[float, T | None], Stop[T]],
    first: float,
    hump: float = 0.0,
    at_stake: float = 1.0,
) -> tuple[float, T]:
    """Return the best radius, and the solution at the best stop.

    ``visit(radius, start)`` fits from a neighbour's solution. The walk goes up from `first` until
    the error has risen, and down as well if `first` was the best. With correlated columns the
    error can stay flat for decades before it falls again, so flatness alone does not end it.
    Nor does a rise by a share of up to `hump`. `at_stake` is the share of the error that a model
    can be expected to remove, beside which a change is flat or not.
    """
    start = best = visit(first, None)
    if start.is_last:
        return first, start.solution
    errors, best_step, flat = {0: start.error}, 0, _FLAT * at_stake
    for direction in (1, -1):
        stop, step, stride = start, 0, 1
        for _ in range(_MOST_STOPS):
            if direction > 0 and (stop.is_inactive or stop.error == math.inf):
                break
            last = stop
            step += direction * stride
            stop = visit(first * _FACTOR**step, last.solution)
            if stop.is_last:
                return first * _FACTOR**step, stop.solution
            errors[step] = stop.error
            if stop.error < best.error or (direction < 0 and stop.is_inactive):
                best, best_step = stop, step
            is_flat = stop.error == last.error or abs(stop.error - last.error) < flat * last.error
            if stop.error > (1 + flat + hump * (direction > 0)) * best.error:
                break
            if direction < 0 and is_flat and not stop.is_inactive and stop.error < math.inf:
                break  # the model is at its best, or as good as empty
            stride = min(stride + 1, _LONGEST_STRIDE) if is_flat else 1
        if best_step > 0:
            break
    return first * _FACTOR ** _between_steps(errors, best_step), best.solution
