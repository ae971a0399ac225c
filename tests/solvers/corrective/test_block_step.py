"""The block step, against the conditions that define it."""

import numpy as np
import pytest

from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.solvers.corrective.block_step import model_step


@pytest.mark.parametrize("damping", [1, 1e6])
@pytest.mark.parametrize("d", [50, 6000])  # the curvatures of many features are pooled
def test_an_optimal_model_stays_where_it_is(d, damping):
    rng = np.random.default_rng(0)
    C = rng.standard_normal((d, 4)) * rng.pareto(1, (d, 1))
    lengths = np.linalg.norm(C, axis=0)
    GV = -3 * C / lengths  # optimal at the multiplier 3
    features = HessianFactor.of(rng.lognormal(size=d))
    columns, _ = model_step(C, GV, features, damping * np.arange(1.0, 5), 0.0, lengths.sum())
    assert np.linalg.norm(columns, axis=0).sum() == pytest.approx(lengths.sum(), rel=1e-10)
    assert np.vdot(GV, columns) == pytest.approx(np.vdot(GV, C), rel=1e-9)
