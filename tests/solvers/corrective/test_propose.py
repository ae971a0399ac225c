"""The directions that the corrective solver adds, against a dense SVD."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dfwlearn.kernels.losses.likelihoods import Logistic
from dfwlearn.objectives.base import Linearization
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.operator import Dense, Domain
from dfwlearn.solvers.corrective.propose import DirectionSearch
from dfwlearn.solvers.options import Options


@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 1.0), (np.float32, 1e25)])
def test_near_the_optimum_a_direction_just_above_the_multiplier_is_found(dtype, size):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((side, 200)))[0] for side in (300, 200))
    sigmas = size * np.r_[np.ones(20), 1.001, np.linspace(0.99, 0.9, 179)]
    G = -(U * sigmas) @ V.T
    at = Iterate(U[:, :20], np.linspace(5, 1, 20), V[:, :20], np.zeros(200))
    point = Linearization(at, 1.0, Dense(G), G @ at.V, at.b, None, np.zeros(300), dtype, dtype)

    def found(flops):
        objective = SimpleNamespace(flops=flops, sweeps=1, loss=Logistic())
        search = DirectionSearch(objective, Options.for_pilot(), Domain.GENERAL, None)
        return search.propose(point, 1, V[:, :0]).atom.sigma

    assert_allclose(found(flops=1e9), sigmas[20], rtol=1e-6)
    assert found(flops=1e3) < 1.0001 * size  # one power iteration misses it
