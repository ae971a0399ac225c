"""An exact block of the preconditioner, for the features on which the Kronecker model fails.

That model gives every output the same curvature over the features. With large, heavy-tailed
columns it is far off: a few rows decide the curvature along them, and each of those rows is
saturated for some outputs and not for others. Only the axes whose curvature exceeds the
multiplier matter, and these are few enough for their Hessian to be inverted whole.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.solvers.corrective.factors import Factors

_MOST_UNKNOWNS = 1600  # a solve then takes a few milliseconds, like a round on small data
_ROUND_FLOPS = 3e7  # what the fixed cost of a round would buy
_RIDGE = 1e-10  # of the diagonal, which covers the rounding in the Hessian
_STIFF = 2  # an axis whose curvature is less than the multiplier's own is well conditioned


class StiffBlock:
    """Solves for Q, b and some `rows` of P together, since those rows can undo a step in Q."""

    def __init__(self, factors: Factors, z: Array, rows: Array, multiplier: float) -> None:
        assert factors.axes is not None
        self.rows, objective = rows, factors.objective
        hessian = objective.factor_hessian(
            factors.point(z), factors.axes[:, rows], factors.linearization.pivot
        )
        self.split = factors.m * (factors.rank + 1)
        intercepts = np.arange(factors.rank, self.split, factors.rank + 1)
        diagonal = np.maximum(np.diag(hessian), 0)
        if not objective.problem.free_intercept:
            hessian[intercepts] = hessian[:, intercepts] = 0
        ridge = np.full(len(diagonal), multiplier)
        ridge[intercepts] = _RIDGE * objective.problem.weight
        np.fill_diagonal(hessian, diagonal * (1 + _RIDGE) + ridge)
        self.factor = cho_factor(hessian.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, gradient: Point) -> Point:
        """Return the steps in these rows of P, in Q and in b."""
        P, Q, b = gradient
        stacked = np.append(np.column_stack([Q, b]), P[self.rows])
        step = cho_solve(self.factor, stacked, check_finite=False)
        outputs = step[: self.split].reshape(len(Q), -1)
        return Point(
            step[self.split :].reshape(len(self.rows), -1), outputs[:, :-1], outputs[:, -1]
        )


def stiff_block(
    factors: Factors, z: Array, curvatures: Array, multiplier: float, evaluations: int
) -> StiffBlock | None:
    """Return the block of the stiffest axes that costs less than this many evaluations, if any."""
    problem, rank = factors.objective.problem, factors.rank
    if factors.axes is None or not rank or not factors.objective.has_factor_hessian:
        return None
    n, (d, m) = problem.n_rows, problem.shape
    budget = evaluations * (_ROUND_FLOPS + n * rank * (4 * d * problem.density + 6 * m))
    unknowns = min(_MOST_UNKNOWNS, math.cbrt(3 * budget))  # for the Cholesky factor
    if problem.loss.is_coupled:  # the coupling of the classes takes a product of this width
        unknowns = min(unknowns, math.sqrt(budget / n))
    affordable: float = min((unknowns - m * (rank + 1)) / rank, math.sqrt(budget / (n * m)) - rank)
    count = min(int(affordable), int(np.count_nonzero(curvatures > _STIFF * multiplier)))
    if count < 1:
        return None
    try:
        return StiffBlock(factors, z, np.argsort(-curvatures)[:count], multiplier)
    except LinAlgError:
        return None
