"""Lines 4 to 10 of Algorithm 2, and the oracles that can stand in for them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.oracles.average import averaged_pair, local_pair
from dfwlearn.oracles.exact import top_pair
from dfwlearn.oracles.lanczos import lanczos
from dfwlearn.oracles.power import power_method
from dfwlearn.oracles.symmetric import best_atom, krylov
from dfwlearn.solvers.dfw_trace.workers import Workers
from dfwlearn.solvers.options import Options


class Answer(NamedTuple):
    """The step goes toward a negative multiple of ``u v^T``."""

    u: Array
    sigma: float
    """``u^T G v``, or an estimate of it."""
    v: Array


def _averaged(workers: Workers, domain: str) -> Answer:
    u, value, v = workers.ask("locally", local_pair, domain)
    return Answer(*averaged_pair(u, value, v, domain))


def _start(workers: Workers, options: Options, domain: str, previous: Array | None) -> Array:
    if options.power_init == "average":
        return _averaged(workers, domain).v
    if options.power_init == "previous" and previous is not None:
        # The last step has flattened the gradient along its own vector, often exactly. A little
        # noise keeps the start from being orthogonal to everything that is left.
        return previous + 0.1 * options.rng.standard_normal(len(previous)) / len(previous) ** 0.5
    return options.rng.standard_normal(workers.shape[1])


def solve_subproblem(
    workers: Workers, options: Options, domain: str, iterations: int, previous: Array | None
) -> Answer:
    """Return the next atom; `previous` is the last one's v."""
    psd = domain == "psd"
    if options.oracle == "average":
        return _averaged(workers, domain)
    if options.oracle == "exact":
        G = workers.ask("gradient")
        return Answer(*(top_pair(G) if domain == "general" else best_atom(np.eye(len(G)), G, psd)))
    v, whole = _start(workers, options, domain, previous), options.oracle == "lanczos"
    if domain == "general":
        return Answer(*(lanczos if whole else power_method)(workers, v, iterations))
    V, GV = krylov(workers, v[:, None], 2 * iterations, np.zeros((len(v), 0)), psd, whole)
    return Answer(*best_atom(V, GV, psd))
