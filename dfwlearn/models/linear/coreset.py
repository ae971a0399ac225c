"""A few weighted rows on which least squares with gaps has exactly the loss of all the rows.

Among the rows that have the same gaps, the loss depends only on the means and products of the
columns. So any rows with the same means and products can take their place.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dfwlearn.engine.local import SummedRows
from dfwlearn.engine.partition import Source
from dfwlearn.fitting.summary import Measures
from dfwlearn.kernels.comoments import Comoments
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.observed import without_nan
from dfwlearn.models.linear.statistics import SufficientStatistics
from dfwlearn.objectives.normal_equations import SummedObjective
from dfwlearn.objectives.rows import RowObjective


def _rows_like(sums: Comoments) -> Array:
    """Return equally weighted rows with these means and products: a pair on each principal axis."""
    sizes = np.sqrt(np.maximum(np.diag(sums.products), 0))
    divisors = np.where(sizes > 0, sizes, np.inf)
    values, axes = np.linalg.eigh(sums.products / np.outer(divisors, divisors))
    steps = (axes * np.sqrt(np.maximum(values, 0) * len(values) / sums.weight)).T * sizes
    return sums.mean + np.vstack([steps, -steps])


def load_coreset(statistics: SufficientStatistics) -> tuple[SummedRows, Measures]:
    """Return an engine that holds the coreset, and the real rows' measures in its terms."""
    found, tables, weights = statistics.measures, [], []
    d, m = len(found.of_X.mean), len(found.of_y.mean)
    for pattern, sums in sorted(statistics.by_pattern.items(), reverse=True):
        if sums.weight:
            rows = _rows_like(sums)
            rows[:, d:][:, pattern >> np.arange(m) & 1 == 1] = np.nan
            tables.append(rows)
            weights.append(np.full(len(rows), sums.weight / len(rows)))
    X, Y = np.split(np.vstack(tables), [d], axis=1)
    data = {"X": np.ascontiguousarray(X), "y": without_nan(Y), "w": np.concatenate(weights)}
    sources = [Source(name, each, np.asarray) for name, each in data.items()]
    size = replace(found.size, n_rows=len(X))
    return SummedRows(len(X), sources), replace(found, entries=np.full(2, 1.0 * X.size), size=size)


class CoresetObjective(RowObjective):
    """It has the rounding of the sums that its rows were made from."""

    magnitude: Any = SummedObjective.magnitude
    gradient_magnitude: Any = SummedObjective.gradient_magnitude
