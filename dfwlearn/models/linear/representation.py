"""Decides which d x d and d x m arrays a fit forms, and refuses those that cannot fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dask.utils import format_bytes

from dfwlearn.engine import settings
from dfwlearn.engine.base import Engine
from dfwlearn.objectives.base import Problem

_COPIES = 6  # of a dense array that are alive at once: partial sums, the total, work space
_CHEAP_SIDE = 512
_LARGEST_MESSAGE = 2**22


@dataclass(frozen=True)
class Representation:
    """Which dense arrays are formed."""

    gradient: bool
    """The d x m gradient."""
    metric: bool
    """The d x d second moments of X."""


def _forced_by(parameters: Mapping[str, Any]) -> str | None:
    if parameters["oracle"] == "exact":
        return "oracle"
    return "representation" if parameters["representation"] == "dense" else None


def check_dense_fits(parameters: Mapping[str, Any], d: int, m: int, memory: int) -> None:
    """Refuse an option that forces dense arrays which one process of `memory` cannot hold."""
    name = _forced_by(parameters)
    square = parameters["representation"] == "dense"
    size = 8 * d * (m + d * square)
    if name and _COPIES * size > memory:
        shapes = f"{d:,} x {m:,}" + (f" and {d:,} x {d:,}" if square else "")
        instead = "representation='low_rank'" + (" with oracle='power'" if name == "oracle" else "")
        raise ValueError(
            f"{name}={parameters[name]!r} works on several copies of arrays of {shapes} "
            f"({format_bytes(size)} a copy), and a process has {format_bytes(memory)} of memory. "
            f"Use {instead}, which forms no such array."
        )


def check_matrix_fits(what: str, shape: tuple[int, int], memory: int, advice: str) -> None:
    """Refuse a dense matrix of which one process cannot hold enough copies."""
    if 2 * _COPIES * (size := 8 * shape[0] * shape[1]) > memory:
        raise ValueError(
            f"{what} works on several copies of a matrix of {shape[0]:,} x {shape[1]:,} "
            f"({format_bytes(size)} a copy), and a process has {format_bytes(memory)} of memory. "
            f"{advice}"
        )


def _for_corrective(problem: Problem, engine: Engine, memory: int) -> Representation:
    """Compare multiplications, for a typical fit of 100 evaluations at rank 32."""
    (d, m), n, density = problem.shape, engine.n_rows, problem.density
    slowdown = 1 if density == 1 else 10  # of SciPy's sparse products, beside BLAS
    stored = d * density * slowdown
    scores = m * min(1, 10 * problem.observed)
    evaluation = n * (
        32 * (2 * stored + 3 * scores) + (0 if problem.loss.is_quadratic else 200 * m)
    )
    gram = 0.5 * n * stored**2 + 10 * d**3
    gradient = 32 * _COPIES * d * m < memory and (engine.is_local or d * m <= _LARGEST_MESSAGE)
    gradient = gradient and d * m <= max(2**24, n * (d * density + m * problem.loss.is_uniform))
    metric = 32 * _COPIES * d * d < memory and (d <= _CHEAP_SIDE or gram < 100 * evaluation)
    if problem.loss.is_uniform and gradient and metric:
        return Representation(True, True)
    gradient = gradient and n * stored * m + 30 * d * m <= 6 * evaluation
    return Representation(gradient, metric and (d <= _CHEAP_SIDE or gram < 30 * evaluation))


def _for_vanilla(problem: Problem, engine: Engine, memory: int) -> Representation:
    """Table 2 of the paper: normal equations pay once a block has more rows than columns."""
    (d, m), blocks = problem.shape, engine.n_blocks
    cheaper = blocks * d * (d + 2 * m) < engine.n_rows * (d * problem.density + 2 * m)
    dense = problem.loss.is_uniform and cheaper and 32 * _COPIES * d * (d + m) < memory
    return Representation(dense, dense)


def _check_workers_hold(problem: Problem, engine: Engine, solver: str, gram: bool) -> None:
    (d, m), n = problem.shape, engine.n_rows
    scores = 2 * n * m * min(1, 4 * problem.observed)
    size = int(8 * (engine.n_blocks * d * (d + 2 * m) if gram else scores))
    if size > 0.6 * engine.memory:
        held = "normal equations for each chunk" if gram else f"two arrays of {n:,} x {m:,} scores"
        raise ValueError(
            f"solver={solver!r} keeps {held} ({format_bytes(size)}), and the workers have "
            f"{format_bytes(engine.memory)} of memory. Use solver='corrective', which keeps none."
        )


def choose(parameters: Mapping[str, Any], problem: Problem, engine: Engine) -> Representation:
    """Return the representation that the parameters force, or else the cheapest."""
    memory = min(settings.machine_memory(), engine.memory_each)
    check_dense_fits(parameters, *problem.shape, memory)
    corrective = parameters["solver"] == "corrective"
    if parameters["representation"] == "auto":
        chosen = (_for_corrective if corrective else _for_vanilla)(problem, engine, memory)
        if not corrective and parameters["batch_size"]:  # nothing lasts from batch to batch
            chosen = Representation(False, False)
        chosen = Representation(chosen.gradient or bool(_forced_by(parameters)), chosen.metric)
    else:
        dense = parameters["representation"] == "dense"
        chosen = Representation(dense, dense)
    if not corrective:
        gram = chosen.gradient and problem.loss.is_uniform
        _check_workers_hold(problem, engine, parameters["solver"], gram)
    return chosen
