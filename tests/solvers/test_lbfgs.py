"""L-BFGS against the dense update, and its descent against solutions in closed form."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from dfwlearn.solvers import lbfgs

SIZE = 12


def quadratic(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((SIZE, SIZE)) * np.logspace(0, 1, SIZE)
    return root.T @ root + np.eye(SIZE), 20 * rng.standard_normal(SIZE), rng


def dense_inverse(first, pairs):
    for s, y in pairs:
        left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        first = left @ first @ left.T + np.outer(s, s) / (s @ y)
    return first


@given(seed=st.integers(0, 999), count=st.sampled_from([0, 1, 7, 40, 55]))
def test_the_memory_applies_the_dense_update_of_its_latest_pairs(seed, count):
    A, gradient, rng = quadratic(seed)
    pairs = [(s, A @ s) for s in rng.standard_normal((count, SIZE))]
    memory = lbfgs.Memory(SIZE, np.float64)
    for s, y in pairs:
        memory.learn(s, y)
        memory.learn(s, -y)  # has no positive curvature
    expected = dense_inverse(memory.scale * np.diag(1 / np.diag(A)), pairs[-len(memory) :])
    assert len(memory) == min(count, lbfgs.memory_depth(SIZE))
    assert_allclose(-memory.descent(gradient, lambda g: g / np.diag(A)), expected @ gradient, 1e-6)


def test_the_latest_pairs_come_in_order_from_a_memory_that_has_wrapped_around():
    A, _, rng = quadratic(0)
    steps, memory = rng.standard_normal((41, SIZE)), lbfgs.Memory(SIZE, np.float64)
    for s in steps:
        memory.learn(s, A @ s)
    for (s, y), step in zip(memory.latest().pairs, steps[-3:], strict=True):
        assert_allclose(s, step / np.sqrt(step @ A @ step))
        assert_allclose(y, A @ s)


@pytest.mark.parametrize(
    ("penalty", "radius"), [(3.0, np.inf), (0.0, 0.05), (0.5, 0.3), (0.5, 1e4)]
)
@given(seed=st.integers(0, 999))
def test_the_descent_stays_in_the_ball_and_ends_at_its_optimum(penalty, radius, seed):
    A, c, _ = quadratic(seed)
    counted = np.arange(SIZE) < SIZE - 2

    def solution(multiplier):
        return np.linalg.solve(A + multiplier * np.diag(counted), c)

    def norm(z):
        return 0.5 * z[counted] @ z[counted]

    def evaluate(z):
        return lbfgs.Position(z, 0.5 * z @ A @ z - c @ z, A @ z - c)

    multiplier = penalty
    if norm(solution(penalty)) > radius:
        multiplier = brentq(lambda trial: norm(solution(trial)) - radius, penalty, 1e6)
    memory, ball = lbfgs.Memory(SIZE, np.float64), lbfgs.Ball(SIZE - 2, penalty, radius)
    path = [evaluate(1e-2 * np.sign(c))]
    for _ in range(10):  # the memory goes on from one descent to the next
        descent = lbfgs.Descent(evaluate, lambda g: g / np.diag(A), memory, ball, 1e-11)
        path += islice(descent.steps(path[-1]), 20)
    assert max(norm(at.z) for at in path) <= radius * (1 + 1e-12)
    assert (np.diff([at.value + penalty * norm(at.z) for at in path]) < 1e-9).all()
    assert_allclose(path[-1].z, solution(multiplier), atol=1e-5)
