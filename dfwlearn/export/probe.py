"""Proves an export: both models predict on rows that are made from what the original learned."""

from __future__ import annotations

import datetime
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.export.parts import EXACT_IN_DOUBLE
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.table.codings import Coding, Levels, Numbers, Times
from dfwlearn.models.table.encoder import TableEncoder
from dfwlearn.models.table.zones import zone_named

_TOLERANCE = 1e-4  # of the largest result; the weights may have been rounded to single precision
_TIMES = 101  # across the fit's range, which meet nearly every month, weekday and hour
_ROWS = 4096  # of one prediction, so that many levels and many outputs need little memory
_ENTRIES = 32  # of a row of features
_EPOCH = datetime.datetime(1970, 1, 1)


def _difference(original: Any, twin: Any, X: Any) -> str | None:
    """Return how the twin fails on some rows, if it does."""
    methods = "decision_function", "predict_proba"
    for method in [name for name in methods if hasattr(original, name)] or ["predict"]:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of rows that are unlike the fit's, or lack names
            expected = getattr(original, method)(X)
            try:
                found = getattr(twin, method)(X)
            except Exception as error:
                return f"the exported model fails with {type(error).__name__}: {error}"
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        if not np.allclose(found, expected, rtol=0, atol=_TOLERANCE * size, equal_nan=True):
            return f"the exported model's {method} gives other values"
    return None


def check_linear(model: Any, twin: Any, coef: Array) -> None:
    """Refuse a model that does not predict by its weights, as a subclass may not."""
    sizes = np.abs(np.atleast_2d(coef)).max(axis=0).astype(np.float64)
    columns = np.argsort(-sizes)[:_ENTRIES]
    columns = np.sort(columns[sizes[columns] > 0])
    values = np.random.default_rng(0).uniform(-1, 1, (3, len(columns))) / sizes[columns]
    stored = values.ravel() / _ENTRIES, np.tile(columns, 3), len(columns) * np.arange(4)
    if fault := _difference(model, twin, sp.csr_matrix(stored, (3, len(sizes)))):
        raise ValueError(f"to_sklearn cannot convert {type(model).__name__}: {fault}.")


def _extremes(coding: Numbers) -> tuple[float, float]:
    if math.isfinite(coding.low):
        return coding.low, coding.high
    return coding.mean - coding.scale, coding.mean + coding.scale  # a saved encoder has no range


def _forms_of_times(coding: Times) -> list[list[Any]]:
    import pandas as pd

    seconds = np.linspace(*_extremes(Numbers(*coding.trend)), _TIMES).round()
    times = [_EPOCH + datetime.timedelta(seconds=second) for second in seconds]
    if coding.zone is not None:
        times = [time.replace(tzinfo=zone_named(coding.zone)) for time in times]
    forms: list[list[Any]] = [times, [time.isoformat() for time in times]]
    text, frequency = coding.written
    return [*forms, [pd.Period(text, frequency) if frequency else text]] if text else forms


def _forms(coding: Coding | None) -> list[list[Any]]:
    """Return the cells that a column can hold, in each form that they can come in."""
    if coding is None:  # the fit had only gaps
        return [[None]]
    if isinstance(coding, Levels):
        return [coding.levels.tolist() or [None]]
    if isinstance(coding, Times):
        return _forms_of_times(coding)
    numbers = [coding.mean, *_extremes(coding)]
    return [[datetime.timedelta(seconds=x) for x in numbers] if coding.is_duration else numbers]


def _columns(forms: list[list[Any]]) -> Iterator[list[Any]]:
    """Yield what to try a column with: a row alone, and all the cells with each kind of gap."""
    for cells in forms:
        yield from (cells[:1], cells, [*cells, None], [*cells, np.nan])
    yield from ([None], [np.nan])


def _series(cells: list[Any]) -> Any:
    """Return a column of the dtype that pandas infers, unless that would round long codes."""
    import pandas as pd

    is_long = any(type(cell) is int and abs(cell) >= EXACT_IN_DOUBLE for cell in cells)
    return pd.Series(cells, dtype=object if is_long else None)


def _fault(original: Any, twin: Any, columns: dict[Any, list[Any]]) -> str | None:
    """Return `_difference` on a table in which the shorter columns repeat."""
    import pandas as pd

    n = max(map(len, columns.values()))
    for start in range(0, n, _ROWS):
        rows = range(start, min(start + _ROWS, n))
        table = {
            label: _series([cells[i % len(cells)] for i in rows])
            for label, cells in columns.items()
        }
        if fault := _difference(original, twin, pd.DataFrame(table)):
            return fault
    return None


def check_table(encoder: TableEncoder, original: Any, twin: Any) -> None:
    """Refuse, by a column's name, a pipeline whose twin predicts otherwise."""
    codings = encoder._assembly().codings
    trials = {label: list(_columns(_forms(codings.get(label)))) for label in encoder._labels}
    for number in range(-max(map(len, trials.values())), 0):  # so that the gaps come together
        columns = {label: own[max(number, -len(own))] for label, own in trials.items()}
        if (fault := _fault(original, twin, columns)) is None:
            continue
        # The culprit is the column that fails when all the others are gaps.
        empty = {label: [np.nan] for label in columns}
        for label in columns if _fault(original, twin, empty) is None else ():
            if own_fault := _fault(original, twin, empty | {label: columns[label]}):
                raise ValueError(
                    f"to_sklearn cannot convert column {label!r}: on cells such as "
                    f"{columns[label][0]!r}, {own_fault.rstrip('.')}. Give the column a plainer "
                    "type, such as text, numbers or datetime64, and fit again."
                )
        raise ValueError(f"to_sklearn cannot convert this pipeline: {fault}.")
