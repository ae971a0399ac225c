"""Runs the corrective solver where the rows are, so that an evaluation costs no round."""

from __future__ import annotations

import time

from dfwlearn.engine.base import Call, Engine
from dfwlearn.objectives.base import Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.corrective.solver import CorrectiveRun
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.regularization import Regularization

_TASK_SECONDS = 1.0  # beside this a round is cheap, and Ctrl-C or a lost worker costs little


def _advance(run: CorrectiveRun, seconds: float) -> tuple[CorrectiveRun, Outcome | None]:
    deadline = time.perf_counter() + seconds
    while (outcome := run.advance()) is None and time.perf_counter() < deadline:
        pass
    return run, outcome


def solve_in_tasks(
    engine: Engine,
    objective: Objective,
    regularization: Regularization,
    start: Iterate,
    options: Options,
    history: History,
) -> Outcome:
    """Finish a `CorrectiveRun` with several epochs a task, or one if they are being observed."""
    seconds = 0.0 if history.is_observed else _TASK_SECONDS
    run = CorrectiveRun(objective, regularization, start, options, history)
    while True:
        ((run, outcome),) = engine.in_tasks([Call(_advance, run, seconds)])
        history.adopt(run.history)
        if outcome is not None:
            break
        run.is_stopped = history.notify()
        run.history.resume_from(history)
    objective.adopt(run.objective)
    options.rng.set_state(run.options.rng.get_state())
    return outcome
