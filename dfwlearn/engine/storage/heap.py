"""Lets a kernel reuse its work space on a Dask worker.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_, so that they return memory promptly. As a
side effect, glibc then maps every array of more than 128 kB afresh, and a tiled kernel spends
more time in page faults than in arithmetic.
"""

from __future__ import annotations

import ctypes
import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_TRIM, _MMAP = -1, -3  # mallopt's parameters
_ROOMY = {_TRIM: 2**26, _MMAP: 2**25}  # where glibc's own adaptation would end
_lock = threading.Lock()
_users = 0


@functools.cache
def _settings() -> dict[int, int]:
    """Return the thresholds that this process was started with, if it was given any."""
    try:
        # Not os.environ: a LocalCluster sets the variable there too, but to no effect.
        pairs = (
            item.partition(b"=") for item in Path("/proc/self/environ").read_bytes().split(b"\0")
        )
        started = {name: value for name, _, value in pairs}
        settings = {
            _TRIM: int(started[b"MALLOC_TRIM_THRESHOLD_"]),
            _MMAP: int(started.get(b"MALLOC_MMAP_THRESHOLD_", 2**17)),
        }
    except (OSError, KeyError, ValueError):
        return {}
    return settings if hasattr(ctypes.CDLL(None), "mallopt") else {}


def _apply(settings: dict[int, int]) -> None:
    for parameter, value in settings.items():
        ctypes.CDLL(None).mallopt(parameter, min(value, 2**31 - 1))


@contextmanager
def work_space_kept() -> Iterator[None]:
    """Make freed memory stay in the heap, up to 64 MB a thread, until the last user leaves."""
    global _users
    with _lock:
        _users += 1
        if _users == 1:
            _apply({parameter: _ROOMY[parameter] for parameter in _settings()})
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _apply(_settings())
