"""Decides which d x d and d x m arrays a linear model forms, and refuses those that cannot fit."""

from __future__ import annotations

from dask.utils import format_bytes

from dfwlearn.choice.linear import automatic_radius
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.memory import COPIES, smallest_memory
from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.kernels.sample import batch_of
from dfwlearn.objectives.base import TYPICAL_RANK, Objective
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import EIGH_FLOPS
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import NormalEquations, NormalEquationsObjective
from dfwlearn.objectives.problem import Problem
from dfwlearn.objectives.rows import LOSS_FLOPS, RowObjective
from dfwlearn.solvers.options import Options

FORCED = {"auto": None, "dense": True, "low_rank": False}
"""What each value of `representation` says about forming the dense arrays."""

_BYTES_PER_ENTRY = 32 * COPIES  # an array formed by choice may take a quarter of the memory
CHEAP_SIDE = 512  # a d x d matrix up to this size is decomposed in a few rounds' time
_LARGEST_MESSAGE = 2**22  # floats; on a cluster a larger gradient costs more than it saves
_SMALL_GRADIENT = 2**24  # entries, which may be formed even if the data has fewer
_SPARSE_SLOWDOWN = 10  # of SciPy's sparse products, beside BLAS
_TYPICAL_EVALUATIONS = 100  # of a fit, which the costs are weighed against
_GRADIENT_EVALUATIONS = 6  # that a formed gradient saves in each epoch
_HESSIAN_EVALUATIONS = 30  # that a whole curvature saves over a sketch, for a likelihood
_DRIVER_FLOPS = 30  # for each entry of a formed gradient
_WORKERS_SHARE = 0.6  # of their memory, at which Dask's workers start to spill


def check_dense_fits(is_forced: bool | None, options: Options, d: int, m: int, memory: int) -> None:
    """Refuse an option that forces dense arrays which one process of `memory` cannot hold."""
    size = 8 * d * (m + d * bool(is_forced))
    if not (is_forced or options.oracle.needs_whole_gradient) or COPIES * size <= memory:
        return
    shapes = f"{d:,} x {m:,}" + (f" and {d:,} x {d:,}" if is_forced else "")
    option, instead = "representation='dense'", "representation='low_rank'"
    if options.oracle.needs_whole_gradient:
        option = "oracle='exact'"
        instead = f"{instead} with oracle='power'"
    raise ValueError(
        f"{option} works on several copies of arrays of {shapes} ({format_bytes(size)} a copy), "
        f"and a process has {format_bytes(memory)} of memory. Use {instead}, which forms no such "
        "array."
    )


class LinearSolver(TraceNormSolver):
    """Solves for a linear model, with or without a formed gradient and feature curvature."""

    def __init__(
        self,
        engine: Engine,
        problem: Problem,
        options: Options,
        representation: str,
        sums: NormalEquations | None = None,
    ) -> None:
        super().__init__(engine, problem, options)
        self._is_forced = FORCED[representation]
        self._sums = sums

    def _make_objective(self) -> Objective:
        problem, options = self.problem, self.options
        if self._sums is not None:
            return NormalEquationsObjective(problem, Batches(self.engine), self._sums)
        check_dense_fits(self._is_forced, options, *problem.shape, smallest_memory(self.engine))
        if self._is_forced is not None:
            gradient = hessian = self._is_forced
        elif options.is_corrective:
            gradient, hessian = self._for_corrective()
        else:
            gradient = hessian = self._pays_for_dfw_trace()
        gradient = gradient or options.oracle.needs_whole_gradient
        if not options.is_corrective:
            self._check_workers_hold(gradient and problem.loss.is_uniform)
        rows = Batches(self.engine, problem.design.n_rows, batch_of)
        if options.sees_all_rows and problem.loss.is_uniform and gradient and hessian:
            return NormalEquationsObjective(problem, rows)
        return RowObjective(problem, rows, gradient, hessian)

    def automatic_radius(self) -> tuple[float, Iterate]:
        return automatic_radius(self)

    @property
    def may_keep_radius(self) -> bool:
        # On the normal equations the choice is nearly free.
        return not (self.problem.is_trivial or self.objective.is_on_driver)

    def _for_corrective(self) -> tuple[bool, bool]:
        """Return whether to form the gradient and the curvature, by counting multiplications."""
        problem = self.problem
        n = self.engine.n_rows
        memory = smallest_memory(self.engine)
        (d, m), loss = problem.shape, problem.loss
        stored = (
            d * problem.design.density * (1 if problem.design.density == 1 else _SPARSE_SLOWDOWN)
        )
        scores = m * min(1, _SPARSE_SLOWDOWN * problem.observed)
        by_loss = 0 if loss.is_quadratic else LOSS_FLOPS * m
        evaluation = n * (TYPICAL_RANK * (2 * stored + 3 * scores) + by_loss)
        gram = 0.5 * n * stored**2 + EIGH_FLOPS * d**3

        def gram_pays(evaluations: int) -> bool:
            is_cheap = d <= CHEAP_SIDE or gram < evaluations * evaluation
            return is_cheap and _BYTES_PER_ENTRY * d * d < memory

        gradient_fits = (
            _BYTES_PER_ENTRY * d * m < memory
            and (self.engine.is_local or d * m <= _LARGEST_MESSAGE)
            and d * m
            <= max(_SMALL_GRADIENT, n * (d * problem.design.density + m * loss.is_uniform))
        )
        if loss.is_uniform and gradient_fits and gram_pays(_TYPICAL_EVALUATIONS):
            return True, True
        forming = n * stored * m + _DRIVER_FLOPS * d * m
        gradient_pays = forming <= _GRADIENT_EVALUATIONS * evaluation
        return gradient_fits and gradient_pays, gram_pays(_HESSIAN_EVALUATIONS)

    def _pays_for_dfw_trace(self) -> bool:
        """Table 2 of the paper: normal equations pay once a block has more rows than columns."""
        (d, m), engine = self.problem.shape, self.engine
        if self.options.batch_size or not self.problem.loss.is_uniform:
            return False  # nothing would last from one epoch to the next
        by_rows = engine.n_rows * (d * self.problem.design.density + 2 * m)
        fits = _BYTES_PER_ENTRY * d * (d + m) < smallest_memory(engine)
        return fits and engine.n_blocks * d * (d + 2 * m) < by_rows

    def _check_workers_hold(self, has_gram: bool) -> None:
        (d, m) = self.problem.shape
        engine = self.engine
        n = self.engine.n_rows
        if has_gram:
            held = "normal equations for each chunk"
            entries = engine.n_blocks * d * (d + 2 * m)
        else:  # an observed entry is stored with its place, in both arrays
            held = f"two arrays of {n:,} x {m:,} scores"
            entries = int(2 * n * m * min(1, 4 * self.problem.observed))
        if 8 * entries > _WORKERS_SHARE * engine.memory:
            raise ValueError(
                f"solver={self.options.solver.value!r} keeps {held} ({format_bytes(8 * entries)}), "
                f"and the workers have {format_bytes(engine.memory)} of memory. Use "
                "solver='corrective', which keeps none."
            )
