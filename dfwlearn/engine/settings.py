"""The ``dfwlearn.*`` keys of Dask's configuration, and the size of this machine."""

from __future__ import annotations

import math
import multiprocessing
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes, parse_timedelta

_LOST_WORKER_WAIT = "30s"  # a nanny restarts a worker within seconds
_RESIDENT_BYTES = 2**30  # the page cache serves spilled pieces almost as fast as memory does,
_RESIDENT_SHARES = 0.05, 0.25  # so little of the memory is taken
_TASK_BYTES = "256MiB"  # a worker fetches this much from the others in a second or two
_FAN_IN = 8  # as in Dask's own reductions of frames
_CGROUP = Path("/sys/fs/cgroup")
_CGROUP_LIMITS = (  # the hard and soft limits of both versions, which Dask's workers also heed
    *("memory/memory.limit_in_bytes", "memory/memory.soft_limit_in_bytes"),
    *("memory.max", "memory.high", "memory.low"),
)


@cache
def machine_memory() -> int:
    """Return the bytes that this process may use, container limits included.

    This is ``distributed.system.MEMORY_LIMIT``, without the import of that package.
    """
    if sys.platform == "win32":  # which has neither sysconf nor resource
        from distributed.system import MEMORY_LIMIT

        return int(MEMORY_LIMIT)
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or it says "max"
            limits.append(int((_CGROUP / name).read_text()))
    return min(limit for limit in limits if limit > 0)


def resident_bytes() -> int:
    """Return how much of a lazy input the threaded scheduler holds before it spills."""
    least, most = (int(share * machine_memory()) for share in _RESIDENT_SHARES)
    default = min(most, max(_RESIDENT_BYTES, least))
    return parse_bytes(dask.config.get("dfwlearn.memory-limit", default))


def worker_timeout(had_worker: bool) -> float:
    """Return the seconds to wait while a cluster has no worker.

    A batch queue can take any time to start the first one, so that wait has no default limit.
    """
    limit = dask.config.get("dfwlearn.worker-timeout", _LOST_WORKER_WAIT if had_worker else None)
    return math.inf if limit is None else float(parse_timedelta(limit))


def fan_in() -> int:
    """Return how many partial sums one task, or the driver, adds up."""
    return max(2, int(dask.config.get("dfwlearn.fan-in", _FAN_IN)))


def task_bytes() -> int:
    """Return the size up to which a cluster may gather all the rows in one task."""
    return parse_bytes(dask.config.get("dfwlearn.task-limit", _TASK_BYTES))


def thread_count() -> int:
    """Return the threads for a local fit.

    joblib gives each of its processes a share of the cores through OMP_NUM_THREADS.
    """
    share = os.environ.get("OMP_NUM_THREADS", "") if multiprocessing.parent_process() else ""
    default = int(share) if share.isdigit() else CPU_COUNT
    return max(1, int(dask.config.get("num_workers", None) or default))


def kernels() -> str:
    """Return which kernels to run: "auto", "numpy" or "compiled"."""
    kind = dask.config.get("dfwlearn.kernels", "auto")
    if kind not in ("auto", "numpy", "compiled"):
        raise ValueError(
            f"dfwlearn.kernels in Dask's configuration is {kind!r}; it must be 'auto', 'numpy' or "
            "'compiled'."
        )
    return kind


def shortcuts() -> bool:
    """Return whether a fit may take a shortcut, or must take the plain route."""
    allowed = dask.config.get("dfwlearn.shortcuts", True)
    if allowed not in (True, False):
        raise ValueError(
            f"dfwlearn.shortcuts in Dask's configuration is {allowed!r}; it must be True or False."
        )
    return bool(allowed)
