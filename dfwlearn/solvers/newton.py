"""Newton's method for a root in one dimension, kept safe by a bracket."""

from __future__ import annotations

import math
from collections.abc import Callable

_MAX_STEPS = 200  # enough to halve any bracket of doubles down to its last digits


def _halfway(low: float, high: float) -> float:
    return (low + high) / 2


def geometric_mean(low: float, high: float) -> float:
    """Return the middle of a positive bracket that spans many orders of magnitude."""
    return math.sqrt(low) * math.sqrt(high)


def bracketed_newton(
    function: Callable[[float], tuple[float, float]],
    x: float,
    bracket: tuple[float, float],
    is_close: Callable[[float, float], bool],
    *,
    resolution: float = 1e-15,
    middle: Callable[[float, float], float] = _halfway,
    has_root: bool = True,
) -> float:
    """Return where an increasing `function`, which gives its value and slope, crosses zero.

    It takes Newton's step from `x` while that stays in the bracket and at least halves, and else
    goes to the `middle`. It ends with the step for which ``is_close(value, step)``, or when the
    bracket's relative width is down to `resolution`. Unless the bracket surely `has_root`, its
    upper end is tried before any bisection, and returned if the function is negative there.
    """
    low, high = bracket
    last_step = math.inf
    for _ in range(_MAX_STEPS):
        value, slope = function(x)
        if value == 0 or (x == high and value < 0):
            return x
        if value < 0:
            low = x
        else:
            high, has_root = x, True
        is_inside = slope * (high - low) >= abs(value)
        step = -value / slope if is_inside else math.inf
        if is_inside and is_close(value, step):
            return x + step
        if high - low <= resolution * max(abs(low), abs(high)):
            break
        if is_inside and not (has_root and abs(step) > last_step / 2):
            following = x + step
        else:
            following = middle(low, high) if has_root else high
        last_step = abs(following - x)
        x = following
    return low
