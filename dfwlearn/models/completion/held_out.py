"""Scores a penalty on real held-out entries, of what the offsets leave.

An entry's fold follows from its place in the matrix, so neither the chunks nor the order in which
the entries were listed can change it. The rule for clicks, which looks at a row's columns alone,
would hide the same columns of every complete row.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dfwlearn.fitting.kernel_choice import bind_chunks
from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.kernels.matrix import Array, Matrix, tile_rows, tiles
from dfwlearn.models.completion.chunk import EntriesChunk, Slabs
from dfwlearn.models.completion.clicks import scattered
from dfwlearn.models.completion.objective import CompletionSolver
from dfwlearn.models.completion.offsets import Offsets
from dfwlearn.models.completion.summary import EntriesSummary
from dfwlearn.models.completion.units import Units, in_units

_FOLDS = 5  # so that a fold's fit has most of the entries, and is like the whole one
_ENOUGH = 2000  # hidden entries, which tell two penalties apart: more folds would only cost time


class _Fold(NamedTuple):
    """What a block needs to tell its shown entries from its hidden ones."""

    number: int
    height: int
    offsets: Offsets
    units: Units | None

    def part(self, start: int, A: Matrix, is_hidden: bool) -> Matrix:
        """Return the hidden entries or the shown ones, with any zeros among them."""
        rest = self.offsets.take_off(in_units(A, self.units))[0].tocoo()
        places = (rest.row.astype(np.int64) + start) * A.shape[1] + rest.col + 1
        kept = (scattered(places, _FOLDS) == self.number) == is_hidden
        return sp.csr_matrix((rest.data[kept], (rest.row[kept], rest.col[kept])), A.shape)


def _shown_chunk(start: int, A: Matrix, fold: _Fold) -> EntriesChunk:
    return EntriesChunk.of_rest(start, fold.part(start, A, is_hidden=False), fold.height)


def _measure(start: int, A: Matrix, fold: _Fold) -> tuple[float, Slabs, Array]:
    """Return the shown entries' loss at zero, and their counts by row and by column."""
    shown = fold.part(start, A, is_hidden=False)
    rows = Slabs(fold.height, ((start, shown.getnnz(axis=1)),))
    return 0.5 * float(shown.data @ shown.data), rows, shown.getnnz(axis=0).astype(float)


def _hidden_loss(start: int, A: Matrix, fold: _Fold, P: Array, Q: Array) -> float:
    hidden = fold.part(start, A, is_hidden=True).tocoo()
    own, total = P[start : start + A.shape[0]], 0.0
    for tile in tiles(hidden.nnz, tile_rows(max(P.shape[1], 1))):
        errors = hidden.data[tile] - (own[hidden.row[tile]] * Q[hidden.col[tile]]).sum(axis=1)
        total += 0.5 * float(errors @ errors)
    return total


class HeldOutEntries:
    """Rough fits of some folds, each of which starts from that fold's last."""

    def __init__(self, solver: TraceNormSolver, summary: EntriesSummary) -> None:
        self._solver, self._summary = solver, summary
        engine, whole = solver.engine, solver.problem
        count = float(whole.null.weights.sum())
        self._folds: list[tuple[_Fold, TraceNormSolver]] = []
        self.at_zero = 0.0
        """The loss of the offsets alone on the hidden entries."""
        for number in range(min(_FOLDS, math.ceil(_FOLDS * _ENOUGH / count))):
            fold = _Fold(number, engine.n_rows, summary.offsets, summary.units)
            value, rows, columns = engine.scan(_measure, fold)
            if value > 0 and columns.sum() < count:
                design = replace(whole.design, mean_squares=rows.whole() / columns.sum())
                null = replace(whole.null, value=value, weights=columns)
                problem = replace(whole, design=design, null=null)
                pilot = CompletionSolver(engine, problem, solver.options).as_pilot()
                self._folds.append((fold, pilot))
                self.at_zero += whole.null.value - value
        self._fits = [whole.zero] * len(self._folds)

    def error(self, alpha: float) -> float:
        """Return the share of `at_zero` that is left by what is `alpha` for all the entries."""
        engine, total = self._solver.engine, 0.0
        # The spectral norm of noise goes with the root of the number of entries.
        penalty = self._solver.terms.with_alpha(alpha * math.sqrt(1 - 1 / _FOLDS))
        for i, (fold, pilot) in enumerate(self._folds):
            bind_chunks(engine, _shown_chunk, fold)
            self._fits[i] = fit = pilot.trial(penalty, self._fits[i]).iterate
            total += engine.scan(_hidden_loss, fold, fit.U * fit.s, fit.V)
        self._summary.bind_chunks(engine)
        return total / self.at_zero
