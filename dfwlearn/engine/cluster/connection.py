"""One fit's use of a ``distributed.Client``.

Every wait can be interrupted, and ends with an error once the cluster cannot provide its result.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import inspect
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import dask
from dask.highlevelgraph import HighLevelGraph
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from dfwlearn.engine import settings

_POLL_SECONDS = 0.5  # most rounds end sooner, and never pay for a look at the workers
_QUIET_SECONDS = 5.0  # an adaptive cluster on one machine starts a worker within this time

LOST_DATA = (
    "Part of the data was lost with a worker and cannot be recomputed, as happens to scattered "
    "futures. Scatter it again, replicate it, or pass a collection that reads from storage."
)
LOST_ERRORS = CancelledError, KilledWorker, CommClosedError


class WorkerInfo(NamedTuple):
    """What the scheduler knows of a worker."""

    threads: int
    memory: int
    is_running: bool


Watch = Callable[[dict[str, WorkerInfo]], None]


def require_alive(pinned: Collection[str], workers: dict[str, WorkerInfo]) -> None:
    """A watch that cancels a wait for tasks whose only permitted worker is gone."""
    if gone := set(pinned) - workers.keys():
        raise CancelledError(*gone)


def _is_allowed(address: str, info: Mapping[str, Any], annotations: Mapping[str, Any]) -> bool:
    """Return whether the annotations around a fit let its tasks run on a worker."""
    resources = annotations.get("resources")
    if isinstance(resources, Mapping) and any(
        info["resources"].get(name, 0) < amount for name, amount in resources.items()
    ):
        return False
    wanted = annotations.get("workers")
    if not wanted or callable(wanted) or annotations.get("allow_other_workers"):
        return True
    wanted = [wanted] if isinstance(wanted, str | int) else wanted
    aliases = address, address.partition("://")[2], info["host"], info["name"]
    return any(name in aliases for name in wanted)


class Connection:
    """Submits tasks, waits for them, and holds their futures until `release` is called."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._annotations = dict(dask.get_annotations())
        self._futures: dict[int, Future] = {}
        self._had_worker = False
        self._has_warned = False

    @property
    def is_adaptive(self) -> bool:
        """Whether the cluster is known to start workers when tasks queue up."""
        return getattr(self.client.cluster, "_adaptive", None) is not None

    @property
    def is_restricted(self) -> bool:
        """Whether annotations keep this fit off some of the workers."""
        return any(self._annotations.get(name) for name in ("resources", "workers"))

    def submit(self, name: str, *task: Any, worker: str | None = None) -> Future:
        """Start a task, on `worker` if possible."""
        placement: dict[str, Any] = {}
        if worker is not None:
            # Dask falls back on any worker, even one without the annotated resources.
            placement = {"workers": [worker], "allow_other_workers": not self.is_restricted}
        key = f"dfwlearn-{name}-{uuid.uuid4().hex}"
        return self._hold([self.client.submit(*task, key=key, **placement)])[0]

    def compute(
        self, graph: HighLevelGraph, keys: list[Any], worker: str | None = None
    ) -> list[Future]:
        """Start the part of a graph that these keys need, all of it on `worker` if one is named."""
        if not keys:
            return []
        placement: dict[str, Any] = {} if worker is None else {"workers": [worker]}
        return self._hold(self.client.get(graph.cull(keys), keys, sync=False, **placement))

    def scatter(self, values: Sequence[Any], worker: str) -> list[Future]:
        """Put values in a worker's memory. The scheduler keeps no copy."""
        named = {f"dfwlearn-data-{uuid.uuid4().hex}": value for value in values}
        try:
            sent = self.wait(self.client.scatter, named, workers=[worker])
        except (OSError, KeyError, TimeoutError) as error:  # the worker has just gone
            raise CancelledError(worker) from error
        return self._hold([sent[key] for key in named])

    def gather(self, futures: Sequence[Any], watch: Watch | None = None) -> list[Any]:
        """Return the results; see `wait` for `watch`."""

        async def gathered() -> Any:
            # Cancelled halfway, Dask's gather would log an error for each future. Left alone, it
            # ends once they are released, with an error that nobody needs any more.
            task = asyncio.ensure_future(self.client.gather(list(futures)))
            task.add_done_callback(lambda done: done.cancelled() or done.exception())
            return await asyncio.shield(task)

        return list(self.wait(gathered, watch=watch))

    def holders(self, futures: Sequence[Future]) -> list[list[str]]:
        """Return the workers that hold each result."""
        keys = [future.key for future in futures]
        found = self.wait(lambda: self.client.scheduler.who_has(keys=keys)) if keys else {}
        return [sorted(found.get(key, ())) for key in keys]

    def _hold(self, futures: list[Future]) -> list[Future]:
        self._futures |= {id(future): future for future in futures}
        return futures

    def detach(self, futures: Iterable[Future]) -> None:
        """Hand futures over to the caller, who must release them."""
        for future in futures:
            self._futures.pop(id(future), None)

    def release(self, futures: Iterable[Future] | None = None) -> None:
        """Let go of these futures, or else of all that are held."""
        for future in list(self._futures.values() if futures is None else futures):
            self._futures.pop(id(future), None)
            future.release()

    def workers(self) -> dict[str, WorkerInfo]:
        """Return the workers that this fit may use, the paused ones included."""
        identity = self.client.scheduler.identity
        is_limited = "n_workers" in inspect.signature(Client.scheduler_info).parameters
        everyone = {"n_workers": -1} if is_limited else {}
        described = self._await(lambda: identity(**everyone), self._check_answering)["workers"]
        workers = {
            address: WorkerInfo(
                info["nthreads"],
                info["memory_limit"] or settings.machine_memory(),
                info["status"] == "running",
            )
            for address, info in sorted(described.items())
            if _is_allowed(address, info, self._annotations)
        }
        self._had_worker |= bool(workers)
        return workers

    def running_workers(self) -> dict[str, WorkerInfo]:
        """Return the workers that can take a task now, after waiting for one if there is none."""
        while True:
            running = {name: info for name, info in self.workers().items() if info.is_running}
            if running:
                return running
            self.gather([self.submit("wake", int)])  # an adaptive cluster reacts to tasks alone

    def wait(
        self, method: Callable[..., Any], *args: Any, watch: Watch | None = None, **kwargs: Any
    ) -> Any:
        """Return the result of a client method, unless ``watch(workers)`` raises meanwhile."""
        last_usable = last_seen = time.monotonic()

        def check(waited: float) -> None:
            nonlocal last_usable, last_seen
            workers, now = self.workers(), time.monotonic()
            if watch is not None:
                watch(workers)
            if workers:
                last_seen = now
            if any(info.is_running for info in workers.values()):
                last_usable = now
            self._check_absence(now - last_seen)
            if now - last_usable > _QUIET_SECONDS:
                self._say_waiting(all_paused=bool(workers))

        return self._await(lambda: method(*args, **kwargs), check)

    def _await(self, method: Callable[[], Any], check: Callable[[float], None]) -> Any:
        """Run `method` on the client's loop, and call ``check(seconds so far)`` meanwhile."""

        async def call() -> tuple[Any, BaseException | None]:
            try:
                return await method(), None  # on its own loop, a client is asynchronous
            except Exception as error:  # passed as a value: asyncio would rewrite a cancellation
                return None, error

        self._check_client()
        loop: Any = self.client.loop
        pending = asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)
        started = time.monotonic()
        try:
            while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
                self._check_client()
                check(time.monotonic() - started)
            result, error = pending.result()
        finally:
            pending.cancel()
        if error is not None:
            self._check_client()
            raise error
        return result

    def _check_client(self) -> None:
        if (status := self.client.status) != "running":
            raise RuntimeError(f"The Dask client lost its scheduler (its status is {status!r}).")

    def _check_answering(self, waited: float) -> None:
        if waited > (limit := settings.worker_timeout(had_worker=True)):
            raise _timeout("no answer", limit)

    def _check_absence(self, waited: float) -> None:
        if waited > (limit := settings.worker_timeout(self._had_worker)):
            raise _timeout("no worker", limit)

    def _say_waiting(self, all_paused: bool) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        if all_paused:
            cause = "All workers of the Dask cluster are paused, most likely for lack of memory"
        elif self.is_restricted:
            cause = f"No worker of the Dask cluster meets the annotations {self._annotations}"
        else:
            cause = "The Dask cluster has no worker"
        warnings.warn(f"{cause}. Waiting for a worker; Ctrl-C stops the wait.", stacklevel=2)


def _timeout(cause: str, limit: float) -> RuntimeError:
    return RuntimeError(
        f"The Dask cluster has had {cause} for {limit:g} seconds. Start a worker and fit again, "
        "or wait longer with Dask's 'dfwlearn.worker-timeout' setting."
    )
