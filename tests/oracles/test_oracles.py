"""The oracles against a dense SVD."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dfwlearn.oracles.exact import top_pair
from dfwlearn.oracles.operator import Dense
from dfwlearn.oracles.spectral import spectral_norm


class Hidden:
    """A matrix that shows only its products."""

    def __init__(self, matrix):
        whole = Dense(matrix)
        self.shape, self.times, self.transpose_times = (
            whole.shape,
            whole.times,
            whole.transpose_times,
        )


@given(seed=st.integers(0, 999), rank=st.integers(0, 30), excess=st.sampled_from([0, 1e-4, 0.1]))
def test_the_spectral_norm_finds_a_value_hidden_just_above_the_cluster(seed, rank, excess):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.standard_normal((side, 150)))[0] for side in (200, 150))
    s = np.concatenate([np.ones(rank), [1 + excess], rng.uniform(0, 0.98, 149 - rank)])
    found, _ = spectral_norm(
        Hidden(U * s @ V.T), V[:, :rank], V[:, :0], lambda a, b: b - a < 1e-6, bool
    )
    assert 1 + excess - 1e-12 <= found <= 1 + excess + 1e-6


@pytest.mark.parametrize("shape", [(3, 7), (450, 420)])
@pytest.mark.parametrize("rank", [0, 2, 420])
def test_the_exact_oracle(shape, rank):
    rng = np.random.default_rng(0)
    G = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    u, sigma, v = top_pair(G)
    assert_allclose([u @ u, v @ v, sigma, u @ G @ v], [1, 1, *[np.linalg.norm(G, 2)] * 2])
