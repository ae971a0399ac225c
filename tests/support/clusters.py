"""Real clusters of worker processes on loopback."""

import logging
import multiprocessing
import os
import time
from contextlib import contextmanager
from multiprocessing import forkserver
from unittest.mock import patch

import dask
from distributed import LocalCluster
from distributed.utils import get_mp_context

from dfwlearn.engine.local import LocalEngine

# What a worker would spend three seconds on importing.
_PRELOADED = [
    "cvxpy",
    "dask.dataframe",
    "distributed",
    "email.policy",
    "hypothesis",
    "pytest",
    "sklearn.datasets",
    "sklearn.linear_model",
    "sklearn.neighbors",
]
_CAN_FORK = "forkserver" in multiprocessing.get_all_start_methods()


def start_workers_quickly():
    """Have worker processes forked from a server that has already imported the libraries."""
    # Dask's profiler and its watch on the event loop would wake each process 150 times a second.
    dask.config.set(
        {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
    )
    if _CAN_FORK:
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
        get_mp_context().set_forkserver_preload(_PRELOADED)


def _start_fork_server():
    """Start it with this package imported too, unless it runs already.

    A fork server looks in the working directory first, unless PYTHONSAFEPATH is set. It would then
    miss the installed copy that is under test.
    """
    get_mp_context().set_forkserver_preload([*_PRELOADED, "dfwlearn"])
    with patch.dict(os.environ, PYTHONSAFEPATH="1"):
        forkserver.ensure_running()


def local_cluster(n_workers=2, **options):
    if _CAN_FORK:
        _start_fork_server()
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=options.pop("threads_per_worker", 1),
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        **options,
    )


def held(client):
    """Return every key that the scheduler tracks or a worker stores."""
    tracked = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
    stored = client.run(lambda dask_worker: list(dask_worker.data))
    return set(tracked).union(*stored.values())


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return result


@contextmanager
def full_passes(n_rows):
    """Yield the names of the kernels that threads then run over all of so many rows."""
    names, original = [], LocalEngine._sum

    def watched(engine, call):
        if engine.n_rows == n_rows:
            names.append(getattr(call.function, "function", call.function).__name__)
        return original(engine, call)

    with patch.object(LocalEngine, "_sum", watched):
        yield names
