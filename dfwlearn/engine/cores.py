"""Lends the cores of the rounds to the driver, which has them to itself in between.

BLAS's own threads would do, but they spin for a while, on the cores that the next round needs.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from dfwlearn.engine.process import one_blas_thread_here, tuned_for_kernels

_LEAST_PRODUCTS = 8e6  # for each thread, which take a few times as long as handing them over
SWEPT = 16
"""The multiplications of a product that take as long as reading one number from memory."""
_CACHED = 2**16  # numbers of a temporary that stays in the second cache

_LENT: ContextVar[tuple[int, ThreadPoolExecutor | None]] = ContextVar("lent", default=(1, None))


@contextmanager
def lent_to_driver(threads: int) -> Iterator[None]:
    """Let `product` and `by_rows` use this many threads, and BLAS none of its own."""
    helpers = ThreadPoolExecutor(max(threads - 1, 1), initializer=one_blas_thread_here)
    with tuned_for_kernels(), helpers as pool:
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


def add_product(C: Any, A: Any, B: Any, out: Any) -> Any:
    """Write ``C + A @ B`` to `out`, which may be C, without a temporary of its size."""
    height = max(_CACHED // max(B.shape[1], 1), 1)

    def add(some: slice) -> None:
        for start in range(some.start, some.stop, height):
            rows = slice(start, min(start + height, some.stop))
            np.add(C[rows], A[rows] @ B, out=out[rows])

    by_rows(add, len(A), out.size * (len(B) + 2 * SWEPT))
    return out


def summed(work: Callable[[slice], Any], rows: int, products: float) -> Any:
    """Return the sum of what `by_rows` has `work` return, in the order of the slices."""
    parts = {}

    def keep(some: slice) -> None:
        parts[some.start] = work(some)

    by_rows(keep, rows, products)
    return functools.reduce(operator.add, (parts[start] for start in sorted(parts)))


def cross(A: Any, B: Any) -> Any:
    """Return ``A.T @ B`` for two tall matrices."""
    return summed(lambda rows: A[rows].T @ B[rows], len(A), A.size * B.shape[1])


def gram(A: Any) -> Any:
    """Return ``A.T @ A``."""
    return summed(lambda rows: A[rows].T @ A[rows], len(A), A.size * A.shape[1] / 2)
