"""Keeps the pieces that a worker has no room for in files that are mapped into its memory.

Dask's own storage cannot do this job. It deletes a spilled block when it reads it, and a pass
reads all the blocks in turn, so every pass would write them all again. A mapped piece is written
once, by rows, and the kernels read it in place. The files have no names, so they vanish with the
last piece in them, or with the process. They obey the worker's settings for spilling.
"""

from __future__ import annotations

import copy
import mmap
import os
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from dask.sizeof import sizeof

from dfwlearn.engine.cluster.whereabouts import in_dask_task, workers_here
from dfwlearn.engine.storage.references import referred, spills_by_reference, teach_dask

if TYPE_CHECKING:
    from distributed import Worker

_RESIDENT_SHARE = 0.45  # of a worker's memory; Dask spills from 0.6, and a fit needs room to work
_LEAST_BYTES = 2**20  # a smaller array costs more to map in each pass than it frees
READ_AHEAD_BYTES = 2**19  # at a time; Linux cuts a request down to about this
_IS_POSSIBLE = hasattr(mmap, "MADV_DONTNEED") and hasattr(os, "pwrite")


class _File(mmap.mmap):
    """A sparse file that is filled from its start."""

    handle: Any
    owner: str
    """The name of the fit."""
    used = 0
    last = -1
    """The start of the block that was read last."""
    successors: dict[int, list[tuple[int, int]]]
    """For the start of a block, the starts and lengths of the pieces that were read after it."""


Pages = tuple[_File, int, int]
"""A file, with the start and the length of a piece in it."""


_lock = threading.Lock()
_files: weakref.WeakValueDictionary[str, _File] = weakref.WeakValueDictionary()  # by owner
_open: weakref.WeakValueDictionary[int, _File] = weakref.WeakValueDictionary()  # by id


class Mapped(np.ndarray):
    """An array in a file. One that is sent to another worker is placed there anew."""

    pages: Pages | None = None
    failure: str | None = None
    """Why it could not be written when it arrived, and is in memory after all."""

    def __array_finalize__(self, parent: Any) -> None:
        is_view = isinstance(parent, Mapped) and self.base is not None
        is_part = is_view and np.may_share_memory(self, parent)
        self.pages, self.failure = (parent.pages, parent.failure) if is_part else (None, None)

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.pages is None:
            return np.asarray(self).__reduce_ex__(protocol)
        file, files = self.pages[0], referred.get()
        if files is None:
            with reading([self.pages]):
                return _arrived, (np.array(self), file.owner)
        files.append(file)
        offset = self.ctypes.data - np.frombuffer(file, np.uint8).ctypes.data
        layout = self.shape, self.dtype, offset, self.strides
        return _recalled, (id(file), layout, *self.pages[1:])


def _recalled(file_id: int, layout: tuple[Any, ...], start: int, length: int) -> Mapped:
    file, (shape, dtype, offset, strides) = _open[file_id], layout
    array = np.ndarray(shape, dtype, file, offset, strides).view(Mapped)
    array.pages = file, start, length
    return array


def _arrived(array: np.ndarray, owner: str) -> np.ndarray:
    """Place an array that another worker has sent.

    Dask would take an OSError here for a fault of the network, and ask again for ever. So the
    error waits for the first task that reads the array.
    """
    try:
        return _array_within_memory(owner, array)
    except OSError as error:
        unwritten = array.view(Mapped)
        unwritten.failure = str(error)
        return unwritten


def check_written(pieces: Sequence[Any]) -> None:
    """Raise the error of a piece that could not be written when it arrived."""
    for array in (array for piece in pieces for array in _arrays(piece)):
        if isinstance(array, Mapped) and array.failure:
            raise OSError(array.failure)


spills_by_reference(Mapped, lambda array: array.pages)


@sizeof.register(Mapped)
def _held_bytes(array: Mapped) -> int:
    """Return the size that Dask is to go by.

    It asks twice. Within the task, the answer is for the scheduler, which must know what moving the
    array would cost. Outside it, the answer decides what is spilled, and a file needs no spilling.
    """
    return 0 if array.pages and not in_dask_task() else array.nbytes


def _file_size(needed: int, written: int) -> int:
    """Return the size of a new file. Each holds two descriptors, so they double in size."""
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
    return max(needed, written if limit == resource.RLIM_INFINITY else min(written, limit))


def _written(owner: str | None = None) -> int:
    """Return the bytes in the files of one fit, or of all."""
    return sum(file.used for file in list(_open.values()) if owner in (None, file.owner))


