"""A cap on the rank, against closed forms, cvxpy and the fit without one."""

import tracemalloc

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from everyone import objective
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

import dfwlearn
from dfwlearn import TraceNormMatrixCompletion as Completion
from dfwlearn import TraceNormMultiLabelClassifier as Tagger
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor


def scores_of(seed=0, n=400, d=10, m=8, rank=6):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) @ (np.eye(d) + rng.standard_normal((d, d)) / d**0.5)
    return X, X @ rng.standard_normal((d, rank)) @ rng.standard_normal((rank, m)) / d, rng


def problem(name, **sizes):
    X, Z, rng = scores_of(**sizes)
    Y = Z + rng.standard_normal(Z.shape)
    gappy = np.where(rng.random(Y.shape) < 0.3, np.nan, Y)
    return {
        "squares": (Regressor(), X, Y),
        "by rows": (Regressor(representation="low_rank"), sp.csr_matrix(X), Y),
        "gaps": (Regressor(missing_targets="ignore"), X, gappy),
        "huber": (Regressor(loss="huber", delta="auto"), X, Y),
        "poisson": (Regressor(loss="poisson"), X, rng.poisson(np.exp(Z / 2))),
        "classes": (Classifier(), X, (2 * Z + rng.gumbel(size=Z.shape)).argmax(axis=1)),
        "tags": (Tagger(), X, Y > 1),
        "ratings": (Completion(), gappy - Y + 3 * Z + Y / 9, None),
        "clicks": (Completion(unlisted="zero"), sp.csr_matrix(1.0 * (Y > 1)), None),
    }[name]


NAMES = "squares", "by rows", "gaps", "huber", "poisson", "classes", "tags", "ratings", "clicks"


@settings(max_examples=15)
@given(seed=st.integers(0, 999), cap=st.integers(1, 5), by_rows=st.booleans())
def test_a_slack_bound_gives_reduced_rank_regression(seed, cap, by_rows):
    X, Z, rng = scores_of(seed)
    X, Y = X - X.mean(axis=0), Z + rng.standard_normal(Z.shape)
    Y -= Y.mean(axis=0)
    values = np.linalg.svd(X @ np.linalg.lstsq(X, Y, rcond=None)[0], compute_uv=False)
    least = ((Y**2).sum() - (values[:cap] ** 2).sum()) / 2
    form = "low_rank" if by_rows else "dense"
    model = Regressor(1e3, max_rank=cap, representation=form, random_state=0).fit(X, Y)
    assert model.rank_ == cap
    assert ((model.predict(X) - Y) ** 2).sum() / 2 == pytest.approx(least, rel=2e-4)
    assert model.gap_ >= (values[cap:] ** 2).sum() / 2


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("given_as", ["auto", "mu", "alpha"])
def test_the_cap_holds_in_every_epoch_and_the_gap_stays_a_bound(name, given_as):
    model, X, y = problem(name)
    asked = {"auto": {}, "mu": {"mu": 150 if y is None else 4}, "alpha": {"alpha": 0.5}}[given_as]
    capped = model.set_params(max_rank=2, **asked).fit(X, y)
    assert capped.history_["rank"].max() == capped.rank_ == 2
    if given_as != "auto" and name != "huber":  # whose delta follows the cap
        value, gap = objective(capped), capped.gap_
        assert 0 < value - objective(model.set_params(max_rank=None).fit(X, y)) <= gap


def test_each_factor_is_optimal_for_the_other_and_truncating_is_worse():
    _, X, y = problem("classes", n=150, m=6)
    model, labels = Classifier(6, max_rank=2, tol=1e-6).fit(X, y), np.eye(6)[y]
    U, V, b = model.components_.T, model.loadings_, cp.Variable((1, 6))
    P, Q = cp.Variable(U.shape), cp.Variable(V.shape)
    for free, W in (P, P @ V.T), (Q, U @ Q.T):
        Z = X @ W + np.ones((150, 1)) @ b
        loss = cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(labels, Z))
        best = cp.Problem(cp.Minimize(loss), [cp.normNuc(free) <= 6]).solve("CLARABEL")
        assert objective(model) == pytest.approx(best, rel=1e-5)
    whole = Classifier(6).fit(X, y)
    W = (whole.loadings_ * whole.singular_values_)[:, :2] @ whole.components_[:2]
    assert objective(model) < -np.log(softmax(X @ W.T + whole.intercept_, axis=1)[labels > 0]).sum()


def test_clicks_keep_the_leading_singular_values():
    model, A, _ = problem("clicks")
    scales = np.sqrt(A.sum(axis=1) + 1) @ np.power(A.sum(axis=0) + 1, 0.25)
    values = np.linalg.svd(A.toarray() / np.asarray(scales), compute_uv=False)
    model.set_params(alpha=0.1, max_rank=3, tol=1e-8).fit(A)
    assert_allclose(model.singular_values_, values[:3] - 0.1, rtol=1e-5)


