"""The first passes over a matrix with gaps: check it, fit its offsets, and set the problem up."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.base import Engine
from dfwlearn.engine.sparse_input import checked_sparse
from dfwlearn.fitting.kernel_choice import bind_chunks
from dfwlearn.inputs.convert import describe, to_matrix, to_observed
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.scales import Table, warn_of_unequal_scales
from dfwlearn.inputs.targets import checked_moments
from dfwlearn.inputs.warn import warn
from dfwlearn.kernels.losses.base import NullFit
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.moments import Moments
from dfwlearn.models.completion.chunk import EntriesChunk, Slabs
from dfwlearn.models.completion.fit_offsets import fit_offsets
from dfwlearn.models.completion.offsets import Offsets
from dfwlearn.models.completion.units import Units, in_units
from dfwlearn.objectives.problem import Design, Problem

_LIST_COLUMNS = 4  # user, item, rating and time
_FEW_ROWS = 20  # a toy matrix of whole numbers is no list of ratings
_SAME_MEAN = 1e-12  # the rounding in the mean of equal numbers
_ID_NAME = re.compile(r"^(?i:user|item|movie|product|customer)s?$|(^|[_ ])(?i:id)$|[a-z]I[dD]$")


@dataclass(frozen=True)
class EntriesSummary:
    """The offsets, and the problem that they leave."""

    problem: Problem
    mean: float
    rows: Array
    columns: Array
    shrinkage: float
    units: Units | None

    @property
    def offsets(self) -> Offsets:
        """What is taken off the entries, once they are in their units."""
        return Offsets(self.mean + self.columns, self.shrinkage)

    def bind_chunks(self, engine: Engine) -> None:
        """Make the engine hand kernels what the offsets leave of all the entries."""
        bind_chunks(engine, EntriesChunk.of, engine.n_rows, self.offsets, self.units)


def averaged(A: Matrix) -> tuple[Matrix, Matrix | None]:
    """Return the mean of each place's entries as CSR, and their counts if any is above 1."""
    listed = A.tocoo()
    values = listed.data if listed.dtype == np.float32 else listed.data.astype(np.float64)
    is_seen = ~np.isnan(values)
    values = values[is_seen]
    places = (listed.row[is_seen], listed.col[is_seen])
    sums = sp.csr_matrix((values, places), A.shape)
    if sums.nnz == len(values):
        return sums, None
    counts = sp.csr_matrix((np.ones(len(values), values.dtype), places), A.shape)
    sums.data /= counts.data
    return sums, counts


def _tidied(A: Matrix, is_lazy: bool) -> Matrix:
    """Return `averaged`, and tell of any repeated entries."""
    means, counts = averaged(A)
    if counts is None:
        return means
    first = int(np.argmax(counts.data > 1))
    row = int(np.searchsorted(counts.indptr, first, "right")) - 1
    found = (
        f"X has repeated entries, {np.count_nonzero(counts.data > 1):,} in all, such as that of "
        f"row {row} and column {counts.indices[first]}"
    )
    if is_lazy:  # a worker's warning would reach nobody
        raise ValueError(f"One chunk of {found}. Keep one value for each pair, or their mean.")
    warnings.warn(f"{found}. Each is replaced by the mean of its values.", stacklevel=2)
    return means


def to_entries(piece: Any, is_lazy: bool = False) -> Matrix:
    """Return a CSR matrix that stores exactly the observed entries."""
    piece = checked_sparse(piece, "X", allows_gaps=True)
    if not sp.issparse(piece):
        return to_observed(piece, "X")
    if piece.ndim == 2 and piece.dtype.kind in "biuf":
        is_tidy = piece.format == "csr" and piece.has_canonical_format
        if not is_tidy or np.isnan(piece.data).any():
            piece = _tidied(piece, is_lazy)
    return sp.csr_matrix(to_matrix(piece))


