"""Runs graphs on Dask's threads in this process."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dask.local
import dask.threaded
from dask.optimization import cull


def _get(graph: dict[Any, Any], keys: list[Any], threads: int, **options: Any) -> list[Any]:
    if threads == 1:
        return list(dask.local.get_sync(graph, keys, **options))
    return list(dask.threaded.get(graph, keys, num_workers=threads, **options))


def compute_inputs(graph: Mapping[Any, Any], keys: list[Any], threads: int) -> list[Any]:
    """Compute the user's collections, in view of any progress bar or cache of theirs."""
    return _get(cull(dict(graph), keys)[0], keys, threads) if keys else []


def compute_round(graph: dict[Any, Any], keys: list[Any], threads: int) -> list[Any]:
    """Compute a round, out of their view: a bar would wait 0.1 s on each, and a cache fill up."""
    return _get(graph, keys, threads, callbacks=())
