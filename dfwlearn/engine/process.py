"""The settings of the whole process that hold while kernels run."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from dfwlearn.engine.heap import keep_work_space

_lock = threading.Lock()
_users = 0
_undo = ExitStack()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def tuned_for_kernels() -> Iterator[None]:
    """Limit BLAS to one thread, since Dask's threads use the cores, and keep work space.

    Overlapping users are counted, and the last one to leave restores the settings.
    """
    global _users
    with _lock:
        if not _users:
            _undo.callback(_controller().limit(limits=1).restore_original_limits)
            _undo.callback(keep_work_space())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _undo.close()