def _reserve(folder: str, owner: str, size: int) -> tuple[_File, int]:
    """Return a file in the folder, and where in it `size` bytes can go."""
    with _lock:
        file = _files.get(owner)
        if file is None or file.used + size > len(file):
            handle = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            handle.truncate(_file_size(size, _written(owner)))
            file = _files[owner] = _File(handle.fileno(), 0, access=mmap.ACCESS_READ)
            file.handle, file.owner, file.successors = handle, owner, {}
            _open[id(file)] = file
            weakref.finalize(file, handle.close)
        start = file.used
        file.used += -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    return file, start


def to_file(piece: np.ndarray, folder: str, owner: str) -> Mapped:
    """Return a read-only copy of an array that lives in a file in this folder."""
    teach_dask()
    height = max(len(piece) * _LEAST_BYTES // piece.nbytes, 1)  # transposed within the cache
    try:
        file, start = _reserve(folder, owner, piece.nbytes)
        place = start
        for first in range(0, len(piece), height):
            rest = np.ascontiguousarray(piece[first : first + height]).reshape(-1).view(np.uint8)
            while rest.size:
                written = os.pwrite(file.handle.fileno(), rest.data, place)
                rest, place = rest[written:], place + written
    except OSError as error:
        raise OSError(
            f"A worker could not write the rows that do not fit in its memory to {folder}: "
            f"{error}. Start the workers with a local directory on a larger disk, or add workers."
        ) from error
    array = np.frombuffer(file, piece.dtype, piece.size, start).reshape(piece.shape).view(Mapped)
    array.pages = file, start, piece.nbytes
    return array


def _with_arrays(piece: Any, change: Callable[[Any], Any]) -> Any:
    """Return an array or a CSR matrix with each of its arrays changed, sharing all else."""
    if not _is_csr(piece):
        return change(piece)
    changed = copy.copy(piece)
    changed.data, changed.indices, changed.indptr = map(change, _arrays(piece))
    return changed


def _is_csr(piece: Any) -> bool:
    return sp.issparse(piece) and piece.format == "csr"


def _arrays(piece: Any) -> list[Any]:
    return [piece.data, piece.indices, piece.indptr] if _is_csr(piece) else [piece]


def _may_write(worker: Worker, size: int) -> bool:
    """Return whether the worker's settings allow so many more bytes on its disk."""
    manager = worker.memory_manager
    if not (manager.memory_target_fraction or manager.memory_spill_fraction):
        return False
    spilled = worker.data.spilled_total.disk if hasattr(worker.data, "spilled_total") else 0
    return manager.max_spill is False or spilled + _written() + size <= manager.max_spill


def _array_within_memory(owner: str, array: Any) -> Any:
    is_in_memory = type(array) is np.ndarray or (type(array) is Mapped and not array.pages)
    is_numeric = is_in_memory and array.dtype.kind in "biuf"
    if not (_IS_POSSIBLE and is_numeric and array.nbytes >= _LEAST_BYTES):
        return array
    for worker in workers_here():  # a piece can arrive outside any task
        if limit := worker.memory_manager.memory_limit:
            has_room = worker.monitor.get_process_memory() <= _RESIDENT_SHARE * limit
            if has_room or not _may_write(worker, array.nbytes):
                return array
            give_back_memory()
            return to_file(array, worker.local_directory, owner)
    return array


def within_memory(piece: Any, owner: str) -> Any:
    """Return the piece, in a file if the worker that runs this is short of memory."""
    return _with_arrays(piece, partial(_array_within_memory, owner))


def plain(piece: Any) -> Any:
    """Return the piece as the kernels expect it, in the same place."""
    is_ours = any(isinstance(array, Mapped) for array in _arrays(piece))
    return _with_arrays(piece, np.asarray) if is_ours else piece


def give_back_memory() -> None:
    """Return to the system what Arrow has kept from reading files, which Dask would count."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()


def pages_of(pieces: Sequence[Any]) -> list[Pages]:
    """Return where those of the pieces lie that are in files."""
    arrays = (array for piece in pieces for array in _arrays(piece))
    return [array.pages for array in arrays if isinstance(array, Mapped) and array.pages]


def _read_ahead(file: _File, start: int, length: int) -> None:
    for first in range(start, start + length, READ_AHEAD_BYTES):
        file.madvise(mmap.MADV_WILLNEED, first, min(READ_AHEAD_BYTES, start + length - first))


@contextmanager
def reading(pages: Sequence[Pages]) -> Iterator[None]:
    """Have the system read these pages and the next ones ahead, and then not count them as ours.

    Rounds visit the blocks in much the same order, so the next are those that came next last time.
    """
    for file, start, length in pages:
        _read_ahead(file, start, length)
    if pages:
        file, start, _ = pages[0]
        file.successors[file.last] = [span[1:] for span in pages if span[0] is file]
        file.last = start
        for span in file.successors.get(start, ()):
            _read_ahead(file, *span)
    try:
        yield
    finally:
        for file, start, length in pages:
            file.madvise(mmap.MADV_DONTNEED, start, length)
