"""Whether this code runs on one of Dask's workers."""

from __future__ import annotations

from distributed import Worker, get_worker
from distributed.worker import WORKER_ANY_RUNNING


def in_dask_task() -> bool:
    """Return whether this thread runs a task of a worker."""
    try:
        get_worker()
    except ValueError:
        return False
    return True


def workers_here() -> list[Worker]:
    """Return the running workers of this process, whichever thread asks."""
    return [worker for worker in list(Worker._instances) if worker.status in WORKER_ANY_RUNNING]
