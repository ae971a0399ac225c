"""Turns rows into the agents' second moments, and deals the agents into batches."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.engine.alignment import IndexDigest, warn_if_reordered
from dfwlearn.engine.network import Network, futures_in
from dfwlearn.engine.partition import check_lengths
from dfwlearn.engine.storage.fingerprint import ROWS_CHANGED
from dfwlearn.fitting.memory import check_matrix_fits, smallest_memory
from dfwlearn.inputs.convert import check_finite, to_matrix
from dfwlearn.inputs.frames import Names, column_names, is_permutation
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.matrix import TINY, Array, Matrix, tile_rows, tiles, to_dense
from dfwlearn.kernels.observed import without_nan
from dfwlearn.models.decentralized.agents import Tasks
from dfwlearn.models.decentralized.solver import Sizes

_WIDEST = 1000  # features; a message then has 8 MB, and an epoch decomposes one for each agent
_FLOATS_PER_THREAD = 2**18  # with fewer, a thread costs more than it saves
_NOISE = 1e-13  # in an eigenvalue of a correlation matrix
_NULL = 1e-20  # stands for one that is all noise, and lets its direction explain anything
_SAME_MOMENTS = 1e-6  # far above the rounding from another order of the same rows


def check_width(d: int, agents: int) -> None:
    """Refuse features that are too many for a d x d matrix an agent."""
    advice = "Reduce the features, or use TraceNormMultiTaskRegressor(missing_targets='ignore')."
    if d > _WIDEST:
        raise ValueError(
            f"X has {d:,} features, so every message would have {d * d:,} numbers; the limit is "
            f"{_WIDEST:,} features. {advice}"
        )
    check_matrix_fits(f"A network of {agents:,}", (agents * d, d), smallest_memory(), advice)


def _moments(X: Matrix, rows: Array, y: Array, w: Array, origin: Array) -> Array:
    """Return the weighted Gram matrix of ``[X[rows] - origin, y, 1]``."""
    gram = np.zeros((X.shape[1] + 2,) * 2)
    for part in tiles(len(rows), 8 * tile_rows(len(gram))):
        A = np.column_stack([to_dense(X[rows[part]]) - origin, y[part], np.ones(len(y[part]))])
        gram += A.T @ (A * w[part, None])
    return gram


def table_moments(chunk: Chunk) -> Array:
    """Return `_moments` of each task, over the rows of a chunk that it has observed."""
    assert chunk.y_centre is not None
    Y = (chunk.y if chunk.loss.is_masked else without_nan(chunk.y)).tocsc()
    w = np.ones(chunk.X.shape[0]) if chunk.w is None else chunk.w
    grams = []
    for task, mean in enumerate(chunk.y_centre.mean):
        rows, y = (A[Y.indptr[task] : Y.indptr[task + 1]] for A in (Y.indices, Y.data))
        grams.append(_moments(chunk.X, rows, y - mean, w[rows], chunk.x_centre.mean))
    return np.array(grams)


def to_tasks(grams: Array, x_origin: Array, y_origin: Any, fit_intercept: bool) -> Tasks:
    """Take each agent's own means off its `_moments`, if it has an intercept."""
    weights = grams[:, -1, -1]
    means = grams[:, :-1, -1] / grams[:, -1:, -1] * fit_intercept
    grams = grams[:, :-1, :-1] - means[:, :, None] * grams[:, None, -1, :-1]
    x_mean = x_origin + means[:, :-1]
    y_mean = y_origin + means[:, -1]
    return Tasks(grams[:, :-1, :-1], grams[:, :-1, -1], grams[:, -1, -1], x_mean, y_mean, weights)


class _Header(NamedTuple):
    """What the driver learns of one agent's data."""

    n_features: int
    names: Names
    indexes: dict[str, IndexDigest]


def _own_task(number: int, agents: int, fit_intercept: bool, *pair: Any) -> tuple[Tasks, _Header]:
    try:
        rows, targets = pair if pair[1:] else pair[0]
        X = to_matrix(rows)
        y = to_dense(to_matrix(targets, "y", vector=True)).astype(np.float64)
        check_lengths({"X": X.shape[0], "y": len(y)})
        check_finite(X, "X", column_names(rows))
        check_finite(y, "y", None)
        if y.shape[1] != 1:
            raise ValueError(f"y must be a vector, but has {y.shape[1]} columns.")
    except (TypeError, ValueError) as error:
        raise ValueError(f"In the pair (X, y) of agent {number}: {error}") from None
    check_width(X.shape[1], agents)
    x_origin = to_dense(X[:1])[0].astype(np.float64) * fit_intercept
    y_origin = y[0, 0] * fit_intercept
    gram = _moments(X, np.arange(len(y)), y[:, 0] - y_origin, np.ones(len(y)), x_origin)
    indexes = {}
    if hasattr(rows, "iloc") and hasattr(targets, "iloc"):
        indexes = {"X": IndexDigest.of(rows), "y": IndexDigest.of(targets)}
    header = _Header(X.shape[1], column_names(rows), indexes)
    return to_tasks(gram[None], x_origin, y_origin, fit_intercept), header


