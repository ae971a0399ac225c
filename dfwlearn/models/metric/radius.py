"""The metric learner's ``mu="auto"``: a walk to the least value of Akaike's criterion."""

from __future__ import annotations

import dataclasses

import numpy as np

from dfwlearn.choice.walk import Stop, walk_to_best_radius
from dfwlearn.engine.base import Call
from dfwlearn.fitting.trace_norm import ROUGH_TOL, TraceNormSolver
from dfwlearn.kernels.matrix import TINY
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History, Trial

_FINEST_SHARE = 1e-2  # of the rough tolerance, which makes the default `tol`


def _akaike(objective: Objective, point: Linearization) -> float:
    """Return the loss plus the degrees of freedom.

    Under the Kronecker model, each eigenvector of M is a ridge regression with the penalty
    ``multiplier / eigenvalue``.
    """
    at, features = point.at, objective.features(point)
    curvatures = np.outer(features.values, np.diag(point.outputs.gram(at.V)))
    freedom = float((curvatures / (curvatures + max(point.multiplier, TINY) / at.s)).sum())
    return point.loss + freedom


def _visit(
    pilot: TraceNormSolver, radius: float, start: Iterate
) -> tuple[Stop[Iterate], Trial, TraceNormSolver]:
    """Fit roughly at one stop of the walk; the solver is returned for what it has learned."""
    bound = pilot.terms.with_radius(radius)
    trial = pilot.trial(bound, start)
    at = trial.iterate
    point = pilot.objective.linearize(at, pilot.objective.fastest_dtype)
    # With little noise, a gap that is small beside F0 can still dwarf the loss.
    share = np.clip(2 * point.loss / pilot.problem.null.value, _FINEST_SHARE, 1)
    pilot.options = dataclasses.replace(pilot.options, tol=ROUGH_TOL * float(share))
    return Stop(_akaike(pilot.objective, point), bound.is_inactive(at.norm), at), trial, pilot


def automatic_radius(solver: TraceNormSolver, history: History) -> tuple[float, Iterate]:
    """Return the best radius, and a rough fit near it."""
    problem, pilot = solver.problem, solver.as_pilot()
    first = problem.design.typical_spread**-2  # moves a squared distance by about 1
    if problem.is_trivial:
        return first, problem.zero

    def visit(radius: float, start: Iterate | None) -> Stop[Iterate]:
        nonlocal pilot
        call = Call(_visit, pilot, radius, start or problem.zero)
        stop, trial, pilot = solver.engine.in_tasks([call])[0] if pilot.is_small else call()
        solver.carry_on_from(pilot)
        return stop._replace(is_last=history.record_trial(trial))

    return walk_to_best_radius(visit, first)
