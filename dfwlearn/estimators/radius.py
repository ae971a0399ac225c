"""The rules behind ``mu="auto"``; docs/choosing-mu.md gives their reasons."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.estimators.trainer import Trainer
from dfwlearn.solvers.form import Form
from dfwlearn.solvers.history import History
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.solvers.objective import Problem

_LOGITS = 4.0
_PILOTS = 6


def typical_spread(problem: Problem) -> float:
    """Return the median standard deviation of the columns that vary."""
    squares = problem.mean_squares[problem.mean_squares > 0]
    return math.sqrt(np.median(squares)) if squares.size else 1.0


def for_logits(problem: Problem) -> float:
    """Return a radius that lets each direction move the scores by a few units."""
    d = int(np.count_nonzero(problem.mean_squares))
    m = int(np.count_nonzero(abs(problem.intercept) < 60)) - problem.loss.shift_invariant
    return _LOGITS * math.sqrt(max(1, min(d, m))) / typical_spread(problem)


def for_least_squares(trainer: Trainer) -> tuple[float, Iterate]:
    """Return the trace norm of a fit penalised at the level of its own noise, and that fit."""
    problem = trainer.problem
    d, m = int(np.count_nonzero(problem.mean_squares)), problem.shape[1]
    trainer = trainer.as_pilot()
    rows = max(problem.weight, problem.n_rows)
    # The spectral norm of X^T E for noise E of unit variance and uncorrelated, typical columns.
    unit = (
        typical_spread(problem) * (math.sqrt(d) + math.sqrt(m)) * problem.weight / math.sqrt(rows)
    )
    # The more parameters a row has to pay for, the more the residuals understate the noise.
    share = 0.2 + 0.6 * min(1.0, (d + m) / (rows * problem.observed))
    fit, loss, alpha = trainer.zero, problem.loss_at_zero, math.inf
    for _ in range(_PILOTS):
        wanted = share * unit * math.sqrt(2 * loss / (problem.weight * m))
        wanted = wanted if fit.rank else min(wanted, alpha / 4)
        if not 0 < wanted < 0.7 * alpha:
            break
        alpha, history = wanted, History(trainer.engine)
        trainer.solve(Form(alpha=alpha), fit, history)
        fit = history.iterate
        loss = max(history.entry["objective"] - alpha * fit.norm, 0.0)
    return fit.norm or 1.0, fit
