"""Step sizes along a Frank-Wolfe segment."""

from __future__ import annotations

from collections.abc import Callable

_MAX_NEWTON_STEPS = 60


def line_search(derivatives: Callable[[float], tuple[float, float]], is_quadratic: bool) -> float:
    """Minimise a convex function on [0, 1], given its first two derivatives.

    One Newton step is exact for a quadratic. Otherwise Newton's method runs inside a bracket of
    the minimiser, and bisects when its step leaves the bracket or stops shrinking.
    """
    slope, curvature = derivatives(0.0)
    if slope >= 0:  # an inexact oracle can point uphill
        return 0.0
    step = -slope / curvature if curvature > -slope else 1.0
    if is_quadratic:
        return step
    initial, low, high, moved = -slope, 0.0, None, 1.0
    for _ in range(_MAX_NEWTON_STEPS):
        slope, curvature = derivatives(step)
        if slope == 0 or (step == 1 and slope < 0):
            return step
        low, high = (step, high) if slope < 0 else (low, step)
        end = 1.0 if high is None else high
        newton = step - slope / curvature if curvature > abs(slope) else -1.0
        inside = low <= newton <= end
        if abs(slope) <= 1e-6 * initial and inside:
            return newton  # convergence is quadratic, so this one is exact to about 1e-12
        if end - low <= 1e-12 * end:
            break
        if not inside or (high is not None and abs(newton - step) > moved / 2):
            newton = end if high is None else (low + end) / 2
        moved, step = abs(newton - step), newton
    return low
