"""Lets Dask spill a piece that is in a file already, as a mere reference to that file.

A worker near its limit spills all that it has, mapped or not. The file is kept open for as long as
Dask has the spilled key, so it goes with the key, however the fit or its client ends.
"""

from __future__ import annotations

import asyncio
import pickle
import traceback
from collections.abc import Callable, Container
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")

_CHECK_SECONDS = 0.5  # Dask tells no one when it drops a spilled key, so we look this often

referred: ContextVar[list[Any] | None] = ContextVar("referred", default=None)
"""While a value is being spilled, the files that it refers to. At other times None."""

_kinds_with_pages: dict[type, Callable[[Any], Any]] = {}
_held: dict[tuple[int, Any], list[Any]] = {}  # the files of each spilled key of each store


def spills_by_reference(kind: type[T], pages: Callable[[T], Any]) -> None:
    """Teach Dask to spill values of this kind without the content of their `pages`."""
    _kinds_with_pages[kind] = pages


def teach_dask() -> None:
    """Register the kinds. That imports `distributed`, so it waits for the first file."""
    for kind in _kinds_with_pages:
        _register(kind)


def _being_spilled() -> tuple[Container[Any], Any] | None:
    """Return the store and the key that Dask is writing, if it is that which calls."""
    from distributed.spill import Slow

    for frame, _ in traceback.walk_stack(None):
        if frame.f_code is Slow.__setitem__.__code__:
            return frame.f_locals["self"].weight_by_key, frame.f_locals["key"]
    return None


def _hold(files: list[Any], store: Container[Any], key: Any) -> None:
    """Keep the files open until the store has lost the key."""
    loop, place = asyncio.get_running_loop(), (id(store), key)

    def check() -> None:
        if key in store:
            loop.call_later(_CHECK_SECONDS, check)
        else:
            del _held[place]

    if place not in _held:
        loop.call_later(_CHECK_SECONDS, check)
    _held[place] = list({id(file): file for file in _held.get(place, []) + files}.values())


@cache
def _register(kind: type[T]) -> None:
    from distributed.protocol import dask_deserialize, dask_serialize

    pages = _kinds_with_pages[kind]

    @dask_serialize.register(kind)
    def pack(value: T) -> tuple[dict[str, Any], list[bytes]]:
        spilled = _being_spilled() if pages(value) else None
        if spilled is None:
            raise NotImplementedError  # so Dask pickles it, content and all
        files: list[Any] = []
        token = referred.set(files)
        try:
            frame = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        finally:
            referred.reset(token)
        _hold(files, *spilled)
        return {}, [frame]

    @dask_deserialize.register(kind)
    def unpack(header: Any, frames: list[bytes]) -> T:
        return pickle.loads(b"".join(frames))
