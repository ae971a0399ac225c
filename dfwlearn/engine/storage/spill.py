"""Keeps the pieces of a lazy input in memory up to a limit, and the rest in temporary files."""

from __future__ import annotations

import os
import pickle
import tempfile
import threading
import uuid
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from dfwlearn.engine.partition import Size, size_of
from dfwlearn.engine.storage.mapped import READ_AHEAD_BYTES


@dataclass(frozen=True)
class Spilled:
    """A piece on disk."""

    path: str

    def read_ahead(self) -> None:
        """Have the system begin to read the file, where it takes such advice."""
        if hasattr(os, "posix_fadvise"):
            with open(self.path, "rb") as file:
                for start in range(0, os.fstat(file.fileno()).st_size, READ_AHEAD_BYTES):
                    os.posix_fadvise(file.fileno(), start, READ_AHEAD_BYTES, os.POSIX_FADV_WILLNEED)

    def load(self) -> Any:
        """Read the piece; an array is mapped, so it leaves memory when it is dropped."""
        if self.path.endswith(".npy"):
            return np.asarray(np.load(self.path, mmap_mode="r"))
        with open(self.path, "rb") as file:
            return pickle.load(file)


class Store:
    """Decides piece by piece, as they are computed, which ones stay in memory."""

    def __init__(self, limit: int) -> None:
        self._room = limit
        self._lock = threading.Lock()
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._closed = False

    def put(self, piece: Any) -> tuple[Any, Size]:
        """Return the piece or a `Spilled` in its place, and its size."""
        size = size_of(piece)
        with self._lock:
            if size[1] <= self._room or not size[0] or self._closed:
                self._room -= size[1]
                return piece, size
            if self._folder is None:
                parent = dask.config.get("temporary-directory", None)
                if parent:
                    os.makedirs(parent, exist_ok=True)
                self._folder = tempfile.TemporaryDirectory(
                    prefix="dfwlearn-", dir=parent, ignore_cleanup_errors=True
                )
            mappable = isinstance(piece, np.ndarray) and not piece.dtype.hasobject
            name = uuid.uuid4().hex + (".npy" if mappable else ".pickle")
            path = os.path.join(self._folder.name, name)
        try:
            with open(path, "wb") as file:
                if mappable:
                    np.save(file, np.ascontiguousarray(piece))  # by rows, as the kernels read
                else:
                    pickle.dump(piece, file, protocol=pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise OSError(
                f"Could not spill the data to {os.path.dirname(path)}: {error}. Point Dask's "
                "'temporary-directory' setting at a larger disk, or raise 'dfwlearn.memory-limit'."
            ) from error
        return Spilled(path), size

    def close(self) -> None:
        """Delete the files."""
        with self._lock:
            self._closed = True
            if self._folder is not None:
                self._folder.cleanup()
