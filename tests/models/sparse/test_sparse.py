"""The Lasso, the group Lasso, sparse logistic regression and boosting."""

import cvxpy as cp
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from expected import unequal_scales
from hypothesis import given
from hypothesis import strategies as st
from problems import AWKWARD, awkward, partition
from scipy.special import expit, logsumexp, softmax
from sklearn.base import clone
from sklearn.linear_model import Lasso as Penalised

from dfwlearn import FrankWolfeBoostingClassifier as Boosting
from dfwlearn import FrankWolfeKernelSVC, TraceNormMultiTaskRegressor
from dfwlearn import FrankWolfeLasso as Lasso
from dfwlearn import FrankWolfeLogisticRegression as Logistic

GROUPS = [[0, 7, 3], [1], [2, 4, 5, 6], *([k, k + 1] for k in range(8, 30, 2))]


def problem(kind, n=40, d=30, seed=0):
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((n, d)) + 0.5) * (rng.random((n, d)) < 0.6)
    y = X[:, 0] - 2 * X[:, 1 % d] + X[:, -1] + 0.5 * rng.standard_normal(n) + 1
    return X, y if kind is Lasso else np.where(y > np.median(y), 1, -1)


def loss_and_residual(kind, z, y):
    if kind is Lasso:
        return 0.5 * ((z - y) ** 2).sum(), z - y
    return np.logaddexp(0, -y * z).sum(), -y * expit(-y * z)


def scores(model, X):
    return getattr(model, "decision_function", model.predict)(X)


def true_gap(model, X, y, groups=None):
    loss, r = loss_and_residual(type(model), scores(model, X), y)
    g, w = (X - model.fit_intercept * X.mean(axis=0)).T @ r, model.coef_.ravel()
    groups = groups or [[j] for j in range(len(w))]
    assert sum(np.linalg.norm(w[group]) for group in groups) <= model.mu_ * (1 + 1e-9)
    return min(g @ w + model.mu_ * max(np.linalg.norm(g[group]) for group in groups), loss)


@pytest.mark.parametrize("mu", [0.3, 4, 15])
@pytest.mark.parametrize(("groups", "fit_intercept"), [(None, True), (GROUPS, True), (None, False)])
@pytest.mark.parametrize("kind", [Lasso, Logistic])
def test_the_default_solver_matches_cvxpy(kind, groups, fit_intercept, mu):
    X, y = problem(kind)
    w, b = cp.Variable(30), cp.Variable()
    z = X @ w + b * fit_intercept
    loss = cp.sum_squares(z - y) / 2 if kind is Lasso else cp.sum(cp.logistic(-cp.multiply(y, z)))
    norm = cp.norm1(w) if groups is None else sum(cp.norm(w[group]) for group in groups)
    least = cp.Problem(cp.Minimize(loss), [norm <= mu]).solve(solver=cp.CLARABEL)
    for data in (X, sp.csr_matrix(X)):
        model = kind(mu, groups=groups, fit_intercept=fit_intercept, tol=1e-8).fit(data, y)
        assert loss_and_residual(kind, scores(model, X), y)[0] == pytest.approx(least, abs=1e-5)
        assert model.gap_ == pytest.approx(true_gap(model, X, y, groups), abs=1e-9)


@given(st.integers(0, 10**6), st.integers(3, 40), st.integers(1, 80), st.floats(0.02, 0.5))
def test_the_lasso_matches_scikit_learns_at_the_corresponding_radius(seed, n, d, alpha):
    X, y = problem(Lasso, n, d, seed)
    peer = Penalised(alpha, tol=1e-12, max_iter=10**6).fit(X, y)
    model = Lasso(max(np.abs(peer.coef_).sum(), 1e-12), tol=1e-9).fit(X, y)
    np.testing.assert_allclose(model.predict(X), peer.predict(X), atol=1e-3)


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("kind", [Lasso, Logistic])
@unequal_scales
def test_awkward_data_is_certified_without_a_warning(kind, name):
    X, Y = awkward(TraceNormMultiTaskRegressor, name)
    y = Y[:, 0] if kind is Lasso else np.where(Y[:, 0] > np.median(Y[:, 0]), 1, -1)
    empty = loss_and_residual(kind, scores(kind(1e-20).fit(X, y), X), y)[0]
    for mu in (1e-8, 1, 100, "auto"):
        assert true_gap(kind(mu).fit(X, y), X, y) <= 1.01e-4 * empty, mu


