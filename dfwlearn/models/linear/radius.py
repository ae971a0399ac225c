"""The rules behind ``mu="auto"`` for linear models; docs/choosing-mu.md gives their reasons."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.base.trace_norm import TraceNormSolver
from dfwlearn.kernels.losses import is_infinite
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.regularization import Regularization

_LOGITS = 4.0  # by which one direction may move the scores: from even odds to 98%
_PILOTS = 6  # fits, after which the estimate of the noise has settled
_SETTLED = 0.7  # a penalty that would fall by less is final
_SHARES = 0.2, 0.8  # of the noise's spectral norm, with plenty of rows and with few
_WHILE_EMPTY = 4  # divides a penalty that lets nothing in


def for_logits(solver: TraceNormSolver) -> tuple[float, None]:
    """Return a radius that lets each direction move the scores by a few units."""
    problem = solver.problem
    m = int(np.count_nonzero(~is_infinite(problem.intercept))) - problem.loss.is_shift_invariant
    return _LOGITS * math.sqrt(max(1, min(problem.n_varying, m))) / problem.typical_spread, None


def for_least_squares(solver: TraceNormSolver) -> tuple[float, Iterate]:
    """Return the trace norm of a fit penalised at the level of its own noise, and that fit."""
    problem = solver.problem
    pilot = solver.as_pilot()
    d = problem.n_varying
    m = problem.shape[1]
    rows = problem.observations
    # The spectral norm of X^T E for noise E of unit variance and uncorrelated, typical columns.
    unit = problem.typical_spread * (math.sqrt(d) + math.sqrt(m)) * problem.weight / math.sqrt(rows)
    # The more parameters a row has to pay for, the more the residuals understate the noise.
    share = float(np.interp((d + m) / (rows * problem.observed), (0, 1), _SHARES))
    fit = problem.zero
    loss = problem.loss_at_zero
    alpha = math.inf
    for _ in range(_PILOTS):
        wanted = share * unit * math.sqrt(2 * loss / (problem.weight * m))
        wanted = wanted if fit.rank else min(wanted, alpha / _WHILE_EMPTY)
        if not 0 < wanted < _SETTLED * alpha:
            break
        alpha = wanted
        fit, loss = pilot.trial(Regularization(alpha=alpha), fit)
    return fit.norm or 1.0, fit