def _joined(names: Names, *agents: tuple[Tasks, _Header]) -> Tasks:
    """Return one batch of agents, with the columns of each in the order of `names`."""
    ordered = []
    for task, header in agents:
        if names and header.names and header.names != names:
            order = [header.names.index(name) for name in names]
            xx = task.xx[:, order][:, :, order]
            task = task._replace(xx=xx, xy=task.xy[:, order], x_mean=task.x_mean[:, order])
        ordered.append(task)
    return Tasks(*map(np.concatenate, zip(*ordered, strict=True)))


def _least_loss(tasks: Tasks) -> float:
    """Return the loss of each agent's own least squares, erring low where that is ill posed."""
    scale = np.sqrt(np.maximum(np.einsum("nii->ni", tasks.xx), TINY))
    values, vectors = np.linalg.eigh(tasks.xx / scale[:, :, None] / scale[:, None, :])
    slopes = np.einsum("nij,ni->nj", vectors, tasks.xy / scale)
    explained = (slopes**2 / np.maximum(values - _NOISE, _NULL)).sum(axis=1)
    return 0.5 * float(np.maximum(tasks.yy - explained, 0).sum())


def _sizes(tasks: Tasks) -> Sizes:
    sizes = 0.5 * tasks.yy.sum(), np.einsum("nii->", tasks.xx), np.linalg.eigvalsh(tasks.xx).max()
    at_zero, trace, steepest = (max(float(size), 0.0) for size in sizes)
    return Sizes(tasks.xy.shape[1], at_zero, trace, steepest, _least_loss(tasks))


def _total_sizes(sizes: list[Sizes]) -> Sizes:
    d, at_zero, trace, steepest, floor = zip(*sizes, strict=True)
    return Sizes(d[0], sum(at_zero), sum(trace), max(steepest), sum(floor))


def _verified(tasks: Tasks, first: Sizes) -> Tasks:
    """Return the batch. Dask repeats this task, and so the check, whenever it recomputes one."""
    found = 0.5 * tasks.yy.sum(), np.einsum("nii->", tasks.xx)
    if not np.allclose(found, (first.at_zero, first.trace), rtol=_SAME_MOMENTS, atol=0):
        raise RuntimeError(ROWS_CHANGED)
    return tasks


def _hold(network: Network, make_batches: Callable[[], list[Any]]) -> Sizes:
    """Give the network its batches, now and after any loss; return their sizes."""
    sizes: list[Sizes] = []

    def place() -> list[Any]:
        batches = make_batches()
        found = network.gather([network.submit(_sizes, batch) for batch in batches])
        sizes[:] = sizes or found
        if network.is_local:
            return batches
        return [network.submit(_verified, *pair) for pair in zip(batches, sizes, strict=True)]

    network.hold(place)
    return _total_sizes(sizes)


def _runs(network: Network, agents: int, d: int) -> list[Array]:
    most = agents * d * d // _FLOATS_PER_THREAD if network.is_local else agents
    return np.array_split(np.arange(agents), max(1, min(network.slots, most, agents)))


def place_table(network: Network, tasks: Tasks) -> tuple[list[Array], Sizes]:
    """Deal runs of agents to the workers."""
    runs = _runs(network, *tasks.xy.shape)

    def make_batches() -> list[Any]:
        return [network.submit(Tasks, *(part[run] for part in tasks)) for run in runs]

    return runs, _hold(network, make_batches)


def parts_of(pair: Any) -> Sequence[Any]:
    """Return an agent's X and y, or else the one future of both."""
    return pair if isinstance(pair, tuple | list) and len(pair) == 2 else [pair]


def _check_headers(headers: list[_Header]) -> None:
    """Refuse agents whose columns differ in more than their order."""
    first = headers[0]
    for number, header in enumerate(headers):
        warn_if_reordered(header.indexes, f"In the pair of agent {number}, ")
        is_permuted = is_permutation(header.names, first.names)
        if header[:2] != first[:2] and not is_permuted:
            raise ValueError(
                f"Agent {number} has the columns {header.names or header.n_features}, but agent 0 "
                f"has {first.names or first.n_features}."
            )


def place_pairs(
    network: Network, pairs: Sequence[Any], fit_intercept: bool, fitted_names: Names
) -> tuple[list[Array], Sizes, Names]:
    """Reduce each pair where it is, and batch the agents by worker; also return the columns.

    The columns follow `fitted_names` if they are those in some order, and else agent 0's.
    """
    runs: list[Array] = []
    names: Names = None

    def make_batches() -> list[Any]:
        nonlocal runs, names
        agents = [
            network.reduce_in_place(partial(_own_task, i, len(pairs), fit_intercept), parts_of(p))
            for i, p in enumerate(pairs)
        ]
        headers = network.gather([network.apply(itemgetter(1), agent) for agent in agents])
        if not runs:
            _check_headers(headers)
            names = headers[0].names
            names = fitted_names if is_permutation(names, fitted_names) else names
            runs = _runs(network, len(pairs), headers[0].n_features)
            if any(futures_in(parts_of(pair)) for pair in pairs):
                homes = np.array(network.homes(agents))
                runs = [np.flatnonzero(homes == home) for home in np.unique(homes)]
        return [network.submit(partial(_joined, names), *(agents[i] for i in run)) for run in runs]

    sizes = _hold(network, make_batches)
    return runs, sizes, names
