"""Calls the C extension, which takes each tile of rows from X to the loss and back in cache.

With ``Z = [X P, 1]``, the residuals R and their curvatures H, one pass can add up ``X^T R V``,
``R^T F`` and ``H^T F`` for some adjacent columns F of Z, and a few more sums that c/job.h lists.
`compiled` builds the kernels of `passes` from those.
"""

from __future__ import annotations

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Chunk, ListedChunk
from dfwlearn.kernels.losses.base import NumberLoss
from dfwlearn.kernels.losses.huber import Huber
from dfwlearn.kernels.losses.likelihoods import Logistic, Softmax
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.losses.tweedie import Poisson, Tweedie
from dfwlearn.kernels.matrix import Array, Matrix, tile_rows, tiles, to_dense

ABSENCE = "the C extension was not built"
"""Why there is no instruction set, if there is none."""


def _absence(error: ImportError) -> str:
    if find_spec("dfwlearn.kernels._fused") is not None:
        return f"the C extension cannot be loaded: {error}"
    if other := next(Path(__file__).parent.glob("_fused.*.so"), None):
        return f"the C extension cannot be loaded: {other.name} was built for another Python"
    return ABSENCE


try:
    from dfwlearn.kernels import _fused as extension

    INSTRUCTION_SETS = extension.instruction_sets()
    """Those that the extension can use on this processor, the fastest first."""
except ImportError as error:
    INSTRUCTION_SETS = ()
    ABSENCE = _absence(error)

LOSSES = {Softmax: 0, Logistic: 1, Squared: 2, Huber: 3, Poisson: 4, Tweedie: 5}
"""The losses that are compiled, with their numbers in c/job.h. A subclass is not."""

_PANEL_ROWS = 8192  # of one call: its sums stay accurate in single precision, and Ctrl-C is heard
_ROWS_PER_FACTOR_ROW = 8  # a call copies the factors, which this many sparse rows make up for
_FEWEST_ROWS = 256  # of a panel that must be copied first


def is_readable(A: Matrix) -> bool:
    """Return whether the extension can read a matrix as it is."""
    return A.dtype in (np.float32, np.float64)


def _stored(name: str, A: Matrix, rows: slice) -> dict[str, Array]:
    """Return the pattern of some rows of a CSR matrix, without a copy."""
    return {f"{name}_pointers": A.indptr[rows.start : rows.stop + 1], f"{name}_indices": A.indices}


def named(name: str, A: Matrix) -> dict[str, Array]:
    """Return a dense or CSR matrix as the extension takes it."""
    if not sp.issparse(A):
        return {name: A}
    return {name: A.data, **_stored(name, A, slice(0, A.shape[0]))}


def _features(chunk: Chunk, rows: slice, dtype: DTypeLike) -> dict[str, Any]:
    X, centre = chunk.X, chunk.x_centre
    if not sp.issparse(X):
        panel = X[rows] if is_readable(X) else X[rows].astype(_exact_type(X))
        return {"X": panel, "x_shift": centre.mean}
    if centre.before is not None or not is_readable(X):
        X = centre.panel(X, rows, dtype).tocsr()
        rows = slice(0, X.shape[0])
    shift = centre.after if centre.after.any() else None
    return {"X": X.data, "x_shift": shift, **_stored("X", X, rows)}


def _exact_type(A: Array) -> np.dtype[Any]:
    """Return the narrowest float that holds these numbers; they are shifted before rounding."""
    return np.dtype(np.float32 if np.can_cast(A.dtype, np.float32) else np.float64)


def _targets(chunk: Chunk, rows: slice) -> dict[str, Any]:
    y, kind, m = chunk.y, type(chunk.loss), chunk.n_outputs
    if isinstance(chunk, ListedChunk):
        return {"y": y.data, **_stored("y", y, rows)}
    if kind is Softmax:
        return {"y_indices": y[rows]}
    if kind is Logistic:
        return _stored("y", y, rows)
    centre = chunk.y_centre
    units = {
        "y_shift": np.zeros(m) if centre is None else centre.mean,
        "y_scale": np.ones(m) if centre is None else centre.divisors,
    }
    if sp.issparse(y) and is_readable(y):
        return {"y": y.data, **_stored("y", y, rows), **units}
    panel = to_dense(y[rows])
    return {"y": panel if is_readable(panel) else panel.astype(_exact_type(panel)), **units}


def _is_masked(chunk: Chunk) -> bool:
    return chunk.loss.is_masked or isinstance(chunk, ListedChunk)


def _panels(chunk: Chunk) -> Iterator[slice]:
    """Return the rows of each call."""
    (n, d), m = chunk.X.shape, chunk.n_outputs
    is_sparse = sp.issparse(chunk.X)
    copied = 0 if is_sparse or is_readable(chunk.X) else d
    if isinstance(chunk.loss, NumberLoss) and not is_readable(chunk.y):
        copied += m
    sparse_sides = d * is_sparse + m * _is_masked(chunk)
    rows = max(_PANEL_ROWS, _ROWS_PER_FACTOR_ROW * sparse_sides)
    return tiles(n, min(rows, max(_FEWEST_ROWS, 2 * tile_rows(copied))) if copied else rows)


def fused_pass(
    chunk: Chunk,
    P: Array,
    Q: Array | None,
    b: Array,
    dtype: DTypeLike,
    *,
    V: Array | None = None,
    appends_h: bool = False,
    first_of_F: int = 0,
    **sums: Any,
) -> float:
    """Return the loss, and add to the arrays of zeros in `sums`, which c/job.h names.

    The scores are the last columns of ``X @ P`` times ``Q.T``, plus b; None stands for Q = I.
    """
    assert chunk.instructions is not None
    centre, XS = chunk.x_centre, sums.get("XS")
    P = centre.scaled(P)
    # A dense X is centred as it is copied into the cache, and a sparse one after the products.
    is_late = sp.issparse(chunk.X) and centre.after.any()
    offset = centre.after.astype(P.dtype) @ P if is_late else np.zeros(P.shape[1])
    model = {"P": P, "offset": offset - b if Q is None else offset, "Q": Q, "b": b, "V": V}
    loss = LOSSES[type(chunk.loss)], chunk.loss.parameter, _is_masked(chunk)
    settings = chunk.instructions, np.dtype(dtype) == np.float32, *loss
    value = chunk.constant
    for rows in _panels(chunk):
        arrays = model | sums | _features(chunk, rows, dtype) | _targets(chunk, rows)
        arrays["w"] = chunk.w
        for name in "w", "h", "Z", "HT", "luck", "lengths":
            if (whole := arrays.get(name)) is not None:
                arrays[name] = whole[:, rows] if name == "HT" else whole[rows]
        value += extension.run(*settings, rows.stop - rows.start, appends_h, first_of_F, arrays)
    if XS is not None and centre.scale is not None:
        XS /= centre.scale[:, None]
    return value
