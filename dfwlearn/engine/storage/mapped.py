"""Keeps the pieces that a worker has no room for in files that are mapped into its memory.

Dask's own spilling would write a block again each time that it had been read. A mapped piece is
written once, by rows, and the kernels read it in place. The files have no names, so they vanish
with the last piece in them, or with the process.

A worker near its limit spills all that it has, mapped or not. A mapped piece is then spilled as a
mere reference to its file, which is kept open until the fit that owns it ends.
"""

from __future__ import annotations

import copy
import mmap
import os
import pickle
import sys
import tempfile
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from dask.sizeof import sizeof

from dfwlearn.engine.cluster.whereabouts import in_dask_task, workers_here

_RESIDENT_SHARE = 0.45  # of a worker's memory; Dask spills from 0.6, and a fit needs room to work
LEAST_BYTES = 2**20  # a smaller piece may be joined to others, which would copy it back
_FILE_BYTES = 2**32  # of address space. A file holds a descriptor, so pieces share one.
READ_AHEAD_BYTES = 2**19  # at a time; Linux cuts a request down to about this
_IS_POSSIBLE = hasattr(mmap, "MADV_DONTNEED") and hasattr(os, "pwrite")


T = TypeVar("T")
_IS_SPILLING = ContextVar("is_spilling", default=False)
_kinds_with_pages: dict[type, Callable[[Any], Any]] = {}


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
_referred: dict[tuple[str, int], _File] = {}


class Mapped(np.ndarray):
    """An array in a file. One that is sent to another worker is placed there anew."""

    pages: Pages | None = None

    def __array_finalize__(self, parent: Any) -> None:
        is_view = isinstance(parent, Mapped) and self.base is not None
        self.pages = parent.pages if is_view and np.may_share_memory(self, parent) else None

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.pages is None:
            return np.asarray(self).__reduce_ex__(protocol)
        file = self.pages[0]
        if not _IS_SPILLING.get():
            with reading([self.pages]):
                return within_memory, (np.array(self), file.owner)
        _referred[file.owner, id(file)] = file
        offset = self.ctypes.data - np.frombuffer(file, np.uint8).ctypes.data
        layout = self.shape, self.dtype, offset, self.strides
        return _recalled, ((file.owner, id(file)), layout, *self.pages[1:])


def _recalled(key: tuple[str, int], layout: tuple[Any, ...], start: int, length: int) -> Mapped:
    file, (shape, dtype, offset, strides) = _referred[key], layout
    array = np.ndarray(shape, dtype, file, offset, strides).view(Mapped)
    array.pages = file, start, length
    return array


def forget(owner: str) -> None:
    """Let go of the files that spilled pieces of a fit refer to."""
    for key in [key for key in list(_referred) if key[0] == owner]:
        del _referred[key]


def spills_by_reference(kind: type[T], pages: Callable[[T], Any]) -> None:
    """Teach Dask to spill values of this kind without the content of their `pages`."""
    _kinds_with_pages[kind] = pages


def _is_called_by(function: Any) -> bool:
    return any(frame.f_code is function.__code__ for frame, _ in traceback.walk_stack(None))


@cache
def _teach_dask(kind: type[T]) -> None:
    """Do so once the first piece is written, since it imports `distributed`."""
    from distributed.protocol import dask_deserialize, dask_serialize, serialize_bytelist

    pages = _kinds_with_pages[kind]

    @dask_serialize.register(kind)
    def pack(value: T, context: Any = None) -> tuple[dict[str, Any], list[bytes]]:
        # A message to another process has a context, but the arrays of a sparse matrix in it do
        # not. So only the function that Dask spills with gets a reference.
        if context or not (pages(value) and _is_called_by(serialize_bytelist)):
            raise NotImplementedError  # so Dask pickles it, content and all
        token = _IS_SPILLING.set(True)
        try:
            return {}, [pickle.dumps(value, pickle.HIGHEST_PROTOCOL)]
        finally:
            _IS_SPILLING.reset(token)

    @dask_deserialize.register(kind)
    def unpack(header: Any, frames: list[bytes]) -> T:
        return pickle.loads(b"".join(frames))


spills_by_reference(Mapped, lambda array: array.pages)


@sizeof.register(Mapped)
def _held_bytes(array: Mapped) -> int:
    """Return the size that Dask is to go by.

    It asks twice. Within the task, the answer is for the scheduler, which must know what moving the
    array would cost. Outside it, the answer decides what is spilled, and a file needs no spilling.
    """
    return 0 if array.pages and not in_dask_task() else array.nbytes


def _reserve(folder: str, owner: str, size: int) -> tuple[_File, int]:
    """Return a file in the folder, and where in it `size` bytes can go."""
    with _lock:
        file = _files.get(owner)
        if file is None or file.used + size > len(file):
            handle = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            handle.truncate(max(_FILE_BYTES, size))
            file = _files[owner] = _File(handle.fileno(), 0, access=mmap.ACCESS_READ)
            file.handle, file.owner, file.successors = handle, owner, {}
            weakref.finalize(file, handle.close)
        start = file.used
        file.used += -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    return file, start


def to_file(piece: np.ndarray, folder: str, owner: str) -> Mapped:
    """Return a read-only copy of an array that lives in a file in this folder."""
    for kind in _kinds_with_pages:
        _teach_dask(kind)
    height = max(len(piece) * LEAST_BYTES // piece.nbytes, 1)  # transposed within the cache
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


def _array_within_memory(owner: str, array: Any) -> Any:
    is_numeric = type(array) is np.ndarray and array.dtype.kind in "biuf"
    if not (_IS_POSSIBLE and is_numeric and array.nbytes >= LEAST_BYTES):
        return array
    for worker in workers_here():  # a piece can arrive outside any task
        if limit := worker.memory_manager.memory_limit:
            if worker.monitor.get_process_memory() <= _RESIDENT_SHARE * limit:
                return array
            give_back_memory()
            return to_file(array, worker.local_directory, owner)
    return array


def within_memory(piece: Any, owner: str) -> Any:
    """Return the piece, in a file if the worker that runs this is short of memory."""
    return _with_arrays(piece, partial(_array_within_memory, owner))


def plain(piece: Any) -> Any:
    """Return the piece as the kernels expect it, in the same place."""
    if not pages_of([piece]):
        return np.asarray(piece) if isinstance(piece, Mapped) else piece
    return _with_arrays(piece, np.asarray)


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
