"""Waits on a cluster without ever hanging: every wait can be interrupted and has a way out."""

from __future__ import annotations

import asyncio
import concurrent.futures
import time
from collections.abc import Callable
from typing import Any

from distributed import Client

from dfwlearn.engine import settings

_POLL_SECONDS = 0.5
LOST = (
    "Part of the data was lost with a worker and cannot be recomputed, as happens to scattered "
    "futures. Scatter it again, replicate it, or pass a collection that reads from storage."
)


def wait_for(client: Client, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Return the result of a client method, or raise once the cluster cannot provide it."""

    async def call() -> tuple[Any, BaseException | None]:
        try:
            return await method(*args, **kwargs), None  # on its own loop, a client is async
        except Exception as error:  # passed as a value: asyncio would rewrite a cancellation
            return None, error

    _check_running(client)
    loop: Any = client.loop
    pending = asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)
    patience, last_seen = settings.worker_timeout(), time.monotonic()
    try:
        while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
            _check_running(client)
            if method != client.nthreads and wait_for(client, client.nthreads):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > patience:
                cause = "no answer" if method == client.nthreads else "no worker"
                raise RuntimeError(
                    f"The Dask cluster has had {cause} for {patience:g} seconds. Start a worker "
                    "and fit again, or wait longer with Dask's 'dfwlearn.worker-timeout' setting."
                )
        result, error = pending.result()
    finally:
        pending.cancel()
    if error is not None:
        _check_running(client)
        raise error
    return result


def _check_running(client: Client) -> None:
    if client.status != "running":
        raise RuntimeError(f"The Dask client lost its scheduler (its status is {client.status!r}).")
