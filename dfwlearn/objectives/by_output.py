"""Each output's own curvature: how much of it to sample, and what the sample's sums mean."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.hessian import FLAT, SATURATED, HessianFactor, eigen
from dfwlearn.objectives.problem import Problem

ROUND_PRODUCTS = 2e7  # the multiplications that take as long as the fixed cost of an evaluation

_ENTRIES_PER_FEATURE, _FEWEST_ENTRIES = 6, 100  # an output's block is then right to a factor of 2
_WHOLE_ENTRIES = 4  # times those for a whole Hessian, whose rows differ far more in leverage
# Of an output's block, which with its ones then fills whole vectors. Along weaker axes the penalty
# outweighs what differs.
_WIDEST = 63
_NEGLIGIBLE = 0.1  # of the multiplier: an axis with less curvature is left to it
_MOST_UNKNOWNS = 4000  # of a whole Hessian, which then takes 128 MB
_MOST_PRODUCTS = 2**22  # of each contrast with itself, which that assembly holds: 32 MB
_ENTRY_PRODUCTS = 200  # what each of its entries costs to assemble, and to read in every step
# For what a sample has missed: the pooled spread's share in a block, and in a whole Hessian.
_POOLED, _POOLED_IN_WHOLE = 0.1, 2e-3
_SPREAD_NOISE = 1e-5  # of a second moment that was summed in single precision


def _entries(features: Any, is_whole: bool) -> Any:
    return (_ENTRIES_PER_FEATURE * features + _FEWEST_ENTRIES) * (_WHOLE_ENTRIES if is_whole else 1)


def _stiff_axes(features: HessianFactor, m: int, rank: int, least: float, budget: float) -> int:
    """Return how many of the stiffest axes a whole Hessian can have for half the budget."""
    if not features.is_whole:
        return 0
    counts = 1.0 + np.arange(np.count_nonzero(features.values > _NEGLIGIBLE * least))
    unknowns, widths = counts * rank + m * (rank + 1), counts + rank + 1
    sampling = m * _entries(widths, True) * (widths**2 + counts * len(features.values) / 2)
    # The factorisation runs on one core and in double precision, at a quarter of a pass's rate.
    costs = sampling + 4 * unknowns**3 / 6 + _ENTRY_PRODUCTS * unknowns**2
    return int(np.count_nonzero((costs <= budget / 2) & (unknowns <= _MOST_UNKNOWNS)))


def affordable_request(
    problem: Problem, features: HessianFactor, at: Point, pivot: Array, least: float, budget: float
) -> Request:
    """Ask for a whole Hessian if `budget` multiplications buy it, and else for blocks of Q.

    `least` is the curvature along an axis of the features that would equal the multiplier.
    """
    m, rank = at.Q.shape
    n_contrasts = m * (m - 1) // 2 if problem.loss.is_coupled else m
    count = _stiff_axes(features, m, rank, least, budget) * (n_contrasts * m**2 <= _MOST_PRODUCTS)
    if count:
        axes, turn = features.basis[:, -count:], np.eye(rank)
    else:
        axes, turn = features.basis[:, :0], eigen(features.gram(at.P))[1][:, -_WIDEST:]
    width, is_paired = count + turn.shape[1] + 1, problem.loss.is_coupled and count > 0
    # A small problem takes every entry, so that a weight is the same as repeated rows.
    is_small = problem.design.n_rows * m ** (1 + is_paired) * width**2 <= ROUND_PRODUCTS
    entries = math.inf if is_small else _entries(width, count > 0) / problem.design.weight
    return Request(axes, turn, pivot, entries, is_paired)


class Curvature(NamedTuple):
    """How the outputs differ in their curvature over the features, and over ``X P``."""

    by_output: Array
    """The total of each."""
    centres: Array
    """The mean of ``X P`` under each, or zeros without a free intercept."""
    spread: Array
    """The covariance about those means, pooled over the outputs."""
    pivots: Array | None = None
    """The mean of X under each, as columns."""
    moments: Array | None = None
    """Those of a request. If it has no axes, they are about the centres and leave out the ones."""

    @classmethod
    def of(
        cls, sums: tuple[Any, ...], request: Request | None, has_intercept: bool
    ) -> Curvature | None:
        """Read the sums of a survey that follow its gradients; return None if all is saturated."""
        first, h, second = sums[0][:, :-1], sums[0][:, -1], sums[1][:-1, :-1]
        if not h.sum() > SATURATED:
            return None
        h = h + FLAT * h.max()
        centres = first / h[:, None] * has_intercept
        # Rounding must not pass for a direction without spread.
        spread = (second - centres.T @ first + _SPREAD_NOISE * np.diag(np.diag(second))) / h.sum()
        if request is None:
            return cls(h, centres, spread)
        pivots, moments = sums[2] / h.astype(sums[2].dtype) if has_intercept else None, sums[3]
        diagonal = np.einsum("kii->ki", moments)
        diagonal *= 1 + 10 * np.finfo(moments.dtype).eps
        if count := request.axes.shape[1]:
            moments = moments.astype(np.float64)
            diagonal = np.einsum("kii->ki", moments)[:, :count]
            diagonal += _POOLED_IN_WHOLE * diagonal.mean(axis=0)
            return cls(h, centres, spread, pivots, moments)
        # Each block is taken about its sample's own mean, which keeps it semidefinite.
        first, weights = moments[:, -1, :-1], moments[:, -1, -1:]
        means = has_intercept * first / np.where(weights > 0, weights, 1)
        own = moments[:, :-1, :-1] - means[:, :, None] * first[:, None]
        own *= 1 - _POOLED
        pooled = (request.turn.T @ spread @ request.turn).astype(own.dtype)
        own += (_POOLED * h).astype(own.dtype)[:, None, None] * pooled
        return cls(h, centres, spread, pivots, own)


Survey: TypeAlias = tuple[Any, Curvature | None]
