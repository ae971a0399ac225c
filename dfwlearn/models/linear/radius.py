"""The rules behind ``mu="auto"``; docs/choosing-mu.md gives their reasons."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.base.trace_norm import TraceNormSolver
from dfwlearn.objectives.base import Problem
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History
from dfwlearn.solvers.regularization import Regularization

_LOGITS = 4.0
_PILOTS, _PATH = 6, 12


def typical_spread(problem: Problem) -> float:
    """Return the median standard deviation of the columns that vary."""
    squares = problem.mean_squares[problem.mean_squares > 0]
    return math.sqrt(np.median(squares)) if squares.size else 1.0


def for_logits(problem: Problem) -> float:
    """Return a radius that lets each direction move the scores by a few units."""
    d = int(np.count_nonzero(problem.mean_squares))
    m = int(np.count_nonzero(abs(problem.intercept) < 60)) - problem.loss.is_shift_invariant
    return _LOGITS * math.sqrt(max(1, min(d, m))) / typical_spread(problem)


def for_distances(problem: Problem, classes: int) -> float:
    """Return a trace that moves squared distances by a few units, more if rows are plentiful."""
    d = max(1, int(np.count_nonzero(problem.mean_squares)))
    return 3 * math.sqrt(problem.n_rows / (d * classes)) / typical_spread(problem) ** 2


def _freedom(problem: Problem, fit: Iterate, alpha: float) -> float:
    """Estimate a completion's degrees of freedom, as those of its rows' and columns' ridges."""
    assert problem.totals is not None
    rows, columns, freedom = problem.mean_squares * problem.totals.sum(), problem.totals, 0.0
    for counts, others, vectors in ((rows, columns, fit.V), (columns, rows, fit.U)):
        sizes, repeats = np.unique(counts, return_counts=True)
        h = np.outer(sizes, others @ vectors**2 * fit.s / others.sum())
        freedom += float(repeats @ np.minimum((h / (h + alpha)).sum(axis=1), sizes))
    return freedom - float((fit.s / (fit.s + alpha / problem.observed)).sum()) ** 2


def for_entries(trainer: TraceNormSolver) -> tuple[float, Iterate]:
    """Return the trace norm that generalised cross-validation picks on a path, and its fit."""
    problem, trainer = trainer.problem, trainer.as_pilot(rough=True)
    (n, m), at_zero = problem.shape, problem.loss_at_zero
    count = problem.observed * n * m
    # The spectral norm that the entries would have if they were all noise, and somewhat more.
    alpha = 1.5 * math.sqrt(2 * at_zero) * (n**-0.5 + m**-0.5)
    best, least = trainer.zero, math.inf
    for _ in range(_PATH * (at_zero > 0)):
        history = History(trainer.engine)
        trainer.solve(Regularization(alpha=alpha), best, history)
        fit = history.iterate
        loss = max(history.entry["objective"] - alpha * fit.norm, 0.0)
        error = loss / max(1 - _freedom(problem, fit, alpha) / count, 1e-3) ** 2
        if best.rank and (error > 0.98 * least or loss < 1e-3 * at_zero):
            best = fit if error < least else best
            break
        best, least, alpha = fit, error, 0.6 * alpha
    return best.norm or 1.0, best


def for_least_squares(trainer: TraceNormSolver) -> tuple[float, Iterate]:
    """Return the trace norm of a fit penalised at the level of its own noise, and that fit."""
    problem = trainer.problem
    d, m = int(np.count_nonzero(problem.mean_squares)), problem.shape[1]
    trainer = trainer.as_pilot()
    rows = problem.observations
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
        trainer.solve(Regularization(alpha=alpha), fit, history)
        fit = history.iterate
        loss = max(history.entry["objective"] - alpha * fit.norm, 0.0)
    return fit.norm or 1.0, fit
