"""The vanilla solver against a dense transcription of Algorithm 2."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import ESTIMATORS, make
from reference import loss_and_residual, one_hot
from scipy.optimize import brentq

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor


def algorithm_2(X, y, mu, epochs, iterations, step, seed):
    """Return the last iterate and every objective. No iterations stands for the exact oracle."""
    softmax, rng = y.ndim == 1, np.random.RandomState(seed)
    Y = one_hot(y) if softmax else y

    def loss_and_gradient(W):
        loss, R = loss_and_residual(X @ W, Y, np.ones(len(X)), softmax)
        return loss, X.T @ R

    def slope(gamma, W, D):
        return np.vdot(loss_and_gradient(W + gamma * D)[1], D)

    W, losses = np.zeros((X.shape[1], Y.shape[1])), []
    for t in range(epochs):
        G = loss_and_gradient(W)[1]
        if iterations is None:
            u, _, v = np.linalg.svd(G)
            u, v = u[:, 0], v[0]
        else:
            v = rng.standard_normal(Y.shape[1])
            for _ in range(iterations(t + 1)):
                u = G @ v / np.linalg.norm(G @ v)
                v = G.T @ u / np.linalg.norm(G.T @ u)
        D = -mu * np.outer(u, v) - W
        if step != "line_search":
            gamma = 2 / (t + 2) if step == "diminishing" else step
        elif slope(0, W, D) >= 0 or slope(1, W, D) <= 0:
            gamma = float(slope(0, W, D) < 0)
        else:
            gamma = brentq(slope, 0, 1, (W, D), xtol=1e-15)
        W = W + gamma * D
        losses.append(loss_and_gradient(W)[0])
    return W, losses


SCHEDULES = {1: lambda t: 1, 2: lambda t: 2, "log": lambda t: len(str(t)), "linear": lambda t: t}


def vanilla(kind, **options):
    defaults = {"mu": 2.0, "fit_intercept": False, "tol": 0, "max_iter": 14, "random_state": 3}
    return kind(solver="vanilla", **defaults | options)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("representation", ["dense", "low_rank"])
@pytest.mark.parametrize("step", ["line_search", "diminishing", 0.1])
@pytest.mark.parametrize("power_iter", SCHEDULES)
def test_iterates_equal_the_transcription(kind, representation, step, power_iter):
    X, y = make(kind)
    W, losses = algorithm_2(X, y, 2.0, 14, SCHEDULES[power_iter], step, seed=3)
    model = vanilla(kind, representation=representation, step=step, power_iter=power_iter).fit(X, y)
    assert_allclose(model.coef_.T, W, atol=1e-8)
    assert_allclose(model.history_["objective"], losses, rtol=1e-8)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("step", ["line_search", "diminishing"])
def test_the_exact_oracle_is_centralised_frank_wolfe(kind, step):
    X, y = make(kind)
    model = vanilla(kind, oracle="exact", step=step).fit(X, y)
    assert_allclose(model.coef_.T, algorithm_2(X, y, 2.0, 14, None, step, 0)[0], atol=1e-8)


@given(
    kind=st.sampled_from(ESTIMATORS),
    cuts=st.lists(st.integers(0, 3000), max_size=6),
    representation=st.sampled_from(["dense", "low_rank"]),
)
def test_chunking_does_not_matter(kind, cuts, representation):
    X, y = make(kind, n=3000, d=100)  # large enough to be held in several blocks
    rows = tuple(np.diff([0, *sorted(cuts), 3000]).tolist())
    model = vanilla(kind, representation=representation, power_iter=2, max_iter=5)
    model.fit(da.from_array(X, chunks=(rows, 100)), y)
    assert_allclose(
        model.coef_.T, algorithm_2(X, y, 2, 5, SCHEDULES[2], "line_search", 3)[0], atol=1e-8
    )


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("representation", ["dense", "low_rank"])
def test_a_cluster_gives_the_same_iterates(client, kind, representation):
    X, y = make(kind)
    model = vanilla(kind, representation=representation, power_iter=1, max_iter=4)
    model.fit(da.from_array(X, chunks=(25, 8)), y)
    assert_allclose(
        model.coef_.T, algorithm_2(X, y, 2, 4, SCHEDULES[1], "line_search", 3)[0], atol=1e-8
    )


def test_an_intercept_is_the_same_as_centring():
    X, Y = make(Regressor)
    W, _ = algorithm_2(X - X.mean(0), Y - Y.mean(0), 2.0, 14, SCHEDULES["log"], "line_search", 3)
    model = vanilla(Regressor, fit_intercept=True).fit(X, Y)
    assert_allclose(model.predict(X), (X - X.mean(0)) @ W + Y.mean(0), atol=1e-8)


def test_a_warm_start_carries_the_step_schedule_on():
    X, y = make(Classifier)
    model = vanilla(Classifier, oracle="exact", step="diminishing", max_iter=7, warm_start=True)
    W, _ = algorithm_2(X, y, 2.0, 14, None, "diminishing", 0)
    assert_allclose(model.fit(X, y).fit(X, y).coef_.T, W, atol=1e-8)


@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
def test_the_schedule_governs_both_solvers(solver):
    X, Y = make(Regressor, d=40, m=30)
    options = {"solver": solver, "representation": "low_rank", "tol": 0, "max_iter": 11}
    rounds = {}
    for power_iter, schedule in [*SCHEDULES.items(), (lambda t: 1 + t % 2,) * 2]:
        history = (
            Regressor(0.5, power_iter=power_iter, random_state=0, **options).fit(X, Y).history_
        )
        assert_array_equal(history["power_iter"], [schedule(t) for t in range(1, 12)])
        rounds[power_iter] = history["rounds"][-2]
    assert rounds[1] < rounds[2] < rounds["linear"]
