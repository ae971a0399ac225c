"""The synthetic problems of Zheng, Bellet and Gallinari (2018), in memory or as Dask arrays."""

from __future__ import annotations

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from sklearn.utils import check_random_state

from dfwlearn.base.parameters import COUNT, NON_NEGATIVE, POSITIVE, check_value
from dfwlearn.kernels.matrix import Array, tiles

__all__ = ["make_low_rank_classification", "make_low_rank_regression"]

_STRIPE = 256  # rows that share a seed, so that the data does not depend on the chunks


def _normal_rows(seed: tuple[int, int], width: int, rows: slice) -> Array:
    block = np.empty((rows.stop - rows.start, width))
    for stripe in range(rows.start // _STRIPE, -(-rows.stop // _STRIPE)):
        first = stripe * _STRIPE
        low = max(first, rows.start)
        high = min(first + _STRIPE, rows.stop)
        drawn = np.random.default_rng([*seed, stripe]).standard_normal((high - first, width))
        block[low - rows.start : high - rows.start] = drawn[low - first :]
    return block


def _targets(
    P: Array, V: Array, noise: float, seed: int, labels: bool, X: Array, at: Array
) -> Array:
    start = at.item()
    y = np.empty(len(X), np.int64) if labels else np.empty((len(X), len(V)))
    for rows in tiles(len(X), 16 * _STRIPE):
        scores = X[rows] @ P @ V.T
        if noise:
            scores += noise * _normal_rows(
                (seed, 1), len(V), slice(start + rows.start, start + rows.stop)
            )
        y[rows] = scores.argmax(axis=1) if labels else scores
    return y


def _feature_block(seed: int, width: int, block_info: Any = None) -> Array:
    return _normal_rows((seed, 0), width, slice(*block_info[None]["array-location"][0]))


def _make(
    sizes: dict[str, int],
    trace_norm: float,
    noise: float,
    chunks: int | None,
    coef: bool,
    random_state: Any,
) -> tuple[Any, ...]:
    for name, size in (sizes if chunks is None else sizes | {"chunks": chunks}).items():
        check_value(name, size, COUNT)
    check_value("trace_norm", trace_norm, POSITIVE)
    check_value("noise", noise, NON_NEGATIVE)
    n, d, m, rank = sizes.values()
    if rank > min(d, m):
        raise ValueError(f"rank={rank} is more than a matrix of {d} x {m} can have.")
    rng = check_random_state(random_state)
    labels = "n_classes" in sizes
    U, V = (np.linalg.qr(rng.standard_normal((side, rank)))[0] for side in (d, m))
    s = 1 - rng.random_sample(rank)
    seed = int(rng.randint(2**31 - 1))
    P = U * (trace_norm * s / s.sum())
    targets = partial(_targets, P, V, noise, seed, labels)
    if chunks is None:
        X = _normal_rows((seed, 0), d, slice(0, n))
        y = targets(X, np.array(0))
    else:
        rows = tuple(part.stop - part.start for part in tiles(n, chunks))
        X = da.map_blocks(_feature_block, seed, d, chunks=(rows, (d,)), meta=np.empty((0, 0)))
        shape: dict[str, Any] = (
            {"drop_axis": 1, "chunks": (rows,)} if labels else {"chunks": (rows, (m,))}
        )
        meta = np.empty(0, np.int64) if labels else np.empty((0, 0))
        starts = da.arange(0, n, chunks, chunks=1)[:, None]
        y = da.map_blocks(targets, X, starts, meta=meta, dtype=meta.dtype, **shape)
    return (X, y, P @ V.T) if coef else (X, y)


def make_low_rank_regression(
    n_samples: int = 1000,
    n_features: int = 100,
    n_targets: int = 100,
    *,
    rank: int = 10,
    trace_norm: float = 1.0,
    noise: float = 0.0,
    chunks: int | None = None,
    coef: bool = False,
    random_state: int | np.random.RandomState | None = None,
) -> tuple[Any, ...]:
    """Generate ``Y = X W`` for standard normal X and a random W of low rank.

    Parameters
    ----------
    n_samples, n_features, n_targets : int
        The sizes of X and Y.
    rank : int, default=10
        The rank of W. Its singular vectors and values are drawn uniformly.
    trace_norm : float, default=1.0
        The sum of the singular values of W.
    noise : float, default=0.0
        The standard deviation of normal noise that is added to ``X W``.
    chunks : int, default=None
        If given, return lazy Dask arrays with this many rows a chunk. Their values are those of
        the NumPy arrays for the same `random_state`.
    coef : bool, default=False
        Whether to return W too.
    random_state : int, RandomState or None, default=None
        Seeds everything.

    Returns
    -------
    X : ndarray or Dask array of shape (n_samples, n_features)
        The features.
    Y : ndarray or Dask array of shape (n_samples, n_targets)
        The targets.
    W : ndarray of shape (n_features, n_targets)
        Only with ``coef=True``. An estimator's `coef_` estimates its transpose.

    Examples
    --------
    >>> from dfwlearn.datasets import make_low_rank_regression
    >>> X, Y = make_low_rank_regression(10**9, 300, 200, chunks=10**6)
    >>> Y.shape, Y.npartitions
    ((1000000000, 200), 1000)
    """
    sizes = {"n_samples": n_samples, "n_features": n_features, "n_targets": n_targets, "rank": rank}
    return _make(sizes, trace_norm, noise, chunks, coef, random_state)


def make_low_rank_classification(
    n_samples: int = 1000,
    n_features: int = 100,
    n_classes: int = 20,
    *,
    rank: int = 10,
    trace_norm: float = 1.0,
    noise: float = 0.0,
    chunks: int | None = None,
    coef: bool = False,
    random_state: int | np.random.RandomState | None = None,
) -> tuple[Any, ...]:
    """Generate labels ``y = argmax(X W)`` for standard normal X and a random W of low rank.

    Parameters
    ----------
    n_samples, n_features, n_classes : int
        The sizes of X and W. A class that never has the largest score does not occur in y.
    rank, trace_norm, noise, chunks, coef, random_state
        As in `make_low_rank_regression`.

    Returns
    -------
    X : ndarray or Dask array of shape (n_samples, n_features)
        The features.
    y : ndarray or Dask array of shape (n_samples,)
        The labels, from 0 to ``n_classes - 1``.
    W : ndarray of shape (n_features, n_classes)
        Only with ``coef=True``.

    Examples
    --------
    >>> from dfwlearn.datasets import make_low_rank_classification
    >>> X, y, W = make_low_rank_classification(coef=True, random_state=0)
    >>> bool(((X @ W).argmax(axis=1) == y).all())
    True
    """
    sizes = {"n_samples": n_samples, "n_features": n_features, "n_classes": n_classes, "rank": rank}
    return _make(sizes, trace_norm, noise, chunks, coef, random_state)
