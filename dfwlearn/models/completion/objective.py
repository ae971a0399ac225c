"""The loss of matrix completion, where each block has rows of the left factor to itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from dfwlearn.fitting.memory import check_matrix_fits, smallest_memory
from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.models.completion.chunk import Slabs
from dfwlearn.objectives.base import Linearization
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.objectives.rows import RowObjective

_MOSTLY_OBSERVED = 0.25  # from this share on, BLAS on all entries beats picking them out
_SMALL_ENTRIES = 2**22  # 32 MB


def _stitch(total: Any) -> Any:
    if type(total) is tuple:
        return tuple(map(_stitch, total))
    return total.whole() if isinstance(total, Slabs) else total


class Stitched(Batches):
    """Puts the blocks' rows of a result together."""

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        return _stitch(super().sum(function, *args))


class EntriesObjective(RowObjective):
    """The problem's `mean_squares` hold each row's share of the entries, which is its curvature."""

    sweeps = 5  # the spectrum of sparse noise is so flat that a single sweep tells nothing

    @property
    def _entries(self) -> float:
        return 4 * self.problem.observed * self.problem.shape[0] * self.problem.shape[1]

    def features(self, point: Linearization) -> HessianFactor:
        return HessianFactor.of(self.design.mean_squares)


class CompletionSolver(TraceNormSolver):
    """The gradient is formed only if the oracle needs it, or if it is small and mostly observed."""

    may_keep_mu = True

    def _make_objective(self) -> EntriesObjective:
        problem, engine = self.problem, self.engine
        is_needed = self.options.oracle.needs_whole_gradient
        if is_needed:
            memory = smallest_memory(engine)
            check_matrix_fits("oracle='exact'", problem.shape, memory, "Use oracle='power'.")
        is_small = (
            problem.observed > _MOSTLY_OBSERVED and math.prod(problem.shape) <= _SMALL_ENTRIES
        )
        is_dense = is_needed or (is_small and engine.is_local and self.options.is_corrective)
        return EntriesObjective(problem, Stitched(engine), is_dense, dense_hessian=False)
