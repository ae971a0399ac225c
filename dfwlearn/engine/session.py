"""Picks the engine for Dask's current scheduler, and cleans up after it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import dask.base
import dask.local
from distributed import Client, get_worker, worker_client

from dfwlearn.engine import settings
from dfwlearn.engine.base import Engine
from dfwlearn.engine.cluster import ClusterEngine
from dfwlearn.engine.layout import Layout, MakeLayout
from dfwlearn.engine.local import LocalEngine
from dfwlearn.engine.network import Network
from dfwlearn.engine.partition import Source, is_lazy


def _in_dask_task() -> bool:
    try:
        get_worker()
    except ValueError:
        return False
    return True


def _scheduler(stack: ExitStack, remote: bool) -> tuple[Client | None, int]:
    """Return the client to use, or else the number of threads; `remote` data is on a cluster."""
    if not _in_dask_task():
        get = dask.base.get_scheduler()
        client = getattr(get, "__self__", None)
        threads = 1 if get is dask.local.get_sync else settings.thread_count()
        return client if isinstance(client, Client) else None, threads
    # A task has one thread to itself, and must give that up while it waits for other tasks.
    return stack.enter_context(worker_client()) if remote else None, 1


@contextmanager
def open_engine(sources: Sequence[Source], layout: MakeLayout = Layout) -> Iterator[Engine]:
    """Load `sources`, the first of which sets the blocks, and yield the engine that holds them."""
    with ExitStack() as stack:
        client, threads = _scheduler(stack, any(is_lazy(source.data) for source in sources))
        engine: Engine
        if client is None:
            engine = LocalEngine(sources, threads, layout)
        else:
            engine = ClusterEngine(sources, client, layout)
        stack.callback(engine.close)
        engine.load()
        yield engine


@contextmanager
def open_network(remote: bool = False) -> Iterator[Network]:
    """Yield an empty network of agents."""
    with ExitStack() as stack:
        yield stack.enter_context(closing(Network(*_scheduler(stack, remote))))
