"""One reading of some long vectors, which combines them and takes products with the result.

An operand is a vector, or a matrix with one in each row. One that is shorter than the result
counts as padded with zeros. The NumPy code here is the reference for c/sweep.h.
"""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels import fused
from dfwlearn.kernels.matrix import Array

_STRETCH = 2**16  # entries of a temporary that stays in the second cache


def sweep(
    result: Array,
    factors: list[float],
    terms: list[Array],
    others: list[Array],
    instructions: str | None,
    part: slice,
) -> Array:
    """Set a `part` of `result` to the sum of any terms; return its products with the `others`.

    The result may be one of the terms, and its beginning one of the others.
    """
    if instructions is not None:
        arguments = result, factors, terms, others, part.start, part.stop
        return np.array(fused.extension.sweep(instructions, *arguments))
    terms, others = [np.atleast_2d(A) for A in terms], [np.atleast_2d(A) for A in others]
    shares = np.split(np.array(factors, result.dtype), np.cumsum([len(A) for A in terms]))
    products = [np.zeros(len(A)) for A in others]
    for start in range(part.start, part.stop, _STRETCH):
        own = slice(start, min(start + _STRETCH, part.stop))
        if terms:
            total = np.zeros_like(result[own])
            for share, A in zip(shares, terms, strict=False):
                rows = A[:, own]
                total[: rows.shape[1]] += share * rows[0] if len(A) == 1 else share @ rows
            result[own] = total
        for product, A in zip(products, others, strict=True):
            product += A[:, own] @ result[own][: A[:, own].shape[1]]
    return np.concatenate([np.zeros(0), *products])