def centralised(gradient, d, mu, epochs, groups=None):
    w, groups = np.zeros(d), groups or [[j] for j in range(d)]
    for k in range(epochs):
        g, vertex = gradient(w), np.zeros(d)
        best = max(groups, key=lambda group: np.linalg.norm(g[group]))
        vertex[best] = -mu * g[best] / np.linalg.norm(g[best])
        w += 2 / (k + 2) * (vertex - w)
    return w


VANILLA = {"solver": "vanilla", "step": "diminishing", "tol": 0, "max_iter": 15}


@pytest.mark.parametrize("how", ["uniform", "weighted", "similarity"])
@pytest.mark.parametrize("kind", [Lasso, Logistic])
def test_vanilla_is_centralised_frank_wolfe_on_any_partition(kind, how, unmerged):
    X, y = problem(kind)
    wanted = centralised(lambda w: X.T @ loss_and_residual(kind, X @ w, y)[1], 30, 3, 15)
    order, sizes = partition(X.T, how)
    lazy = da.from_array(X[:, order], (25, sizes))
    model = kind(3, fit_intercept=False, **VANILLA).fit(lazy, y)
    np.testing.assert_allclose(model.coef_.ravel(), wanted[order], atol=1e-12)


def test_vanilla_takes_one_group_an_epoch(unmerged):
    X, y = problem(Lasso)
    wanted = centralised(lambda w: X.T @ (X @ w - y), 30, 3, 15, GROUPS)
    model = Lasso(3, groups=GROUPS, fit_intercept=False, **VANILLA).fit(da.from_array(X, 9), y)
    np.testing.assert_allclose(model.coef_, wanted, atol=1e-12)


@pytest.mark.parametrize("kind", [Lasso, Logistic])
def test_vanillas_line_search_and_stopping_rule(kind):
    X, y = problem(kind)
    model = kind(2, solver="vanilla", tol=1e-2, max_iter=2000).fit(X, y)
    history, empty = model.history_, kind(1e-20).fit(X, y).history_["objective"][-1]
    assert (np.diff(history["objective"]) <= 0).all()
    assert history["gap"][-1] <= 1e-2 * empty < history["gap"][:-1].min()
    assert model.gap_ == pytest.approx(true_gap(model, X, y))


def test_traffic_follows_the_winning_atom_and_not_the_number_of_atoms(client):
    rng, traffic = np.random.default_rng(0), []
    for d in (200, 2000):
        rows = np.concatenate([rng.choice(1000, 5, replace=False) for _ in range(d)])
        X = sp.csc_matrix((rng.standard_normal(5 * d), rows, np.arange(d + 1) * 5), (1000, d))
        model = Lasso(0.1, **VANILLA | {"max_iter": 2, "step": 0.1})
        history = model.fit(X, rng.standard_normal(1000)).history_
        traffic.append(np.diff(history["floats_sent"])[0])
        assert np.diff(history["rounds"])[0] <= 2
    assert traffic[0] == traffic[1] < 60  # a dense atom would take 1,000


def all_stumps(X):
    cuts = [(j, t) for j, x in enumerate(X.T) for t in np.unique(x)]
    return np.column_stack([np.where(X[:, j] > t, 1.0, -1.0) for j, t in cuts])


@pytest.mark.parametrize("mu", [0.5, 5])
@pytest.mark.parametrize("wrap", [np.asarray, sp.csc_matrix])
def test_boosting_matches_cvxpy_over_all_stumps(wrap, mu):
    X, y = problem(Boosting, 40, 4)
    A = all_stumps(X) * y[:, None]
    weights = cp.Variable(2 * A.shape[1], nonneg=True)  # equation (6), with T = 1 / mu
    loss = cp.log_sum_exp(-mu * np.hstack([A, -A]) @ weights) - np.log(40)
    least = cp.Problem(cp.Minimize(loss), [cp.sum(weights) == 1]).solve(solver=cp.CLARABEL)
    model = Boosting(mu, tol=1e-7).fit(wrap(X), y)
    margins = y * model.decision_function(wrap(X))
    assert logsumexp(-margins) - np.log(40) == pytest.approx(least, abs=1e-6)
    p = softmax(-margins)
    assert model.gap_ == pytest.approx(mu * np.abs(A.T @ p).max() - p @ margins, abs=1e-7)


