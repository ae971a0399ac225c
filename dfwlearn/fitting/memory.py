"""Refuses dense arrays that a process cannot hold, before any work on them."""

from __future__ import annotations

from dask.utils import format_bytes

from dfwlearn.engine import settings
from dfwlearn.engine.base import Engine

COPIES = 6  # of a dense array that are alive at once: partial sums, the total, work space


def smallest_memory(engine: Engine | None = None) -> int:
    """Return the bytes of this process or of the smallest worker, whichever has fewer."""
    return (
        min(settings.machine_memory(), engine.memory_each) if engine else settings.machine_memory()
    )


def check_matrix_fits(what: str, shape: tuple[int, int], memory: int, advice: str) -> None:
    """Refuse a dense matrix of which one process cannot hold enough copies."""
    if 2 * COPIES * (size := 8 * shape[0] * shape[1]) > memory:
        raise ValueError(
            f"{what} works on several copies of a matrix of {shape[0]:,} x {shape[1]:,} "
            f"({format_bytes(size)} a copy), and a process has {format_bytes(memory)} of memory. "
            f"{advice}"
        )
