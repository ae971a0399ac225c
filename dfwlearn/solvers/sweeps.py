"""The driver's arithmetic on long vectors: each call reads them once, on all the cores."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from dfwlearn.engine import settings
from dfwlearn.engine.cores import SWEPT, summed
from dfwlearn.kernels import fused
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.sweep import sweep

Term = tuple[float, Array] | tuple[Array, Array]
"""A factor and a vector; or several factors, and a matrix with a vector in each row."""


def driver_instructions() -> str | None:
    """Return the instruction set of the driver's own kernels; None stands for NumPy."""
    return None if settings.kernels() == "numpy" else next(iter(fused.INSTRUCTION_SETS), None)


def combine(result: Array, terms: Sequence[Term], others: Sequence[Array] = ()) -> Array:
    """Write the sum of the `terms` to `result`, and return its products with the `others`.

    A shorter vector counts as padded with zeros.
    """
    factors: list[float] = []
    for factor, _ in terms:
        factors += factor.tolist() if isinstance(factor, np.ndarray) else [factor]
    operands = [np.ascontiguousarray(vectors, result.dtype) for _, vectors in terms]
    others = [np.ascontiguousarray(vectors, result.dtype) for vectors in others]
    read = result.size + sum(vectors.size for vectors in operands + others)
    work = partial(sweep, result, factors, operands, others, driver_instructions())
    return summed(work, len(result), SWEPT * read)


def dots(vector: Array, *others: Array) -> Array:
    """Return the products of a vector with the others, or with each of their rows."""
    return combine(np.ascontiguousarray(vector), (), others)
