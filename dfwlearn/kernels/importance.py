"""Draws the rows that matter most to the Hessian, weighted so that their sums are unbiased."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from dfwlearn.kernels import fused, passes
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.losses.base import TargetKind
from dfwlearn.kernels.matrix import TINY, Array, Matrix, tile_rows, tiles
from dfwlearn.kernels.sample import uniform_numbers

_FLAT_ROWS = 0.1  # of the mean curvature, added to every row's: a sure row can become contested
_FOR_RARE = 0.1  # of the sample is shared equally among the outputs, however few rows they have


class Plan(NamedTuple):
    """How to draw a sample."""

    seed: int
    size: float
    """The rows to expect from all the chunks together."""
    weight: float
    totals: Array | None
    """The weight of all the rows, and that of each output's if they differ."""
    whitener: Array | None
    """Random directions, along which a row's squared length estimates its leverage."""


def _leverages(chunk: Chunk, whitener: Array | None) -> Array | float:
    if whitener is None:
        return 1.0
    kept = chunk.cache.get("leverages")
    if kept is None or not np.array_equal(kept[0], whitener):
        squares = np.ones(chunk.X.shape[0])  # the intercept's share

        def visit(Z: Array, rows: slice) -> None:
            squares[rows] += np.einsum("ij,ij->i", Z, Z)

        chunk.sweep(whitener, visit, chunk.X.dtype if chunk.X.dtype.kind == "f" else float)
        kept = chunk.cache["leverages"] = whitener, squares
    return kept[1]


def _rarity(chunk: Chunk, plan: Plan) -> Array | float:
    """Return each row's share, for a unit of weight, if all the outputs had equal shares."""
    totals, y = plan.totals, chunk.y
    if totals is None:
        return 1 / plan.weight
    is_present = totals > 0
    shares = is_present / np.where(is_present, totals, 1) / max(is_present.sum(), 1)
    if chunk.loss.targets is TargetKind.CLASSES:
        return shares[y]
    if chunk.loss.is_masked:  # a row counts for the targets that it has
        y = sp.csr_matrix((np.ones(y.nnz), y.indices, y.indptr), y.shape)
    elif chunk.y_centre is not None:  # the totals are those of the scaled targets
        shares = chunk.y_centre.scaled(shares)
    return y @ shares


def _rows(chunk: Chunk, rows: Array, dtype: DTypeLike) -> Matrix:
    """Return a copy of some rows of X, in the working precision if that reads faster."""
    X = chunk.X
    if sp.issparse(X) or X.dtype != np.float64 or chunk.x_centre.before is not None:
        return X[rows]
    copy = np.empty((len(rows), X.shape[1]), dtype)
    for part in tiles(len(rows), tile_rows(4 * X.shape[1])):
        copy[part] = X[rows[part]]
    return copy


def draw(chunk: Chunk, curvatures: Array, plan: Plan, dtype: DTypeLike) -> list[Chunk]:
    """Draw rows by curvature times leverage. Each chunk gives its weight's share of the sample."""
    n, weight = chunk.X.shape[0], chunk.weight
    if not weight > 0:
        return []
    w = np.ones(n) if chunk.w is None else chunk.w
    scores = curvatures + w * (_FLAT_ROWS * curvatures.sum() / weight + TINY)
    scores *= _leverages(chunk, plan.whitener)
    shares = (1 - _FOR_RARE) * (weight / plan.weight) * (scores / scores.sum())
    shares += _FOR_RARE * w * _rarity(chunk, plan)
    chances = np.minimum(plan.size * shares, 1)
    rows = np.flatnonzero(uniform_numbers(plan.seed, chunk.start, n) < chances)
    X, y, w = _rows(chunk, rows, dtype), chunk.y[rows], w[rows] / chances[rows]
    return [dataclasses.replace(chunk, X=X, y=y, w=w, cache={})] if len(rows) else []


def linearize_and_draw(
    chunk: Chunk, at: Point, full_hessian: bool, dtype: DTypeLike, plan: Plan
) -> tuple[Any, list[Chunk]]:
    """Return `passes.linearize` and a sample, from one reading of the chunk."""
    curvatures = np.zeros(chunk.X.shape[0])
    sums = passes.linearize(chunk, at, None, full_hessian, dtype, curvatures)
    return sums, draw(chunk, curvatures, plan, dtype)


def _joined(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    if any(map(sp.issparse, parts)):
        return sp.vstack([sp.csr_matrix(part) for part in parts], format="csr")
    return np.concatenate(parts)


def pool(chunks: list[Chunk], count: int) -> list[Chunk]:
    """Join samples into at most `count` chunks of about equal size, for this process."""
    ends = np.cumsum([chunk.X.shape[0] for chunk in chunks])
    middles = ends - np.diff(ends, prepend=0) / 2
    places = (middles * count // ends[-1]).tolist()
    pooled = []
    for place in sorted(set(places)):
        run = [chunk for chunk, own in zip(chunks, places, strict=True) if own == place]
        X, y, w = (_joined([getattr(chunk, name) for chunk in run]) for name in "Xyw")
        instructions = run[0].instructions
        if instructions is not None and instructions not in fused.INSTRUCTION_SETS:
            instructions = next(iter(fused.INSTRUCTION_SETS), None)  # drawn on another machine
        pooled.append(dataclasses.replace(run[0], X=X, y=y, w=w, instructions=instructions))
    return pooled