def count_no_ids(A: Matrix) -> Array:
    """Return how many entries of each column could not be ids."""
    is_no_id = (A.data < 0) | (A.data != np.round(A.data))
    return np.bincount(A.indices[is_no_id], minlength=A.shape[1])


def _measure(start: int, A: Matrix, names: Names) -> tuple[Moments, Any, Array]:
    """Return the moments, the rows with any entry, and each column's entries that are no ids."""
    moments = checked_moments(A, None, "X", names, has_gaps=True)
    return moments, np.count_nonzero(np.diff(A.indptr)), count_no_ids(A)


def warn_if_table_of_ids(n: int, observed: Array, no_ids: Array, names: Names) -> None:
    """Warn of what looks like a list of (user, item, rating), given counts for each column."""
    could_be_ids = np.flatnonzero((observed == n) & (no_ids == 0)).tolist()
    named_so = [j for j in could_be_ids if names and _ID_NAME.search(str(names[j]))]
    is_list = len(observed) <= _LIST_COLUMNS and (observed == n).all() and n > _FEW_ROWS
    if len(named_so) >= 2 or (is_list and len(could_be_ids) >= 2):
        suspects = named_so if len(named_so) >= 2 else could_be_ids
        first, second = (describe(column, names) for column in suspects[:2])
        warn(
            f"Columns {first} and {second} of X look like ids, and X like a table with a row for "
            "each rating or click. It is completed as it stands. To fit the entries that it lists, "
            "call fit_entries(users, items, values)."
        )


def _warn_if_all_equal(columns: Moments) -> None:
    seen = columns.mean[columns.weight > 0]
    is_one_value = not columns.variance.any() and np.allclose(seen, seen[0], _SAME_MEAN, 0)
    if is_one_value and columns.weight.sum() > 1:
        warn(
            f"All the observed entries are equal to {seen[0]:g}, so every estimate is too, and no "
            "column ranks above another. A pair that is not listed counts as unknown, not as 0. "
            "For clicks or purchases, set unlisted='zero'."
        )


def _rows(
    start: int, A: Matrix, height: int, offsets: Offsets, units: Units | None
) -> tuple[float, Slabs]:
    rest, rows = offsets.take_off(in_units(A, units))
    table = np.column_stack([rows, np.diff(A.indptr)])
    return 0.5 * float(rest.data @ rest.data), Slabs(height, ((start, table),))


def summarise_entries(
    engine: Engine,
    kind: str | None,
    names: Names,
    dtype: type[np.floating[Any]],
    standardize: bool,
    may_be_list: bool,
) -> EntriesSummary:
    """Check the entries, fit offsets of this `kind`, and bind the rest; X `may_be_list`."""
    moments, filled, no_ids = engine.scan(_measure, names)
    if not filled:
        raise ValueError("X has no observed entry: it is all NaN, or an empty sparse matrix.")
    n = engine.n_rows
    if may_be_list:
        warn_if_table_of_ids(n, moments.weight, no_ids, names)
    _warn_if_all_equal(moments)
    units = None
    if standardize:
        units = Units.of(moments, filled, is_centred=kind is not None)
        means = (moments.mean - units.means) / units.divisors
        moments = Moments(moments.weight, means, moments.squares / units.divisors**2)
    else:
        warn_of_unequal_scales(Table("X", moments, names, "standardize"))
    mean, columns, shrinkage = fit_offsets(engine, moments, filled, kind, units)
    at_zero, table = engine.scan(_rows, n, Offsets(mean + columns, shrinkage), units)
    rows, counts = table.whole().T
    design = Design.plain(n, counts / counts.sum(), density=1 / n, dtype=dtype)
    null = NullFit.at_zero(at_zero, moments.weight, abs(mean) + abs(columns) + abs(rows).max())
    problem = Problem(design, Squared().masked(), null)
    summary = EntriesSummary(problem, mean, rows, columns, shrinkage, units)
    summary.bind_chunks(engine)
    return summary
