"""The first passes over a matrix with gaps: check it, fit its offsets, and set the problem up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine import settings
from dfwlearn.engine.base import Engine
from dfwlearn.estimators.convert import Names, to_matrix
from dfwlearn.estimators.representation import check_matrix_fits
from dfwlearn.estimators.targets import checked_moments
from dfwlearn.estimators.trainer import Trainer
from dfwlearn.solvers.entries import EntriesObjective, Stitched
from dfwlearn.solvers.objective import Problem
from dfwlearn.solvers.offsets import fit_offsets
from dfwlearn.tasks.entries import EntriesChunk, Slabs
from dfwlearn.tasks.losses import ObservedSquared
from dfwlearn.tasks.matrix import Array, Matrix, Moments
from dfwlearn.tasks.observed import without_nan
from dfwlearn.tasks.offsets import Offsets


@dataclass(frozen=True)
class Entries:
    """The offsets, and the problem that they leave."""

    problem: Problem
    mean: float
    rows: Array
    columns: Array
    shrinkage: float


def to_entries(piece: Any) -> Matrix:
    """Return a CSR matrix that stores exactly the observed entries."""
    A = to_matrix(piece)
    if not sp.issparse(A):
        return without_nan(A)
    if (gaps := np.isnan(A.data)).any():
        pointers = A.indptr - np.concatenate([[0], np.cumsum(gaps)])[A.indptr]
        return sp.csr_matrix((A.data[~gaps], A.indices[~gaps], pointers), A.shape)
    return sp.csr_matrix(A)


def _measure(start: int, A: Matrix, names: Names) -> tuple[Moments, Any]:
    return checked_moments(A, None, "X", names, holes=True), np.count_nonzero(np.diff(A.indptr))


def _rows(start: int, A: Matrix, height: int, offsets: Offsets) -> tuple[float, Slabs]:
    rest, rows = offsets.take_off(A)
    table = np.column_stack([rows, np.diff(A.indptr)])
    return 0.5 * float(rest.data @ rest.data), Slabs(height, ((start, table),))


def survey_entries(engine: Engine, kind: str | None, names: Names) -> Entries:
    """Fit the offsets of this `kind`, and bind the chunks."""
    moments, filled = engine.scan(_measure, names)
    if not filled:
        raise ValueError("X has no observed entry: it is all NaN, or an empty sparse matrix.")
    mean, columns, shrinkage = fit_offsets(engine, moments, filled, kind)
    n, offsets = engine.n_rows, Offsets(mean + columns, shrinkage)
    at_zero, table = engine.scan(_rows, n, offsets)
    rows, counts = table.whole().T
    engine.bind(EntriesChunk.of, n, offsets)
    shares, observed = counts / counts.sum(), counts.mean() / len(columns)
    loss, zeros = ObservedSquared(), 0 * columns
    problem = Problem(loss, n, n, shares, zeros, False, at_zero, 1 / n, moments.weight, 0, observed)
    return Entries(problem, mean, rows, columns, shrinkage)


def entries_objective(trainer: Trainer) -> EntriesObjective:
    """Return the loss. Its gradient is formed only if asked for, or if it is mostly observed."""
    problem, engine, exact = trainer.problem, trainer.engine, trainer.options.oracle == "exact"
    if exact:
        memory = min(settings.machine_memory(), engine.memory_each)
        check_matrix_fits("oracle='exact'", problem.shape, memory, "Use oracle='power'.")
    small = problem.observed > 0.25 and problem.shape[0] * problem.shape[1] <= 2**22
    dense = exact or (small and engine.is_local and trainer.options.solver == "corrective")
    return EntriesObjective(problem, Stitched(engine), dense, False)
