"""Real clusters of worker processes on loopback."""

import logging
import time

from distributed import LocalCluster


def local_cluster(n_workers=2, **options):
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
