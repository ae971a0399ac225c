"""Reads and checks the network of agents."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dfwlearn.engine.sparse_input import checked_sparse
from dfwlearn.kernels.matrix import Matrix

_BALANCED = 1e-12  # the relative rounding in a sum of weights


def _named(name: str, n: int) -> Matrix:
    if name == "complete":
        return np.ones((n, n))
    A = sp.csr_matrix((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)), (n, n))
    return A.maximum(A.T)


def _checked(graph: Any, n: int, name: str) -> Matrix:
    graph = checked_sparse(graph, name)
    try:
        A = sp.csr_matrix(graph, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an adjacency matrix: {error}") from None
    if A.shape != (n, n):
        raise ValueError(f"{name} has shape {A.shape}, but there are {n} agents, one a task.")
    if not (np.isfinite(A.data) & (A.data >= 0)).all():
        raise ValueError(f"{name} must have finite weights that are not negative.")
    A = sp.csr_matrix(A - sp.diags(A.diagonal()))
    A.eliminate_zeros()
    heard = A @ np.ones(n)
    told = A.T @ np.ones(n)
    if (wrong := np.flatnonzero(np.abs(heard - told) > _BALANCED * (heard + told))).size:
        raise ValueError(
            f"{name} is not weight-balanced: row {wrong[0]} adds up to {heard[wrong[0]]:g} and "
            f"that column to {told[wrong[0]]:g}, so gossip would not keep the mean."
        )
    return A


def read_graphs(graph: Any, n: int) -> list[Matrix]:
    """Return the adjacency matrices that the rounds go through in turn, without loops."""
    graph = _named(graph, n) if isinstance(graph, str) else graph
    graph = checked_sparse(graph, "graph")
    several = not sp.issparse(graph) and len(graph) and np.ndim(graph[0]) == 2
    named = {f"graph[{i}]": A for i, A in enumerate(graph)} if several else {"graph": graph}
    graphs = [_checked(A, n, name) for name, A in named.items()]
    count, labels = connected_components(sum(graphs[1:], graphs[0]), connection="strong")
    if count > 1:
        raise ValueError(
            f"graph is not {'jointly ' * bool(several)}connected: no path leads from agent 0 to "
            f"agent {np.flatnonzero(labels != labels[0])[0]}, so they could never agree."
        )
    return graphs
