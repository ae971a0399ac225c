"""Runs the corrective solver where the rows are, so that an evaluation costs no round."""

from __future__ import annotations

import time

import numpy as np

from dfwlearn.engine.base import Call, Engine
from dfwlearn.solvers.corrective.solver import CorrectiveRun
from dfwlearn.solvers.history import Outcome

_TASK_SECONDS = 1.0  # beside this a round is cheap, and Ctrl-C or a lost worker costs little


def _advance(run: CorrectiveRun, seconds: float) -> tuple[CorrectiveRun, Outcome | None]:
    deadline = time.perf_counter() + seconds
    while (outcome := run.advance()) is None and time.perf_counter() < deadline:
        pass
    return run, outcome


def finish_in_tasks(engine: Engine, run: CorrectiveRun) -> tuple[CorrectiveRun, Outcome]:
    """Run several epochs a task, or one if they are being observed; return the finished copy."""
    options, history = run.options, run.history
    seconds = 0.0 if history.is_observed else _TASK_SECONDS
    sent = options.rng.get_state()
    while True:
        ((run, outcome),) = engine.in_tasks([Call(_advance, run, seconds)])
        history.adopt(run.history)
        run.history = history
        if outcome is not None:
            break
        history.notify()
    # A generator that was passed as `random_state` may have served someone else meanwhile.
    if all(map(np.array_equal, sent, options.rng.get_state())):
        options.rng.set_state(run.options.rng.get_state())
    return run, outcome
