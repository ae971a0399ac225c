"""The rule behind ``mu="auto"`` for matrix completion."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.models.completion.held_out import HeldOutEntries
from dfwlearn.models.completion.summary import EntriesSummary
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.solvers.history import History

_ABOVE_NOISE = 1.5  # times the spectral norm that the entries would have if they were all noise
_DECAY, _PATH = 0.6, 12  # of the penalty, and how often: 1/300 of that norm is near interpolation
_GAIN = 0.98  # a step that lowers the criterion by less is not worth its rank
_FITTED = 1e-3  # of the loss at zero: what is left is too little to judge by
_LEAST_SPARE = 1e-3  # of the entries, so that the criterion stays finite
# GCV gives every entry the same leverage. That is far off, and it turns up too early, if both:
_MUCH_FREEDOM = 0.42  # of the entries: misses are rare below this, and MovieLens gets to 0.38
_UNEVEN = 0.8  # rows or columns in effect, for each with entries: gaps at random leave more
_CLEAR = 0.02  # of the held-out error at zero: a smaller gain is within the noise of the folds
_WORTH_A_STEP = 0.003  # of the same: rough fits cannot resolve less


def _freedom(problem: Problem, fit: Iterate, alpha: float) -> float:
    """Estimate a completion's degrees of freedom, as those of its rows' and columns' ridges."""
    rows = problem.design.mean_squares * problem.null.weights.sum()
    columns = problem.null.weights
    freedom = 0.0
    for counts, others, vectors in ((rows, columns, fit.V), (columns, rows, fit.U)):
        sizes, repeats = np.unique(counts, return_counts=True)
        h = np.outer(sizes, others @ vectors**2 * fit.s / others.sum())
        freedom += float(repeats @ np.minimum((h / (h + alpha)).sum(axis=1), sizes))
    return freedom - float((fit.s / (fit.s + alpha / problem.observed)).sum()) ** 2


def _is_in_doubt(problem: Problem, share: float) -> bool:
    """Return whether GCV is unreliable, once the freedom has reached this share of the entries."""
    return share > _MUCH_FREEDOM and any(
        counts.sum() ** 2 < _UNEVEN * np.count_nonzero(counts) * (counts @ counts)
        for counts in (problem.design.mean_squares, problem.null.weights)
    )


def _further_steps(solver: TraceNormSolver, summary: EntriesSummary, alpha: float) -> int:
    """Return how far beyond `alpha` the path is best for held-out entries, if clearly so."""
    held_out = HeldOutEntries(solver, summary)
    if not held_out.at_zero > 0:
        return 0
    errors = [held_out.error(alpha)]
    for step in range(1, _PATH):
        error = held_out.error(alpha * _DECAY**step)
        if error > errors[-1] - _WORTH_A_STEP:
            break
        errors.append(error)
    return len(errors) - 1 if errors[0] - errors[-1] > _CLEAR else 0


def choose_radius(
    solver: TraceNormSolver, summary: EntriesSummary, history: History
) -> tuple[float, Iterate]:
    """Return the trace norm that generalised cross-validation picks on a path, and its fit.

    Where its assumption fails, held-out entries can take the choice further along the path.
    """
    problem = solver.problem
    pilot = solver.as_pilot()
    (n, m), at_zero = problem.shape, problem.null.value
    count = problem.observed * n * m
    alpha = _ABOVE_NOISE * math.sqrt(2 * at_zero) * (n**-0.5 + m**-0.5)
    best, least, chosen, share = problem.zero, math.inf, alpha, 0.0
    for _ in range(_PATH if at_zero > 0 else 0):
        trial = pilot.trial(solver.terms.with_alpha(alpha), best)
        fit, loss = trial.iterate, trial.loss
        if history.record_trial(trial):
            return fit.norm, fit
        share = _freedom(problem, fit, alpha) / count
        error = loss / max(1 - share, _LEAST_SPARE) ** 2
        if best.rank and (error > _GAIN * least or loss < _FITTED * at_zero):
            if error < least:
                best, chosen = fit, alpha
            break
        best, least, chosen = fit, error, alpha
        alpha *= _DECAY
    for _ in range(_further_steps(solver, summary, chosen) if _is_in_doubt(problem, share) else 0):
        chosen *= _DECAY
        trial = pilot.trial(solver.terms.with_alpha(chosen), best)
        best = trial.iterate
        if history.record_trial(trial):
            return best.norm, best
    return best.norm or 1.0, best
