"""The one projection, against cvxpy."""

import cvxpy as cp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dfwlearn.kernels.projection import shrink_to_ball


@given(
    seed=st.integers(0, 999), radius=st.sampled_from([0.01, 1, 50]), least=st.sampled_from([0, 0.3])
)
def test_it_solves_the_weighted_problem(seed, radius, least):
    sizes, costs, rates = np.random.default_rng(seed).uniform(0.1, 2, (3, 6))
    x = cp.Variable(6, nonneg=True)
    objective = costs / rates @ cp.square(x - sizes) / 2 + least * costs @ x
    cp.Problem(cp.Minimize(objective), [costs @ x <= radius]).solve(solver=cp.CLARABEL)
    assert_allclose(shrink_to_ball(sizes, radius, costs, rates, least)[0], x.value, atol=1e-3)


def test_neither_a_tiny_radius_nor_a_tiny_entry_is_lost():
    assert_allclose(shrink_to_ball(np.array([1.0, 3, 3]), 1e-40)[0], [0, 5e-41, 5e-41])
    assert_allclose(shrink_to_ball(np.array([[1e9, 1e-12]]), 2e9)[0], [[1e9, 1e-12]])
