"""Decides which d x d and d x m arrays a linear model forms, and refuses those that cannot fit."""

from __future__ import annotations

from typing import NamedTuple

from dask.utils import format_bytes

from dfwlearn.engine.base import Engine
from dfwlearn.fitting.memory import COPIES, smallest_memory
from dfwlearn.objectives.base import TYPICAL_RANK
from dfwlearn.objectives.hessian import EIGH_FLOPS
from dfwlearn.objectives.problem import Problem
from dfwlearn.objectives.rows import LOSS_FLOPS
from dfwlearn.solvers.options import Options

FORCED = {"auto": None, "dense": True, "low_rank": False}
"""What each value of `representation` says about forming the dense arrays."""

_BYTES_PER_ENTRY = 32 * COPIES  # an array formed by choice may take a quarter of the memory
CHEAP_SIDE = 512  # a d x d matrix up to this size is decomposed in a few rounds' time
_LARGEST_MESSAGE = 2**22  # floats; on a cluster a larger gradient costs more than it saves
_SMALL_GRADIENT = 2**24  # entries, which may be formed even if the data has fewer
# The same under a cap on the rank; or as many as the solver's copies of the factors have anyway.
_SMALL_UNDER_CAP, _FACTOR_COPIES = 2**20, 12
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


class Arrays(NamedTuple):
    """Which large arrays are formed: the d x m gradient, and the d x d curvature."""

    gradient: bool
    curvature: bool


def arrays_to_form(problem: Problem, engine: Engine, options: Options, asked: str) -> Arrays:
    """Return what the parameter `representation` has `asked` for, or else what costs least."""
    if (is_forced := FORCED[asked]) is not None:
        gradient = curvature = is_forced
    elif options.is_corrective:
        gradient, curvature = _for_corrective(problem, engine, options.max_rank)
    else:
        gradient = curvature = not options.batch_size and _pays_for_dfw_trace(problem, engine)
    return Arrays(gradient or options.oracle.needs_whole_gradient, curvature)


def _for_corrective(problem: Problem, engine: Engine, max_rank: int | None) -> Arrays:
    """Decide by counting multiplications."""
    n = engine.n_rows
    memory = smallest_memory(engine)
    (d, m), loss, density = problem.shape, problem.loss, problem.design.density
    stored = d * density * (1 if density == 1 else _SPARSE_SLOWDOWN)
    scores = m * min(1, _SPARSE_SLOWDOWN * problem.observed)
    by_loss = 0 if loss.is_quadratic else LOSS_FLOPS * scores
    # With few scores a row, as in a long table, the products with the factors are all the cost.
    rank = min(TYPICAL_RANK, d) if scores < m else TYPICAL_RANK
    evaluation = n * (rank * (2 * stored + 3 * scores) + by_loss)
    gram = 0.5 * n * stored**2 + EIGH_FLOPS * d**3

    def gram_pays(evaluations: int) -> bool:
        is_cheap = d <= CHEAP_SIDE or gram < evaluations * evaluation
        return is_cheap and _BYTES_PER_ENTRY * d * d < memory

    small = _SMALL_GRADIENT
    if max_rank is not None:
        small = min(small, max(_SMALL_UNDER_CAP, _FACTOR_COPIES * max_rank * (d + m)))
    gradient_fits = (
        _BYTES_PER_ENTRY * d * m < memory
        and (engine.is_local or d * m <= _LARGEST_MESSAGE)
        and d * m <= max(small, n * (d * density + m * loss.is_uniform))
    )
    if loss.is_uniform and gradient_fits and gram_pays(_TYPICAL_EVALUATIONS):
        return Arrays(True, True)
    forming = n * stored * m + _DRIVER_FLOPS * d * m
    gradient_pays = forming <= _GRADIENT_EVALUATIONS * evaluation
    return Arrays(gradient_fits and gradient_pays, gram_pays(_HESSIAN_EVALUATIONS))


def _pays_for_dfw_trace(problem: Problem, engine: Engine) -> bool:
    """Table 2 of the paper: normal equations pay once a block has more rows than columns."""
    d, m = problem.shape
    if not problem.loss.is_uniform:
        return False  # nothing would last from one epoch to the next
    by_rows = engine.n_rows * (d * problem.design.density + 2 * m)
    fits = _BYTES_PER_ENTRY * d * (d + m) < smallest_memory(engine)
    return fits and engine.n_blocks * d * (d + 2 * m) < by_rows


def check_workers_hold(problem: Problem, engine: Engine, options: Options, arrays: Arrays) -> None:
    """Refuse a solver of the paper whose state the workers have no room for."""
    d, m = problem.shape
    n = engine.n_rows
    if arrays.gradient and problem.loss.is_uniform:
        held = "normal equations for each chunk"
        entries = engine.n_blocks * d * (d + 2 * m)
    else:  # an observed entry is stored with its place, in both arrays
        held = f"two arrays of {n:,} x {m:,} scores"
        entries = int(2 * n * m * min(1, 4 * problem.observed))
    if 8 * entries > _WORKERS_SHARE * engine.memory:
        raise ValueError(
            f"solver={options.solver.value!r} keeps {held} ({format_bytes(8 * entries)}), "
            f"and the workers have {format_bytes(engine.memory)} of memory. Use "
            "solver='corrective', which keeps none."
        )
