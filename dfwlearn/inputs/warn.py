"""Warnings that reach the user, at the user's own line."""

from __future__ import annotations

import inspect
import warnings

from dfwlearn.engine.cluster.whereabouts import in_dask_task, warn_clients


def users_stacklevel() -> int:
    """Return the `stacklevel` at which the caller's warning names the user's own line."""
    frame = inspect.currentframe()
    level = 0
    while frame and frame.f_globals.get("__name__", "").startswith("dfwlearn."):
        frame = frame.f_back
        level = level + 1
    return level


def warn(message: str) -> None:
    """Warn; from a task on a worker, the warning is passed on to the clients."""
    if in_dask_task():
        warn_clients(message)
    else:
        warnings.warn(message, stacklevel=users_stacklevel())
