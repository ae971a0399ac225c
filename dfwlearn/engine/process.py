"""The settings of the process that hold while kernels run."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

from dfwlearn.engine.storage.heap import work_space_kept

_lock = threading.Lock()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread_here() -> None:
    """Limit BLAS for good, in a thread that begins and ends within `tuned_for_kernels`."""
    with _lock:
        _controller().limit(limits=1)


@contextmanager
def tuned_for_kernels() -> Iterator[None]:
    """Limit BLAS to one thread, since Dask's threads use the cores, and keep work space.

    A limit holds for the process or for one thread, depending on the library, and threadpoolctl
    lets only the thread that set it undo it. So each thread lowers what it finds above one, and
    restores just that. A driver enters before its threads do, in case it has set a limit itself.
    """
    with work_space_kept(), ExitStack() as undo:
        with _lock:
            blas = _controller()
            if paths := [lib.filepath for lib in blas.lib_controllers if lib.num_threads != 1]:
                undo.enter_context(blas.select(filepath=paths).limit(limits=1))
        yield
