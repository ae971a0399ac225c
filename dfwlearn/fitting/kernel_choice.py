"""Decides in each process whether its chunks run the compiled kernels or the NumPy ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from dfwlearn.engine import settings
from dfwlearn.engine.base import Call, Engine
from dfwlearn.kernels import fused
from dfwlearn.kernels.chunk import Chunk


def instruction_set(kind: str) -> str | None:
    """Return what this process runs if the driver asks for `kind`; None stands for NumPy."""
    kind = settings.kernels() if kind == "auto" else kind
    if kind == "compiled" and not fused.INSTRUCTION_SETS:
        raise RuntimeError(
            "dfwlearn.kernels is 'compiled' in Dask's configuration, but a process that holds "
            f"rows is without its C extension: {fused.ABSENCE}. Install GCC or Clang there and "
            "reinstall dfwlearn, or set dfwlearn.kernels to 'auto'."
        )
    return None if kind == "numpy" else next(iter(fused.INSTRUCTION_SETS), None)


def _chunk(kind: str, make: Callable[..., Chunk], *arguments: Any) -> Chunk:
    chunk = make(*arguments)
    if type(chunk.loss) in fused.LOSSES:
        chunk.instructions = instruction_set(kind)
    return chunk


def chunk_maker(engine: Engine, make: Callable[..., Chunk], *args: Any) -> Call:
    """Return what turns a block's first row and inputs into ``make(those, *args)``."""
    return Call(partial(_chunk, engine.kernels, make), *args)


def bind_chunks(engine: Engine, make: Callable[..., Chunk], *args: Any) -> None:
    """Make the engine hand kernels ``make(first row, *inputs, *args)``."""
    engine.bind(chunk_maker(engine, make, *args))
