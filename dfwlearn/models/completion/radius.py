"""The rule behind ``mu="auto"`` for matrix completion."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.solvers.history import History

_ABOVE_NOISE = 1.5  # times the spectral norm that the entries would have if they were all noise
_DECAY, _PATH = 0.6, 12  # of the penalty, and how often: 1/300 of that norm is near interpolation
_GAIN = 0.98  # a step that lowers the criterion by less is not worth its rank
_FITTED = 1e-3  # of the loss at zero: what is left is too little to judge by
_LEAST_SPARE = 1e-3  # of the entries, so that the criterion stays finite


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


def choose_radius(solver: TraceNormSolver, history: History) -> tuple[float, Iterate]:
    """Return the trace norm that generalised cross-validation picks on a path, and its fit."""
    problem = solver.problem
    pilot = solver.as_pilot()
    (n, m), at_zero = problem.shape, problem.null.value
    count = problem.observed * n * m
    alpha = _ABOVE_NOISE * math.sqrt(2 * at_zero) * (n**-0.5 + m**-0.5)
    best, least = problem.zero, math.inf
    for _ in range(_PATH if at_zero > 0 else 0):
        trial = pilot.trial(solver.terms.with_alpha(alpha), best)
        fit, loss = trial.iterate, trial.loss
        if history.record_trial(trial):
            return fit.norm, fit
        error = loss / max(1 - _freedom(problem, fit, alpha) / count, _LEAST_SPARE) ** 2
        if best.rank and (error > _GAIN * least or loss < _FITTED * at_zero):
            best = fit if error < least else best
            break
        best, least = fit, error
        alpha *= _DECAY
    return best.norm or 1.0, best