@pytest.mark.parametrize("name", NAMES)
def test_a_cap_that_does_not_bind_changes_nothing(name):
    model, X, y = problem(name, rank=2)
    free = model.set_params(random_state=0).fit(X, y)
    mu, value, gap = free.mu_, objective(free), free.gap_
    model.set_params(max_rank=8).fit(X, y)
    assert (model.mu_, objective(model)) == pytest.approx((mu, value), rel=1e-9)
    if name != "huber":
        rank, value, gap = model.set_params(mu=mu / 2).fit(X, y).rank_, objective(model), model.gap_
        model.set_params(max_rank=rank).fit(X, y)
        assert abs(objective(model) - value) <= max(gap, 1e-4 * model.history_["objective"][0] * 3)


def test_a_weak_direction_gives_up_its_place_to_a_strong_one():
    X = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 3)))[0]
    model = Regressor(9, max_rank=1, fit_intercept=False, warm_start=True).fit(X, X * [2, 1, 1])
    assert_allclose(model.fit(X, X * [2, 1, 5]).coef_, np.diag([0, 0, 5]), atol=1e-3)


@pytest.mark.parametrize(("n", "d", "m"), [(600, 40, 60), (70, 60, 80)])
def test_a_cap_at_the_true_rank_predicts_at_least_as_well(n, d, m):
    X, Z, rng = scores_of(n=n + 999, d=d, m=m, rank=3)
    Y = Z[:n] + 0.5 * rng.standard_normal((n, m))
    free, capped = (Regressor(max_rank=cap).fit(X[:n], Y) for cap in (None, 3))
    assert free.rank_ > 3
    assert capped.score(X[n:], Z[n:]) >= free.score(X[n:], Z[n:])


def test_sums_choose_the_mu_that_the_rows_do():
    _, X, Y = problem("squares", n=30_000)
    held = Regressor(max_rank=2, representation="low_rank").fit(X, Y)
    summed = Regressor(max_rank=2).fit(da.from_array(X, (3000, -1)), da.from_array(Y, (3000, -1)))
    batches = Regressor(max_rank=2).partial_fit(X[:25_000], Y[:25_000])
    assert "sufficient statistics" in summed.route_
    for model in summed, batches.partial_fit(X[25_000:], Y[25_000:]):
        assert model.rank_ == 2
        assert model.mu_ == pytest.approx(held.mu_, rel=0.05)


def test_warm_starts_paths_and_folds_keep_the_cap():
    _, X, y = problem("classes")
    warm = Classifier(5, warm_start=True)
    for cap in None, 2, 4:
        cold = Classifier(5, max_rank=cap).fit(X, y)
        assert warm.set_params(max_rank=cap).fit(X, y).rank_ == cold.rank_
        assert objective(warm) == pytest.approx(objective(cold), rel=1e-3)
    path = dfwlearn.trace_norm_path(Classifier(max_rank=2), X, y, mus=[0.01, 3, 9])
    assert [model.rank_ for model in path] == [1, 2, 2]
    seen = []
    search = dfwlearn.TraceNormMultinomialClassifierCV(4, cv=2, max_rank=2)
    search.set_params(callback=lambda epoch: seen.append(epoch.rank)).fit(X, y)
    assert max(seen) == search.rank_ == 2


def test_samples_of_the_rows_keep_the_cap():
    _, X, y = problem("classes", n=40_000)
    model = Classifier(max_rank=2).fit(X, y)
    with dask.config.set({"dfwlearn.shortcuts": False}):
        plain = Classifier(model.mu_, max_rank=2).fit(X, y)
    assert "samples" in model.route_ and model.history_["rank"].max() == 2
    assert objective(model) == pytest.approx(objective(plain), rel=2e-4)


def test_on_a_cluster(client, in_rounds):
    _, X, y = problem("tags")
    model = Tagger(4, max_rank=2).fit(da.from_array(X, (150, -1)), y)
    with dask.config.set(scheduler="threads"):
        assert objective(model) == pytest.approx(objective(Tagger(4, max_rank=2).fit(X, y)), 2e-4)


@pytest.mark.slow
def test_memory_follows_the_cap():
    rng = np.random.default_rng(0)
    X, y = sp.random(3000, 20_000, 1e-3, "csr", random_state=rng), rng.integers(200, size=3000)
    peaks = []
    for cap in 3, None:
        tracemalloc.start()
        Classifier(300, max_rank=cap, max_iter=4, tol=0).fit(X, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < peaks[1] / 5


@pytest.mark.parametrize("solver", ["vanilla", "away", "pairwise"])
def test_other_solvers_refuse_it(solver):
    with pytest.raises(ValueError, match=f"max_rank=2 cannot be combined with solver='{solver}'"):
        Regressor(max_rank=2, solver=solver).fit(np.eye(3), np.eye(3))
