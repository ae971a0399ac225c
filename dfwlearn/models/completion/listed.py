"""Turns three columns, of row ids, column ids and values, into the matrix that they list."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.base import Engine
from dfwlearn.engine.graph import check_indexes
from dfwlearn.engine.partition import Source, check_lengths, is_lazy
from dfwlearn.engine.regroup import regrouped
from dfwlearn.engine.session import collect
from dfwlearn.fitting.context import FitContext
from dfwlearn.inputs import read
from dfwlearn.inputs.convert import to_matrix
from dfwlearn.inputs.id_reader import read_ids
from dfwlearn.inputs.id_warnings import fitted_table
from dfwlearn.inputs.ids import DistinctIds, codes_of, distinct_ids, without_synonyms
from dfwlearn.inputs.warn import users_stacklevel
from dfwlearn.kernels.matrix import Array, Matrix, to_dense
from dfwlearn.models.completion.axis import Axis
from dfwlearn.models.completion.summary import averaged

_NO_ENTRY = "values has no observed entry: it is empty, or all NaN."


def _not_a_column(name: str, shape: Any) -> ValueError:
    return ValueError(
        f"{name} must be one column, with an item for each entry; its shape is {shape}."
    )


def _to_id_column(name: str, is_piece: bool, piece: Any) -> Array:
    ids = read_ids(piece, name, is_piece)
    if ids.ndim != 1:
        raise _not_a_column(name, ids.shape)
    return ids


def _to_values(piece: Any) -> Array:
    table = to_matrix(piece, "values", vector=True)
    if table.shape[1] != 1:
        raise _not_a_column("values", table.shape)
    values = to_dense(table)[:, 0]
    if np.isinf(values).any():
        raise ValueError("Input values contains infinity. Drop those entries.")
    return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)


def _sources(rows: Any, cols: Any, values: Any) -> list[Source]:
    for name, column in {"rows": rows, "cols": cols}.items():
        if column is None:
            raise ValueError(f"{name} is None; expected a column with an item for each entry.")
    sources = [
        read.source("rows", rows, partial(_to_id_column, "rows", is_lazy(rows))),
        read.source("cols", cols, partial(_to_id_column, "cols", is_lazy(cols))),
        read.numeric_source("values", values, _to_values),
    ]
    counted = sources[0 if values is None else -1].data
    if not is_lazy(counted) and not len(counted):
        raise ValueError(_NO_ENTRY)
    read.check_known_lengths(*sources)
    return sources


def _summarise(start: int, rows: Array, cols: Array, values: Array | None) -> tuple[Any, ...]:
    """Return the ids of both kinds, how many values are observed, and 1 for doubles."""
    values = np.ones(len(rows)) if values is None else values
    return (
        DistinctIds(distinct_ids(rows)),
        DistinctIds(distinct_ids(cols)),
        np.count_nonzero(~np.isnan(values)),
        int(values.dtype != np.float32),
    )


def _placed(
    start: int, rows: Array, cols: Array, values: Any, row_ids: Array, column_ids: Array
) -> Matrix:
    values = np.ones(len(rows)) if values is None else values
    places = codes_of(rows, row_ids), codes_of(cols, column_ids)
    return sp.coo_matrix((values, places), (len(row_ids), len(column_ids)))


def _means(entries: Matrix) -> Matrix:
    return averaged(entries)[0]


def _stored(start: int, A: Matrix) -> int:
    return A.nnz


@dataclass(frozen=True)
class Listed:
    """The loaded matrix, with the ids of its rows and columns."""

    engine: Engine
    row_ids: Array
    column_ids: Array
    dtype: type[np.floating[Any]]


def load_listed(context: FitContext[Any], rows: Any, cols: Any, values: Any) -> Listed:
    """Load the matrix. Of Dask columns, only the distinct ids come to the driver."""
    sources = _sources(rows, cols, values)
    rows, cols, values = (source.data for source in sources)
    if any(map(is_lazy, (rows, cols, values))):
        table = context.load(sources)
        found = table.scan(_summarise)
    else:
        check_indexes(sources, {})
        table, found = None, _summarise(0, rows, cols, values)
    in_rows, in_columns, n_observed, doubles = found
    if not n_observed:
        raise ValueError(_NO_ENTRY)

    row_ids = fitted_table(in_rows.ids, n_observed, "rows")
    column_ids = fitted_table(in_columns.ids, n_observed, "cols")
    if table is None:
        matrix = _means(_placed(0, rows, cols, values, row_ids, column_ids))
    else:
        shape = len(row_ids), len(column_ids)
        matrix = regrouped(table, shape, _means, _placed, row_ids, column_ids)
    engine = context.load([Source("the entries", matrix, sp.csr_matrix)])

    if values is not None and (repeats := n_observed - engine.scan(_stored)):
        warnings.warn(
            f"rows and cols have repeated pairs: {repeats:,} of {n_observed:,} entries repeat an "
            "earlier one. Each such pair gets the mean of its values.",
            stacklevel=users_stacklevel(),
        )
    return Listed(engine, row_ids, column_ids, np.float64 if doubles else np.float32)


def new_rows(rows: Any, cols: Any, values: Any, columns: Axis) -> tuple[Array, Matrix]:
    """Return the ids of some rows, and their entries in the columns that a model knows."""
    sources = _sources(rows, cols, values)
    lazy = [source for source in sources if is_lazy(source.data)]
    found = dict(zip((source.name for source in lazy), collect(lazy) if lazy else (), strict=True))
    rows, cols, values = (found.get(source.name, source.data) for source in sources)
    check_lengths(
        {"rows": len(rows), "cols": len(cols)} | ({} if values is None else {"values": len(values)})
    )
    ids, places = (
        without_synonyms(distinct_ids(rows)),
        columns.places(columns.read(cols), warns=True),
    )
    is_known, values = places >= 0, np.ones(len(rows)) if values is None else values
    pairs = codes_of(rows, ids)[is_known], places[is_known]
    return ids, _means(sp.coo_matrix((values[is_known], pairs), (len(ids), columns.count)))
