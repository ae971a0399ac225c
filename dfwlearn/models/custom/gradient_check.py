"""Checks a user's task against finite differences."""

from __future__ import annotations

from typing import Any

import numpy as np

from dfwlearn.engine.session import open_engine
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.matrix_loss import Factored, check_linearization
from dfwlearn.models.custom.chunk import TaskChunk, check_task
from dfwlearn.models.custom.frank_wolfe import task_sources

_STEPS = 10.0 ** -np.arange(2, 10)  # one of them is clear of both truncation and rounding
_DIRECTIONS = 3  # a wrong gradient is orthogonal to all of them by no chance
_KEEP = 0.7  # any share but 0 and 1 tests both terms of an update


def _comparisons(chunk: TaskChunk, W: Array, seed: int) -> tuple[Any, ...]:
    """Return pairs of what the task claims and what its loss implies, for each method."""

    def loss(at: Array, part: TaskChunk = chunk) -> float:
        return float(part.ask("loss", (), at))

    def gradient(at: Array) -> Array:
        return chunk.ask("gradient", chunk.shape, at)

    value, G = chunk.linearize(Factored(W))
    check_linearization(value, G)
    rng = np.random.default_rng(seed)
    size = float(np.linalg.norm(W)) or 1.0
    D = rng.standard_normal((_DIRECTIONS, *W.shape)) * size / np.sqrt(W.size)
    slopes = [[(loss(W + h * d) - loss(W - h * d)) / (2 * h) for d in D] for h in _STEPS]
    half = chunk.n_rows // 2
    halves = sum(loss(W, chunk.rows(s)) for s in np.s_[:half, half:]) if half else value
    found: list[Any] = [(value, halves), (np.einsum("kij,ij->k", D, G), np.array(slopes))]
    task = chunk.task
    d = D[0]
    skipped = (0.0, 0.0)
    found += [skipped] * 3
    if hasattr(task, "curvature"):
        bends = [[np.vdot(gradient(W + h * d) - gradient(W - h * d), d) / (2 * h)] for h in _STEPS]
        found[2] = chunk.ask("curvature", (), W, d), np.array(bends)
    if hasattr(task, "update"):
        u = d[:, 0]
        v = rng.standard_normal(W.shape[1])
        updated = chunk.ask("update", W.shape, G, _KEEP, u, v)
        found[3] = updated.ravel(), gradient(_KEEP * W + np.outer(u, v)).ravel()
    if getattr(task, "quadratic", False):
        found[4] = loss(W + 3 * d) - value, 1.5 * np.vdot(G + gradient(W + 3 * d), d)
    return tuple(found)


_FAULTS = (
    "loss is not a sum over rows: two halves of a chunk do not add up to it",
    "gradient does not match finite differences of loss",
    "curvature does not match finite differences of gradient",
    "update does not match gradient at the new W",
    "quadratic is True, but the loss is not quadratic",
)


def check_gradient(task: Any, data: Any, W: Any = None, *, rtol: float = 1e-5) -> float:
    """Check a task's gradient, and its optional extras, by finite differences.

    Parameters
    ----------
    task : object
        As for `frank_wolfe`.
    data : array or tuple of arrays
        As for `frank_wolfe`. All of it is read about 50 times, so a few rows are best.
    W : array, default=None
        Where to check; None means a random matrix of about unit norm.
    rtol : float, default=1e-5
        The largest relative error that passes.

    Returns
    -------
    float
        The largest relative error that was found.

    Raises
    ------
    ValueError
        If a method is missing, returns the wrong shape, or is wrong. The message names it.
    """
    shape = check_task(task)
    if W is None:
        W = np.random.default_rng(0).standard_normal(shape) / np.sqrt(np.prod(shape))
    if (W := np.asarray(W, np.float64)).shape != shape:
        raise ValueError(f"W has shape {W.shape}, but the task's shape is {shape}.")
    with open_engine(task_sources(data)) as engine:
        engine.bind(TaskChunk.of, task, False)
        comparisons = engine.sum(_comparisons, W, 1)
    worst = 0.0
    for fault, (claimed, implied) in zip(_FAULTS, comparisons, strict=True):
        # Each row is another step size, and the best one is free of both kinds of error.
        implied = np.atleast_2d(implied)
        sizes = np.maximum(np.linalg.norm(implied, axis=1), np.linalg.norm(claimed))
        errors = np.linalg.norm(implied - claimed, axis=1) / np.where(sizes > 0, sizes, 1.0)
        errors = errors[sizes > 0] if sizes.any() else errors  # a tiny step can change nothing
        error = float(np.nan_to_num(errors, nan=np.inf).min())
        if error > rtol:
            raise ValueError(f"{type(task).__name__}.{fault} (relative error {error:.2g}).")
        worst = max(worst, error)
    return worst