def test_vanilla_boosting_is_centralised_frank_wolfe(unmerged):
    (X, y), w = problem(Boosting, 60, 6), np.random.default_rng(0).random(60)
    H = all_stumps(X)
    wanted = centralised(lambda a: -H.T @ (y * softmax(np.log(w) - y * (H @ a))), len(H.T), 3, 15)
    model = Boosting(3, **VANILLA).fit(da.from_array(X, (60, 2)), y, w)
    np.testing.assert_allclose(model.decision_function(X), H @ wanted, atol=1e-8)


MODELS = [
    Lasso(3, groups=GROUPS, tol=1e-9),
    Logistic(3, tol=1e-9),
    Boosting(1, tol=1e-9),
    FrankWolfeKernelSVC(tol=1e-12, random_state=0),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_dask_input_gives_the_same_model(model, scheduler, unmerged):
    (X, y), w = problem(type(model)), np.arange(40) % 3 + 1.0
    wanted = clone(model).fit(X, y, w)
    frame = dd.from_pandas(pd.DataFrame(X).assign(y=y), 3)
    inputs = [(frame[list(range(30))], frame["y"])]
    inputs += [] if scheduler else [(da.from_array(X, 11).map_blocks(sp.csr_matrix), y)]
    for data, labels in inputs:
        fitted = clone(model).fit(data, labels, da.from_array(w, 7))
        np.testing.assert_allclose(scores(fitted, data).compute(), scores(wanted, X), atol=1e-4)
        assert fitted.score(data, labels) == pytest.approx(wanted.score(X, y), abs=1e-5)


@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_fit_that_is_interrupted_carries_on(model, solver):
    X, y = problem(type(model))
    y = y if isinstance(model, Lasso) else y * (np.arange(40) % 4 > 0)  # three classes
    model = clone(model).set_params(solver=solver, tol=0, max_iter=6, warm_start=True)
    wanted = clone(model).fit(X, y).history_["objective"]

    def interrupt(epoch):
        if epoch.number == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        model.set_params(callback=interrupt).fit(X, y)
    resumed = model.set_params(callback=None, max_iter=3).fit(X, y).history_["objective"]
    np.testing.assert_allclose(resumed, wanted[3:], rtol=1e-3 if solver == "corrective" else 1e-8)


def test_groups_can_be_labels_or_column_names():
    X, y = problem(Lasso, d=4)
    wanted = Lasso(1, groups=[[0, 2], [1, 3]]).fit(X, y).coef_
    for groups in (list("uvuv"), [["a", "c"], ["b", "d"]]):
        model = Lasso(1, groups=groups).fit(pd.DataFrame(X, columns=list("abcd")), y)
        np.testing.assert_allclose(model.coef_, wanted)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Lasso(groups=[[0, 1], [1, 2]]), "overlap: column 1"),
        (Logistic(groups=[[0], [2]]), "incomplete: column 1"),
        (Lasso(groups=[[0, 1], [2, 3]]), "column 3"),
        (Lasso(groups=[[0, 1, 2], []]), "non-empty"),
        (Lasso(groups=[0, 1]), "2 labels"),
        (Lasso(0), "'mu'"),
        (Logistic(-1), "'mu'"),
        (Boosting("auto"), "'mu'"),
        (Lasso(solver="away"), "'solver'"),
        (Lasso(step=0.1), "step=0.1 cannot"),
        (FrankWolfeKernelSVC(0), "'C'"),
        (FrankWolfeKernelSVC(kernel="precomputed"), "'kernel'.*'rbf'"),
        (FrankWolfeKernelSVC(100, kernel=lambda X, Z: -X @ Z.T), "positive semidefinite"),
    ],
)
def test_a_wrong_parameter_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*problem(Logistic, d=3))


@pytest.mark.parametrize("wrap", [sp.csr_matrix, lambda X: da.from_array(X, 9)])
def test_wrong_data_is_named(wrap, unmerged):
    X, y = problem(Lasso)
    X[35, 17] = np.nan
    with pytest.raises(ValueError, match=r"NaN.* column 17"):
        Lasso().fit(wrap(X), y)
    with pytest.raises(ValueError, match="inconsistent numbers"):
        Lasso().fit(dd.from_pandas(pd.DataFrame(X[:30]), 2), y)
