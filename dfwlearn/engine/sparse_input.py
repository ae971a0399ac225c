"""Sparse arrays as they come from a user: SciPy's, which may be malformed, and pydata/sparse's.

SciPy trusts a matrix's indices, and its compiled code follows a wrong one out of bounds. So they
are checked here, before anything converts, slices or multiplies the matrix.
"""

from __future__ import annotations

import itertools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

_CHUNK = "A chunk of the input"


def is_pydata(data: Any) -> bool:
    """Return whether `data` is an array of pydata/sparse, without importing that."""
    return isinstance(data, getattr(sys.modules.get("sparse"), "SparseArray", ()))


def leaves_out_nan(data: Any) -> bool:
    """Return whether `data` is a table of pydata/sparse whose unstored entries are NaN."""
    return is_pydata(data) and data.ndim == 2 and bool(data.fill_value != data.fill_value)


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _check_integers(name: str, values: Any, count: int) -> None:
    _require(values.shape == (count,), f"{name} has shape {values.shape}, and not ({count},)")
    _require(values.dtype.kind in "iu" or not count, f"{name} has dtype {values.dtype}")


def _check_indices(name: str, indices: Any, count: int, length: int) -> None:
    _check_integers(name, indices, count)
    for index in (indices.min(), indices.max()) if count else ():
        _require(0 <= index < length, f"{name} holds {index}, outside 0 to {length - 1}")


def _check_compressed(A: Any, n_lines: int, length: int) -> None:
    """Check the rows of a CSR matrix, or the like: `n_lines` of them, each of this `length`."""
    pointers, count = A.indptr, len(A.data)
    _check_integers("indptr", pointers, n_lines + 1)
    _require(pointers[0] == 0, f"indptr starts at {pointers[0]}, and not at 0")
    _require((pointers[:-1] <= pointers[1:]).all(), "indptr decreases")
    _require(pointers[-1] == count, f"indptr ends at {pointers[-1]}, but data has {count} entries")
    _check_indices("indices", A.indices, count, length)


def _check_coordinates(A: Any) -> None:
    coordinates = A.coords if hasattr(A, "coords") else (A.row, A.col)
    _require(len(coordinates) == A.ndim, f"it has coordinates along {len(coordinates)} axes")
    for axis, (indices, length) in enumerate(zip(coordinates, A.shape, strict=True)):
        _check_indices(f"the index along axis {axis}", indices, len(A.data), length)


def _check_lists(A: Any) -> None:
    lengths = list(map(len, A.rows))
    _require(len(lengths) == A.shape[0], f"rows has {len(lengths)} lists")
    _require(lengths == list(map(len, A.data)), "the lists of rows and data differ in length")
    _check_indices("rows", np.array([*itertools.chain(*A.rows)]), sum(lengths), A.shape[1])


def _check_structure(A: Any) -> None:
    n, m = (1, *A.shape)[-2:]
    form = A.format
    if form == "gcxs":
        form = "csr" if A.compressed_axes == (0,) else "csc"
    if form in ("csr", "csc", "coo"):
        _require(A.data.ndim == 1, f"data has shape {A.data.shape}")
    if form == "csr":
        _check_compressed(A, n, m)
    elif form == "csc":
        _check_compressed(A, m, n)
    elif form == "bsr":
        _check_compressed(A, n // A.blocksize[0], m // A.blocksize[1])
    elif form == "coo":
        _check_coordinates(A)
    elif form == "lil":
        _check_lists(A)
    elif form == "dia":
        _check_integers("offsets", A.offsets, len(A.data))


def _refuse_malformed(data: Any, name: str) -> None:
    """Refuse a sparse array whose indices do not fit its shape; pass anything else."""
    if not (sp.issparse(data) or (is_pydata(data) and data.ndim == 2)):
        return
    try:
        _check_structure(data)
    except ValueError as fault:
        raise ValueError(
            f"{name} is a malformed {data.format.upper()} matrix of shape {data.shape}: {fault}. "
            "Check the code that built it."
        ) from None


def _from_pydata(A: Any) -> Any:
    """Return the stored entries. Going by the arrays spares pydata/sparse its seconds of JIT."""
    A = A if A.format in ("coo", "gcxs") else A.asformat("coo")
    values = A.data.astype(np.float32) if A.dtype == np.float16 else A.data  # SciPy has no halves
    if A.format == "coo":
        return sp.coo_matrix((values, tuple(A.coords)), A.shape)
    kind = sp.csr_matrix if A.compressed_axes == (0,) else sp.csc_matrix
    return kind((values, A.indices, A.indptr), A.shape)


def checked_sparse(data: Any, name: str, allows_gaps: bool = False) -> Any:
    """Return a sound SciPy matrix for any sparse table, and anything else as it is.

    A vector of pydata/sparse becomes dense. With `allows_gaps`, the unstored entries may be NaN.
    """
    _refuse_malformed(data, name)
    if not is_pydata(data):
        return data
    if data.ndim < 2:
        return data.todense()
    if data.ndim > 2:
        raise ValueError(f"{name} has {data.ndim} dimensions; a sparse input can have at most 2.")
    if data.fill_value != 0 and not (allows_gaps and leaves_out_nan(data)):
        raise ValueError(
            f"{name} is a sparse array whose fill_value is {data.fill_value}, but it must be 0"
            f"{' or NaN' * allows_gaps}. Pass it dense, with todense()."
        )
    return _from_pydata(data)


def joinable(chunks: Sequence[Any]) -> tuple[Any, ...]:
    """Return checked chunks: SciPy's if any is sparse, unless that would turn gaps into zeros."""
    if all(map(leaves_out_nan, chunks)):
        for chunk in chunks:
            _refuse_malformed(chunk, _CHUNK)
        return tuple(chunks)
    return tuple(checked_sparse(chunk, _CHUNK) for chunk in chunks)
