"""The kernel support vector machine."""

import tracemalloc

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from problems import partition
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.svm import SVC, LinearSVC

from dfwlearn import FrankWolfeKernelSVC as Machine


def problem(n=50, d=4):
    rng = np.random.default_rng(0)
    X = rng.random((n, d))
    return X, np.where(np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.3, n) > 0.5, 1, -1)


def dual_matrix(X, y, C, kernel="rbf"):
    K = pairwise_kernels(X, metric=kernel, filter_params=True, gamma=0.3, degree=3, coef0=0)
    return (K + 1) * y * y[:, None] + np.eye(len(y)) / C


def simplex_point(model, n):
    a = np.zeros(n)
    a[model.support_] = np.abs(model.dual_coef_[0])
    return a / a.sum()


@pytest.mark.parametrize(
    ("kernel", "C"),
    [
        *((kernel, 1) for kernel in ("linear", "poly", "laplacian", "chi2", "cosine", "sigmoid")),
        *(("rbf", C) for C in (0.01, 1, 1000)),
    ],
)
def test_the_default_solver_matches_cvxpy(kernel, C):
    X, y = problem()
    K, a = dual_matrix(X, y, C, kernel), cp.Variable(50, nonneg=True)
    loss = 1e3 * cp.sum_squares(np.linalg.cholesky(K).T @ a)
    least = cp.Problem(cp.Minimize(loss), [cp.sum(a) == 1]).solve(solver=cp.CLARABEL) / 1e3
    model = Machine(C, kernel=kernel, gamma=0.3, random_state=0).fit(X, y)
    found = simplex_point(model, 50)
    assert found @ K @ found == pytest.approx(least, rel=1e-4)
    assert found @ K @ found - least <= model.gap_ + 1e-6 * least


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_matrix])
def test_a_linear_kernel_gives_scikit_learns_squared_hinge(wrap):
    X, y = problem(60, 600)
    peer = LinearSVC(C=0.5, tol=1e-10, max_iter=10**5).fit(X, y)
    for kernel in ("linear", lambda X, Z: X @ Z.T):
        model = Machine(1, kernel=kernel, tol=1e-10).fit(wrap(X), y)
        wanted = peer.decision_function(X[::-1] ** 2)
        np.testing.assert_allclose(model.decision_function(wrap(X[::-1] ** 2)), wanted, atol=1e-4)


@pytest.mark.parametrize("step", ["diminishing", "line_search"])
@pytest.mark.parametrize("how", ["uniform", "weighted", "similarity"])
def test_vanilla_is_centralised_frank_wolfe_on_any_partition(how, step, unmerged):
    X, y = problem()
    order, sizes = partition(X, how)
    X, y = X[order], y[order]
    K, a = dual_matrix(X, y, 10), np.eye(50)[0]
    for k in range(1, 20):
        D = np.eye(50)[(K @ a).argmin()] - a
        a = a + D * (2 / (k + 2) if step == "diminishing" else min(-(a @ K @ D) / (D @ K @ D), 1))
    model = Machine(10, gamma=0.3, solver="vanilla", step=step, tol=0, max_iter=20)
    model.fit(da.from_array(X, (sizes, 4)), y)
    np.testing.assert_allclose(simplex_point(model, 50), a, atol=1e-10)
    assert model.gap_ == pytest.approx(2 * (a @ K @ a - (K @ a).min()))


def test_traffic_does_not_grow_with_the_examples(client):
    model, traffic = Machine(solver="vanilla", tol=0, max_iter=3), []
    for n in (100, 1000):
        traffic.append(np.diff(model.fit(*problem(n)).history_["floats_sent"]).tolist())
    assert traffic[0] == traffic[1]


def test_many_support_vectors_need_no_kernel_matrix_and_get_a_true_gap():
    X, y = problem(6000)
    tracemalloc.start()
    model = Machine(random_state=0).fit(X + 1e6, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(model.support_) > 2000
    assert peak < 6000**2 * 8 / 4
    a, margins = np.abs(model.dual_coef_[0]), y * model.decision_function(X + 1e6)
    norm = a @ margins[model.support_]
    primal, dual = norm + (np.maximum(1 - margins, 0) ** 2).sum(), 2 * a.sum() - norm - a @ a
    assert 0 <= primal - dual <= 1.1e-4 * dual


def test_ten_classes():
    X, y = load_digits(return_X_y=True)
    model, peer = Machine(10, random_state=0).fit(X[:400], y[:400]), SVC(C=10).fit(X[:400], y[:400])
    assert model.score(X[400:], y[400:]) >= peer.score(X[400:], y[400:]) - 0.02
    assert model.gamma_ == pytest.approx(peer._gamma)
