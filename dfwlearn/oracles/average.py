"""Singular vector averaging (SVA): each chunk solves its own subproblem, in one round."""

from __future__ import annotations

from typing import Any

import numpy as np

from dfwlearn.oracles.exact import top_pair
from dfwlearn.oracles.lanczos import converged_pair
from dfwlearn.oracles.operator import Array, Atom, Domain, Operator, unit
from dfwlearn.oracles.symmetric import best_atom

_DIRECT_COLUMNS = 32  # so few products cost less than a Lanczos run


def local_pair(G: Operator, rows: int, domain: Domain) -> tuple[Array, float, Array]:
    """Return a chunk's share of the sums: its vectors, weighted by its rows, and its value.

    u and v are flipped together, so that the largest entry of v is positive. In the symmetric
    domains u is left out, and the value is the eigenvalue.
    """
    if domain is Domain.GENERAL:
        narrow = G.shape[1] <= _DIRECT_COLUMNS
        u, value, v = top_pair(G.times(np.eye(G.shape[1]))) if narrow else converged_pair(G)
    else:
        every = np.eye(G.shape[0])
        matrix = G.times(every)
        v = best_atom(every, matrix, domain is Domain.PSD)[2]
        u = v[:0]
        value = float(v @ matrix @ v)
    weight = rows * np.sign(v[np.abs(v).argmax()]) if value else 0.0
    return weight * u, value, weight * v


def averaged_atom(G: Any, domain: Domain) -> Atom:
    """Return the atom from the sums of `local_pair`. Its strength is only an estimate."""
    u, value, v = G.sum_locally(local_pair, domain)
    v, _ = unit(v)
    if domain is Domain.GENERAL:
        return Atom(unit(u)[0], value, v)
    if domain is Domain.PSD:
        return Atom(-v, max(-value, 0.0), v)
    return Atom(v if value > 0 else -v, abs(value), v)
