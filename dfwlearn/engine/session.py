"""Picks the engine for Dask's current scheduler, and cleans up after it.

What needs `distributed` is imported only if there may be a cluster, since that import can take
longer than a small fit.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, Any

import dask.base
import dask.local

from dfwlearn.engine import settings
from dfwlearn.engine.base import Call, Engine, Watcher, is_nothing
from dfwlearn.engine.cluster.whereabouts import in_dask_task, may_have_client, workers_here
from dfwlearn.engine.graph import PieceGraph, check_indexes
from dfwlearn.engine.layout import Layout, MakeLayout
from dfwlearn.engine.local import LocalEngine
from dfwlearn.engine.network import Network
from dfwlearn.engine.partition import Source, check_lengths, is_lazy, stack
from dfwlearn.engine.stream import StreamedSum
from dfwlearn.engine.threads import compute_inputs

if TYPE_CHECKING:
    from dfwlearn.engine.cluster.connection import Connection, Watch


def _may_be_started_by_a_task() -> bool:
    """Return whether this is a side thread of a process that has a worker."""
    return bool(workers_here()) and threading.current_thread() is not threading.main_thread()


def _threads_without_cluster() -> int | None:
    """Return the threads of a fit that is sure to have no cluster, or None if Dask must be asked.

    ``dask.base.get_scheduler`` imports `distributed` even to look up a local scheduler's name.
    """
    if may_have_client() or dask.config.get("scheduler-address", None):
        return None
    get = dask.config.get("scheduler", None) or "threads"
    if isinstance(get, str) and (get := dask.base.named_schedulers.get(get.lower())) is None:
        return None
    return 1 if get is dask.local.get_sync else settings.thread_count()


@contextmanager
def _scheduler(lazy: Sequence[Any]) -> Iterator[tuple[Connection | None, int]]:
    """Yield the cluster to use, or else the number of threads, given the inputs that are lazy."""
    if (threads := _threads_without_cluster()) is not None:
        yield None, threads
        return

    from distributed import Client, futures_of, worker_client

    from dfwlearn.engine.cluster.connection import Connection

    with ExitStack() as stack:
        if in_dask_task():
            # A task has one thread to itself, and must give that up while it waits for others.
            client = stack.enter_context(worker_client()) if lazy else None
            threads = 1
        elif _may_be_started_by_a_task() and not futures_of(list(lazy)):
            # This thread cannot give up its task's place, so it might wait for it for ever.
            client, threads = None, 1
        else:
            get = dask.base.get_scheduler()
            client = getattr(get, "__self__", None)
            threads = 1 if get is dask.local.get_sync else settings.thread_count()
        connection = Connection(client) if isinstance(client, Client) else None
        if connection is not None:
            stack.callback(connection.release)
        yield connection, threads


def _lazy(sources: Sequence[Source]) -> list[Any]:
    return [source.data for source in sources if is_lazy(source.data)]


@contextmanager
def open_engine(
    sources: Sequence[Source], layout: MakeLayout = Layout, watcher: Watcher | None = None
) -> Iterator[Engine]:
    """Load `sources`, the first of which sets the blocks, and yield the engine that holds them."""
    with _scheduler(_lazy(sources)) as (connection, threads):
        engine: Engine
        if connection is None:
            engine = LocalEngine(sources, threads, layout)
        else:
            from dfwlearn.engine.cluster.engine import ClusterEngine

            engine = ClusterEngine(sources, connection, layout)
        engine.kernels, engine.watcher = settings.kernels(), watcher
        with closing(engine):
            engine.load()
            yield engine


@contextmanager
def open_network(futures: Sequence[Any] = ()) -> Iterator[Network]:
    """Yield an empty network of agents, on the cluster of any `futures`."""
    with _scheduler(futures) as scheduler, closing(Network(*scheduler)) as network:
        yield network


def _gathered(
    connection: Connection, futures: Sequence[Any], watch: Watch | None = None
) -> list[Any]:
    from dfwlearn.engine.cluster.connection import LOST_DATA, LOST_ERRORS

    try:
        return connection.gather(futures, watch)
    except LOST_ERRORS as error:
        raise RuntimeError(LOST_DATA) from error


def _compute(sources: Sequence[Source], graph: Any, keys: list[Any]) -> Sequence[Any]:
    with _scheduler(_lazy(sources)) as (connection, threads):
        if connection is None:
            return compute_inputs(graph, keys, threads)
        connection.running_workers()
        return _gathered(connection, connection.compute(graph, keys))


def collect(sources: Sequence[Source]) -> list[Any]:
    """Compute lazy sources in one graph, and return the whole of each."""
    planned = PieceGraph.of(sources)
    keys = [*itertools.chain(*planned.pieces.values()), *planned.digests.values()]
    found = dict(zip(keys, _compute(sources, planned.graph, keys), strict=True))
    check_indexes(sources, {name: found[key] for name, key in planned.digests.items()})
    wholes = []
    for own in planned.pieces.values():
        filled = [found[key] for key in own if found[key].shape[0]]  # an empty one has any dtype
        wholes.append(stack(filled or [found[own[0]]], 0))
    return wholes


def sum_streaming(
    sources: Sequence[Source],
    function: Callable[..., Any],
    *args: Any,
    watcher: Watcher | None = None,
) -> Any:
    """Return the sum of ``function(*pieces, *args)``, dropping each piece once it is used.

    Return None unless the sources are all lazy and cut at the same rows. Return None too if a
    worker was lost, as Dask may then have computed rows of X anew in another order than y's.
    """
    plan = StreamedSum.of(sources, Call(function, *args))
    if plan is None:
        return None
    with _scheduler(_lazy(sources)) as (connection, threads):
        if connection is None:
            total, *digests = plan.on_threads(threads, watcher)
        else:
            workers = connection.running_workers()
            futures, report = plan.on_cluster(connection, watcher)
            total, *digests = _gathered(connection, futures, report)[: len(plan.keys)]
            report({})
            if len(_lazy(sources)) > 1 and not connection.workers().keys() >= workers.keys():
                return None
    if total is not None:
        check_lengths({"X": 0 if is_nothing(total) else 1})
        check_indexes(sources, dict(zip(plan.planned.digests, digests, strict=True)))
    return total
