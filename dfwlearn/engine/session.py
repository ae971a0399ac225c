"""Picks the engine for Dask's current scheduler, and cleans up after it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import dask.base
import dask.local
from distributed import Client, get_worker, worker_client

from dfwlearn.engine import settings
from dfwlearn.engine.base import Engine
from dfwlearn.engine.cluster import ClusterEngine
from dfwlearn.engine.layout import Layout, MakeLayout
from dfwlearn.engine.local import LocalEngine
from dfwlearn.engine.partition import Source, is_lazy


def _in_dask_task() -> bool:
    try:
        get_worker()
    except ValueError:
        return False
    return True


@contextmanager
def open_engine(sources: Sequence[Source], layout: MakeLayout = Layout) -> Iterator[Engine]:
    """Load `sources`, the first of which sets the blocks, and yield the engine that holds them."""
    with ExitStack() as stack:
        engine: Engine
        if not _in_dask_task():
            get = dask.base.get_scheduler()
            client = getattr(get, "__self__", None)
            if isinstance(client, Client):
                engine = ClusterEngine(sources, client, layout)
            else:
                threads = 1 if get is dask.local.get_sync else settings.thread_count()
                engine = LocalEngine(sources, threads, layout)
        elif any(is_lazy(source.data) for source in sources):
            # The task gives up its thread while it waits, or its own rounds could never start.
            engine = ClusterEngine(sources, stack.enter_context(worker_client()), layout)
        else:  # the rows are on this worker already, and the task has one thread to itself
            engine = LocalEngine(sources, 1, layout)
        stack.callback(engine.close)
        engine.load()
        yield engine
