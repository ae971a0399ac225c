"""Whether this code runs on one of Dask's workers.

A process that has not imported `distributed` has no worker and no future. Nothing here imports it,
so that a model can be fitted on threads, and predict, without it.
"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, TypeGuard

if TYPE_CHECKING:
    from distributed import Future, Worker


def _distributed() -> Any:
    return sys.modules.get("distributed")


def may_have_client() -> bool:
    """Return whether this process can have opened a client, or be a worker."""
    return _distributed() is not None


def in_dask_task() -> bool:
    """Return whether this thread runs a task of a worker."""
    try:
        return bool(_distributed() and _distributed().get_worker())
    except ValueError:
        return False


def workers_here() -> list[Worker]:
    """Return the running workers of this process, whichever thread asks."""
    if (distributed := _distributed()) is None:
        return []
    running = distributed.worker.WORKER_ANY_RUNNING
    return [worker for worker in list(distributed.Worker._instances) if worker.status in running]


def is_future(value: Any) -> TypeGuard[Future]:
    """Return whether a value stands for a result on a cluster."""
    return bool(_distributed()) and isinstance(value, _distributed().Future)


def warn_clients(message: str) -> None:
    """Pass a warning on from a task to the clients."""
    _distributed().warn(message)
