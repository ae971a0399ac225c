"""Lends the cores of the rounds to the driver, which has them to itself in between.

BLAS's own threads would do, but they spin for a while, on the cores that the next round needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from dfwlearn.engine.process import tuned_for_kernels

_LEAST_PRODUCTS = 8e6  # for each thread, which take a few times as long as handing them over

_LENT: ContextVar[tuple[int, ThreadPoolExecutor | None]] = ContextVar("lent", default=(1, None))


@contextmanager
def lent_to_driver(threads: int) -> Iterator[None]:
    """Let `product` and `by_rows` use this many threads, and BLAS none of its own."""
    with tuned_for_kernels(), ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        token = _LENT.set((threads, pool))
        try:
            yield
        finally:
            _LENT.reset(token)


def by_rows(work: Callable[[slice], Any], rows: int, products: float) -> None:
    """Call `work` on slices that cover the rows, side by side if its `products` are worth that."""
    threads, pool = _LENT.get()
    threads = min(threads, rows, int(products / _LEAST_PRODUCTS))
    if pool is None or threads < 2:
        work(slice(0, rows))
        return

    def run(part: int) -> None:
        with tuned_for_kernels():
            work(slice(rows * part // threads, rows * (part + 1) // threads))

    others = [pool.submit(run, part) for part in range(1, threads)]
    run(0)
    for other in others:
        other.result()


def product(A: Any, B: Any) -> Any:
    """Return ``A @ B`` for two matrices."""
    products = A.size * B.shape[1]
    if products < 2 * _LEAST_PRODUCTS:
        return A @ B
    result = np.empty((len(A), B.shape[1]), np.result_type(A, B))
    by_rows(lambda rows: np.matmul(A[rows], B, out=result[rows]), len(A), products)
    return result


def gram(A: Any) -> Any:
    """Return ``A.T @ A``."""
    parts = {}

    def square(rows: slice) -> None:
        parts[rows.start] = A[rows].T @ A[rows]

    by_rows(square, len(A), A.size * A.shape[1] / 2)
    return sum(parts[start] for start in sorted(parts))
