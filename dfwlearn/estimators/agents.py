"""Turns rows into the agents' second moments, and deals the agents into batches."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dfwlearn.engine import settings
from dfwlearn.engine.network import Network, holds_futures
from dfwlearn.engine.partition import check_lengths
from dfwlearn.estimators.convert import check_finite, column_names, to_matrix
from dfwlearn.estimators.representation import check_matrix_fits
from dfwlearn.solvers.consensus import Sizes
from dfwlearn.tasks.agents import Tasks
from dfwlearn.tasks.chunk import Chunk
from dfwlearn.tasks.matrix import Array, Matrix, tile_rows, tiles, to_dense

_WIDEST = 1000
_FLOATS_PER_THREAD = 2**18


def check_width(d: int, agents: int) -> None:
    """Refuse features that are too many for a d x d matrix an agent."""
    advice = "Reduce the features, or use TraceNormMultiTaskRegressor(missing_targets='ignore')."
    if d > _WIDEST:
        raise ValueError(
            f"X has {d:,} features, so every message would have {d * d:,} numbers; the limit is "
            f"{_WIDEST:,} features. {advice}"
        )
    check_matrix_fits(
        f"A network of {agents:,}", (agents * d, d), settings.machine_memory(), advice
    )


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
    Y, w = chunk.y.tocsc(), np.ones(chunk.X.shape[0]) if chunk.w is None else chunk.w
    grams = []
    for task, mean in enumerate(chunk.y_centre.mean):
        rows, y = (A[Y.indptr[task] : Y.indptr[task + 1]] for A in (Y.indices, Y.data))
        grams.append(_moments(chunk.X, rows, y - mean, w[rows], chunk.x_centre.mean))
    return np.array(grams)


def to_tasks(grams: Array, x_origin: Array, y_origin: Any, fit_intercept: bool) -> Tasks:
    """Take each agent's own means off its `_moments`, if it has an intercept."""
    means = grams[:, :-1, -1] / grams[:, -1:, -1] * fit_intercept
    grams = grams[:, :-1, :-1] - means[:, :, None] * grams[:, None, -1, :-1]
    x_mean, y_mean = x_origin + means[:, :-1], y_origin + means[:, -1]
    return Tasks(grams[:, :-1, :-1], grams[:, :-1, -1], grams[:, -1, -1], x_mean, y_mean)


def _own_task(number: int, agents: int, fit_intercept: bool, *pair: Any) -> tuple[Tasks, Any]:
    try:
        rows, y = pair if pair[1:] else pair[0]
        X, y = to_matrix(rows), to_dense(to_matrix(y, "y", vector=True))
        check_lengths({"X": X.shape[0], "y": len(y)})
        check_finite(X, "X", column_names(rows))
        check_finite(y, "y", None)
        if y.shape[1] != 1:
            raise ValueError(f"y must be a vector, but has {y.shape[1]} columns.")
    except (TypeError, ValueError) as error:
        raise ValueError(f"In the pair (X, y) of agent {number}: {error}") from None
    check_width(X.shape[1], agents)
    origin, level = to_dense(X[:1])[0] * float(fit_intercept), float(y[0, 0]) * fit_intercept
    gram = _moments(X, np.arange(len(y)), y[:, 0] - level, np.ones(len(y)), origin.astype(float))
    return to_tasks(gram[None], origin, level, fit_intercept), column_names(rows)


def _columns(task: tuple[Tasks, Any]) -> tuple[int, Any]:
    return task[0].xy.shape[1], task[1]


def _joined(*tasks: tuple[Tasks, Any]) -> Tasks:
    return Tasks(*map(np.concatenate, zip(*(task for task, _ in tasks), strict=True)))


def _least_loss(tasks: Tasks) -> float:
    """Return the loss of each agent's own least squares, erring low where that is ill posed."""
    scale = np.sqrt(np.maximum(np.einsum("nii->ni", tasks.xx), 1e-300))
    values, vectors = np.linalg.eigh(tasks.xx / scale[:, :, None] / scale[:, None, :])
    slopes = np.einsum("nij,ni->nj", vectors, tasks.xy / scale)
    explained = (slopes**2 / np.maximum(values - 1e-13, 1e-20)).sum(axis=1)
    return 0.5 * float(np.maximum(tasks.yy - explained, 0).sum())


def _sizes(tasks: Tasks) -> Sizes:
    sizes = 0.5 * tasks.yy.sum(), np.einsum("nii->", tasks.xx), np.linalg.eigvalsh(tasks.xx).max()
    at_zero, trace, steepest = (max(float(size), 0.0) for size in sizes)
    return Sizes(tasks.xy.shape[1], at_zero, trace, steepest, _least_loss(tasks))


def _hold(network: Network, batches: list[Any]) -> Sizes:
    network.hold(batches)
    sizes = network.gather([network.submit(_sizes, batch) for batch in batches])
    d, at_zero, trace, steepest, floor = zip(*sizes, strict=True)
    return Sizes(d[0], sum(at_zero), sum(trace), max(steepest), sum(floor))


def _runs(network: Network, agents: int, d: int) -> list[Array]:
    most = agents * d * d // _FLOATS_PER_THREAD if network.is_local else agents
    return np.array_split(np.arange(agents), max(1, min(network.slots, most, agents)))


def place_table(network: Network, tasks: Tasks) -> tuple[list[Array], Sizes]:
    """Deal runs of agents to the workers."""
    runs = _runs(network, *tasks.xy.shape)
    batches = [network.submit(Tasks, *(part[run] for part in tasks)) for run in runs]
    return runs, _hold(network, batches)


def place_pairs(
    network: Network, pairs: Sequence[Any], fit_intercept: bool
) -> tuple[list[Array], Sizes, Any]:
    """Reduce each pair where it is, and batch the agents by worker; also return the columns."""
    tasks = []
    for number, pair in enumerate(pairs):
        parts = pair if isinstance(pair, tuple | list) and len(pair) == 2 else [pair]
        tasks.append(network.submit(partial(_own_task, number, len(pairs), fit_intercept), *parts))
    columns = network.gather([network.submit(_columns, task) for task in tasks])
    for number, (d, names) in enumerate(columns):
        if (d, names) != tuple(columns[0]):
            raise ValueError(
                f"Agent {number} has the columns {names or d}, but agent 0 has "
                f"{columns[0][1] or columns[0][0]}."
            )
    runs = _runs(network, len(pairs), columns[0][0])
    if any(map(holds_futures, pairs)):
        homes = np.array(network.homes(tasks))
        runs = [np.flatnonzero(homes == home) for home in np.unique(homes)]
    batches = [network.submit(_joined, *(tasks[i] for i in run)) for run in runs]
    return runs, _hold(network, batches), columns[0][1]
