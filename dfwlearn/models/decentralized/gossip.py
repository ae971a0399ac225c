"""Who sends what to whom, and the step sizes with which agents agree on a mean."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

from dfwlearn.engine.base import Call
from dfwlearn.kernels.matrix import TINY, Array, Matrix
from dfwlearn.models.decentralized.agents import letter

_REDUCTION = 1e-4  # of the disagreement in an epoch; the next epoch's gossip removes the rest
_DECOMPOSED = 3000  # agents, whose Laplacian LAPACK decomposes in seconds
_MOST_STEPS = 10**5  # in an epoch, whose graph would otherwise exhaust the scheduler
_DISTINCT = 1e-11  # of the largest eigenvalue: closer ones are one root


class Route(NamedTuple):
    """A batch's rows of a Laplacian, and the letters that fill its other columns."""

    laplacian: Matrix
    inbox: list[tuple[int, Call]]


def _laplacian(A: Matrix) -> Matrix:
    return sp.csr_matrix(laplacian(A, use_out_degree=True))


def routes(A: Matrix, batches: Sequence[Array]) -> list[Route]:
    """Return the route of each batch: it hears only from the neighbours of its agents."""
    L = _laplacian(A)
    found = []
    for b, members in enumerate(batches):
        heard = np.unique(A[members].indices)
        columns = [members]
        inbox = []
        for a, others in enumerate(batches):
            if a != b and (places := np.flatnonzero(np.isin(others, heard))).size:
                columns.append(others[places])
                inbox.append((a, Call(letter, places)))
        found.append(Route(L[members][:, np.concatenate(columns)], inbox))
    return found


def consensus_step(graphs: Sequence[Matrix]) -> float:
    """Return the sigma of Theorem 5.1, for the choice that closes its interval to a point."""
    least = min((A.data.min() for A in graphs if A.nnz), default=1.0)
    return float(1 / (least + max(A.sum(axis=1).max() for A in graphs)))


def _leja(points: Array) -> Array:
    """Order the roots of a polynomial so that its partial products stay small."""
    order = [int(points.argmax())]
    logs = np.zeros(len(points))
    for _ in points[1:]:
        logs += np.log(np.abs(points - points[order[-1]]) + TINY)
        logs[order[-1]] = -np.inf
        order.append(int(logs.argmax()))
    return points[order]


def _spectrum(L: Matrix) -> Array | None:
    n = L.shape[0]
    first = L[0].toarray()[0]
    if n <= _DECOMPOSED:
        return np.linalg.eigvalsh(L.toarray())
    turn = np.roll(np.arange(n), 1)
    return None if (L[turn][:, turn] != L).nnz else np.sort(np.fft.fft(first).real)


def agreement(graphs: Sequence[Matrix]) -> list[tuple[int, float]]:
    """Return steps, each a graph's number and a size, that all but remove any disagreement.

    On a fixed undirected graph the sizes are the inverse roots of a polynomial: that with all the
    Laplacian's eigenvalues, which is exact, or Chebyshev's if it is shorter.
    """
    Ls = list(map(_laplacian, graphs))
    if (n := Ls[0].shape[0]) == 1:
        return []
    plans = []
    if len(Ls) == 1 and not (Ls[0] != Ls[0].T).nnz and (values := _spectrum(Ls[0])) is not None:
        low = values[1]
        high = values[-1]
        count = math.ceil(0.5 * math.sqrt(high / low) * math.log(4 / _REDUCTION))
        distinct = values[1:][np.diff(values) > _DISTINCT * high]
        waves = np.cos(np.pi * (np.arange(min(count, _MOST_STEPS)) + 0.5) / count)
        plans = [distinct] * (len(distinct) <= count) + [(high + low + (high - low) * waves) / 2]
    noise = np.random.default_rng(0).standard_normal((n, 4))
    noise -= noise.mean(axis=0)
    limit = _REDUCTION * np.linalg.norm(noise)
    for roots in plans:
        left = noise
        sizes = 1 / _leja(roots)
        with np.errstate(all="ignore"):
            for size in sizes:
                left = left - size * (Ls[0] @ left)
            if np.linalg.norm(left) <= limit:  # rounding has not spoilt it
                return [(0, float(size)) for size in sizes]
    size = consensus_step(graphs)
    steps = list[tuple[int, float]]()
    for number in itertools.islice(itertools.cycle(range(len(Ls))), _MOST_STEPS):
        if not number and np.linalg.norm(noise) <= limit:
            return steps
        noise = noise - size * (Ls[number] @ noise)
        steps.append((number, size))
    raise ValueError(
        f"graph mixes so slowly that agreeing takes over {_MOST_STEPS:,} rounds. Add edges."
    )
