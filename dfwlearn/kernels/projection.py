"""The projection onto a weighted l1 ball, to which every bound in this package comes down."""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels.matrix import Array


def shrink_to_ball(
    sizes: Array,
    radius: float,
    costs: Array | float = 1.0,
    rates: Array | float = 1.0,
    least: float = 0.0,
) -> tuple[Array, Array]:
    """Return ``x = max(sizes - level * rates, 0)`` and the level, along the last axis.

    The level is the smallest from `least` on for which ``costs @ x <= radius``. With `rates`
    equal to `costs`, x is the Euclidean projection. If the first k entries by ``sizes / rates``
    stay positive, the constraint is linear in the level, and the true level is the largest of
    those solutions over k (Duchi, Shalev-Shwartz, Singer and Chandra, 2008).
    """
    vanishes_at = sizes / rates
    order = np.argsort(-vanishes_at, axis=-1)
    ordered = np.take_along_axis(vanishes_at, order, axis=-1)
    weights = np.take_along_axis(np.broadcast_to(costs * rates, sizes.shape), order, axis=-1)
    totals = np.cumsum(weights, axis=-1)
    levels = (np.cumsum(weights * ordered, axis=-1) - radius) / totals
    level = np.maximum(levels.max(axis=-1, keepdims=True), least)
    shrunk = np.maximum(sizes - level * rates, 0)

    # A tiny radius is lost in that difference, but not if the level is measured from the top.
    top = ordered[..., :1]
    depths = (np.cumsum(weights * (top - ordered), axis=-1) + radius) / totals
    depth = depths.min(axis=-1, keepdims=True)
    is_near_top = (depth < top / 2) & (depth < top - least)
    from_top = rates * np.maximum(depth - (top - vanishes_at), 0)
    return np.where(is_near_top, from_top, shrunk), level[..., 0]
