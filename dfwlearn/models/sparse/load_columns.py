"""Loads X by columns, for the models whose atoms are made of features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.base import Engine
from dfwlearn.engine.layout import Aligned, Layout
from dfwlearn.engine.partition import Source, check_lengths
from dfwlearn.engine.transpose import transposed
from dfwlearn.fitting.context import FitContext
from dfwlearn.inputs.convert import IMPUTE
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.targets import LARGEST_SQUARE, checked_moments
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.moments import Moments, with_precision

_CONSTANT = 1e-13  # of a mean square: a smaller variance is the rounding of their difference


def arrange(groups: Any, width: int, names: Names) -> tuple[Array | None, Array | None]:
    """Return an order of the columns in which each group is a run, and the edges of the runs."""
    if groups is None:
        return None, None
    if all(np.ndim(group) == 0 for group in groups):
        if len(groups) != width:
            raise ValueError(f"groups has {len(groups)} labels, but X has {width} columns.")
        labelled: dict[Any, list[int]] = {}
        for column, label in enumerate(groups):
            labelled.setdefault(label, []).append(column)
        groups = list(labelled.values())
    known = {name: column for column, name in enumerate(names or ()) if isinstance(name, str)}
    members = []
    for group in groups:
        if np.ndim(group) != 1 or not len(group):
            raise ValueError(f"Each of groups must be a non-empty list of columns. Got {group!r}.")
        members.append([known.get(column, column) for column in group])
        for column in members[-1]:
            if not (isinstance(column, Integral) and 0 <= int(column) < width):
                raise ValueError(f"groups names column {column!r}, which X does not have.")
    order = np.concatenate(members).astype(np.intp)
    counts = np.bincount(order, minlength=width)
    if counts.max() > 1:
        raise ValueError(f"groups overlap: column {counts.argmax()} is in more than one.")
    if not counts.all():
        raise ValueError(f"groups are incomplete: column {counts.argmin()} is in none.")
    return order if (np.diff(order) < 0).any() else None, np.cumsum([0, *map(len, members)])


def _measure(start: int, A: Matrix, w: Array, names: Sequence[Any]) -> list[tuple[int, Array]]:
    """Check some columns, and return their means and variances."""
    check_lengths({"X": A.shape[1], "y": len(w)})
    if sp.issparse(A):
        with np.errstate(over="ignore", invalid="ignore"):
            raw = type(A)((A.data.astype(float) ** 2, A.indices, A.indptr), A.shape) @ w / w.sum()
            means = A @ w / w.sum()
            variances = raw - means**2
        if (raw < LARGEST_SQUARE).all():
            moments = Moments(1.0, means, variances * (variances > _CONSTANT * raw))
            return [(start, np.array([means, with_precision(moments, A.T).variance]))]
    X = A.T.tocsr() if sp.issparse(A) else A.T
    moments = checked_moments(X, w, "X", names[start : start + A.shape[0]], IMPUTE)
    return [(start, np.array([moments.mean, moments.variance]))]


def load_columns(
    context: FitContext[Any], sources: list[Source], order: Array | None, edges: Array | None
) -> tuple[Engine, Any, Array]:
    """Put the columns of X in place; also return y and the weights, which every block needs."""
    X, *others = sources
    columns = transposed(X, context.draft.n_features_in_, order)
    layout = Layout if edges is None else partial(Aligned, edges)
    engine = context.load(
        [columns, *(replace(source, to_driver=True) for source in others)], layout
    )
    y = engine.collected["y"]
    w = engine.collected.get("sample_weight", np.ones(y.shape[0]))
    check_lengths({"y": y.shape[0], "sample_weight": len(w)})
    if not w.any():
        raise ValueError("Sample weights must contain at least one non-zero number.")
    return engine, y, w


def measure_columns(
    draft: Any, engine: Engine, w: Array, order: Array | None
) -> tuple[Moments, Names]:
    """Check the columns; return their moments and their names, both in the order of the blocks."""
    names = getattr(draft, "feature_names_in_", None)
    names = range(draft.n_features_in_) if names is None else names.tolist()
    names = names if order is None else [names[column] for column in order.tolist()]
    parts = sorted(engine.scan(_measure, w, names), key=lambda part: part[0])
    means, variances = np.hstack([part for _, part in parts])
    return Moments(1.0, means, variances), names
