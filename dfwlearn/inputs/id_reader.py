"""The one reader of a column of ids."""

from __future__ import annotations

from typing import Any

import numpy as np

from dfwlearn.inputs.cells import is_gap
from dfwlearn.inputs.frames import to_array
from dfwlearn.kernels.matrix import Array


class UnhashableIdError(TypeError, ValueError):
    """scikit-learn asks for the first of these, and `fit_entries` has always raised the second."""


def _refuse_missing(is_missing: Array, column: str, data: Any, is_piece: bool) -> None:
    if not is_missing.any():
        return
    place = int(is_missing.ravel().argmax())
    if hasattr(data, "iloc"):
        row = f"the row labelled {data.index[[place]].tolist()[0]!r}"
    else:
        row = f"row {place}" + " of one of its chunks" * is_piece
    label = getattr(data, "name", None)
    of = f" of column {label!r}" if isinstance(label, str) and repr(label) not in column else ""
    raise ValueError(
        f"{column} has a missing id (NaN, None or infinity) in {row}{of}. Drop such rows, or "
        "give them an id of their own."
    )


def _is_missing(value: Any) -> bool:
    return is_gap(value) or (isinstance(value, float | np.floating) and bool(np.isinf(value)))


def refuse_inexact(floats: Array, column: str, what: str = "ids") -> None:
    """Refuse floats so large that neighbouring whole numbers round to the same one."""
    largest = float(np.abs(floats).max(initial=0))
    if largest >= 2 ** (np.finfo(floats.dtype).nmant + 1):
        in_pipeline = (
            " In a pipeline, set_output(transform='pandas') stops them from becoming floats."
        )
        raise ValueError(
            f"{column} has {what} such as {largest:.6g} as {floats.dtype}, which is too short to "
            f"tell them apart. Keep the {what} as text, or as integers; with gaps, pandas needs "
            f"the dtype 'Int64' for that.{in_pipeline * (what == 'ids')}"
        )


def _of_objects(ids: Array, column: str, data: Any, is_piece: bool) -> Array:
    """Check ids that are objects, and give numbers a NumPy dtype if that keeps them exact."""
    values = ids.ravel().tolist()
    try:
        distinct = set(values)
    except TypeError as error:
        raise UnhashableIdError(
            f"{column} holds ids, and each id argument must be a string or a number, or at least "
            f"hashable: {error}."
        ) from None
    if any(map(_is_missing, distinct)):
        _refuse_missing(np.array([_is_missing(value) for value in values]), column, data, is_piece)
    for kind in {type(value) for value in distinct} & {float, np.float64, np.float32}:
        refuse_inexact(np.array([value for value in distinct if type(value) is kind]), column)
    if not all(isinstance(value, int | float | np.number) for value in distinct):
        return ids
    plain = np.array(ids.tolist())
    return plain if set(plain.ravel().tolist()) == distinct else ids


def read_ids(data: Any, column: str, is_piece: bool = False) -> Array:
    """Return checked ids as an array of any shape, with text as objects.

    `column` is what messages call them, and `is_piece` says that they are part of a Dask input.
    """
    if np.ma.is_masked(data):
        _refuse_missing(np.ma.getmaskarray(data), column, data, is_piece)
    # In a list with a string, NumPy would spell out a number or a NaN.
    ids = np.array(data, object) if isinstance(data, list | tuple) else to_array(data)
    if ids.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {column} holds complex numbers.")
    if ids.dtype.kind in "OUST":
        return _of_objects(ids.astype(object, copy=False), column, data, is_piece)
    if ids.dtype.kind in "fmM":
        _refuse_missing(~np.isfinite(ids), column, data, is_piece)
    if ids.dtype.kind == "f":
        refuse_inexact(ids, column)
    return ids
