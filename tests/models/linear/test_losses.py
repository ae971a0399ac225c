"""Poisson, Tweedie and Huber regression, against cvxpy and scikit-learn."""

import pickle
import tracemalloc

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import huber, xlogy
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance, r2_score
from sklearn.model_selection import KFold

from dfwlearn import TraceNormGroupedRegressor as Grouped
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn import TraceNormMultiTaskRegressorCV as RegressorCV
from dfwlearn import trace_norm_path

pytestmark = pytest.mark.filterwarnings("ignore:The columns of")

LOSSES = {
    "poisson": {"loss": "poisson"},
    "tweedie": {"loss": "tweedie", "power": 1.3},
    "gamma": {"loss": "tweedie", "power": 2},
    "huber": {"loss": "huber", "delta": 0.5},
}
POWERS = {"poisson": 1, "tweedie": 1.3, "gamma": 2}
each_loss = pytest.mark.parametrize("name", LOSSES)


def draw(name, scores, rng):
    if name == "huber":
        return scores + 0.3 * rng.standard_t(1.5, scores.shape)
    if name == "gamma":
        return np.exp(scores) * rng.gamma(2, 0.5, scores.shape)
    counts = rng.poisson(np.exp(scores))
    return counts if name == "poisson" else counts * rng.gamma(4, 0.25, scores.shape)


def problem(name, n=60, d=4, m=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) + 0.3
    scores = 0.5 + 0.4 * np.outer(X[:, 0] - X[:, 1], np.linspace(-1, 1.5, m))
    return X, draw(name, scores, rng), rng.random(n) + 0.5


def entry_losses(name, Z, Y):
    """Works on arrays and on cvxpy's expressions."""
    if name == "huber":
        return cp.huber(Z - Y, 0.5) / 2
    if name == "poisson":
        return cp.exp(Z) - cp.multiply(Y, Z) + xlogy(Y, Y) - Y
    if name == "gamma":
        return Z + cp.multiply(Y, cp.exp(-Z)) - np.log(Y) - 1
    return cp.exp(0.7 * Z) / 0.7 + cp.multiply(Y, cp.exp(-0.3 * Z)) / 0.3 - Y**0.7 / 0.21


def assert_certified(name, model, X, Y, w):
    """Check the objective and `gap_` against cvxpy's optimum; return the objective."""
    weights, Y = w[:, None] * ~np.isnan(Y), np.nan_to_num(Y, nan=1.0)
    x_scale = np.sqrt(np.cov(X.T, aweights=w, ddof=0).diagonal()) if model.standardize else 1.0
    W, b = cp.Variable((X.shape[1], Y.shape[1])), cp.Variable((1, Y.shape[1]))
    Z = X / x_scale @ W + model.fit_intercept * np.ones((len(X), 1)) @ b
    objective = cp.sum(cp.multiply(weights, entry_losses(name, Z, Y)))
    objective += (model.alpha or 0) * cp.normNuc(W)
    bound = [] if model.alpha else [cp.normNuc(W) <= model.mu_]
    least = cp.Problem(cp.Minimize(objective), bound).solve(solver=cp.CLARABEL)
    W.value, b.value = (model.coef_ * x_scale).T, model.intercept_[None]
    assert model.history_["objective"][-1] == pytest.approx(objective.value)
    assert abs(objective.value - least) <= model.gap_ + 1e-6 * least  # cvxpy's own accuracy
    return objective.value


SETTINGS = [
    {},
    {"mu": "auto"},
    {"mu": "auto", "alpha": 4.0},
    {"mu": 50},
    {"standardize": True},
    {"fit_intercept": False},
    {"representation": "low_rank"},
    {"batch_size": 20},
    {"solver": "vanilla", "tol": 1e-2, "power_iter": "linear", "max_iter": 999},
    {"solver": "vanilla", "tol": 0, "max_iter": 3, "step": "diminishing", "oracle": "exact"},
    {"solver": "away", "tol": 1e-2, "oracle": "lanczos", "power_iter": 2},
    {"solver": "pairwise", "tol": 0, "max_iter": 4, "mu": "auto", "alpha": 4.0},
]


@each_loss
@pytest.mark.parametrize("options", SETTINGS, ids=str)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_gap_is_true(name, options, has_gaps):
    X, Y, w = problem(name)
    Y = np.where(has_gaps & (np.arange(Y.size).reshape(Y.shape) % 4 == 1), np.nan, Y)
    model = Regressor(0.5, missing_targets="ignore" if has_gaps else "error", random_state=0)
    assert_certified(name, model.set_params(**LOSSES[name], **options).fit(X, Y, w), X, Y, w)


@each_loss
@settings(max_examples=6)
@given(seed=st.integers(0, 99), shift=st.floats(-3, 3))
def test_an_intercept_that_is_not_optimised_leaves_the_gap_true(name, seed, shift):
    X, Y, w = problem(name, seed=seed)
    model = Regressor(0.5, warm_start=True, random_state=0, **LOSSES[name]).fit(X, Y, w)
    model.intercept_ += [shift, 0, -shift / 10]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dfwlearn.solvers.certificate._best_intercept", lambda *given: given[2])
        patch.setattr("dfwlearn.solvers.dfw_trace.workers.Workers.move_intercept", lambda *_: None)
        model.set_params(solver="vanilla", step=1e-9, max_iter=1, tol=0).fit(X, Y, w)
    assert_certified(name, model, X, Y, w)


@each_loss
def test_sparse_and_lazy_input_give_the_same_model(name, scheduler):
    X, Y, w = problem(name, n=400)
    X[np.abs(X) < 0.7] = 0
    model = Regressor(0.5, tol=1e-9, random_state=0, **LOSSES[name])
    expected, score = model.fit(X, Y, w).predict(X), model.score(X, Y, w)
    lazy = da.from_array(X, (90, 4)), da.from_array(Y, (90, 3)), da.from_array(w, 90)
    for data in (sp.csr_matrix(X), sp.csr_matrix(Y), w), lazy:
        assert_allclose(model.fit(*data).predict(data[0]), expected, rtol=1e-3, atol=1e-3)
        assert model.score(*data) == pytest.approx(score, abs=1e-4)


@pytest.mark.parametrize("name", POWERS)
def test_without_a_binding_bound_it_is_scikit_learns_model_with_its_score(name):
    X, Y, w = problem(name, n=200)
    model = Regressor(100, tol=1e-10, **LOSSES[name]).fit(X, Y[:, 2], w)
    peer = TweedieRegressor(power=POWERS[name], alpha=0, tol=1e-10).fit(X, Y[:, 2], w)
    assert_allclose(model.predict(X), peer.predict(X), rtol=1e-4)
    assert model.score(X, Y[:, 2], w) == pytest.approx(peer.score(X, Y[:, 2], w))
    each = zip(Y.T, model.set_params(tol=1e-4).fit(X, Y).predict(X).T, strict=True)
    scores = [d2_tweedie_score(*pair, power=POWERS[name]) for pair in each]
    assert model.score(X, Y) == pytest.approx(np.mean(scores))


@given(seed=st.integers(0, 999), delta=st.sampled_from([1e-4, 0.1, 1, 1e6]))
def test_hubers_empty_model_has_the_best_intercept(seed, delta):
    y = 1e3 + np.random.default_rng(seed).standard_cauchy(41)
    model = Regressor(1, loss="huber", delta=delta).fit(np.ones((41, 1)), y)
    best = minimize_scalar(lambda b: huber(delta, y - b).sum(), (y.min(), y.max()), tol=1e-14)
    assert huber(delta, y - model.intercept_).sum() <= best.fun * (1 + 1e-8)
    assert model.history_["objective"][-1] == pytest.approx(best.fun)


def test_delta_is_in_the_units_of_standardised_targets():
    X, Y, _ = problem("huber")
    Y *= [1, 100, 1e4]
    options = {"mu": 0.5, "tol": 1e-9} | LOSSES["huber"]
    ours = Regressor(standardize_targets=True, **options).fit(X, Y).predict(X)
    assert_allclose(
        ours / Y.std(0), Regressor(**options).fit(X, Y / Y.std(0)).predict(X), atol=1e-3
    )


@pytest.mark.parametrize("unit", [1.0, 300.0])
def test_huber_ignores_gross_outliers(unit):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 10))
    truth = unit * np.outer(X[:, :3].sum(axis=1), rng.standard_normal(6))
    Y = truth + 0.5 * unit * rng.standard_normal(truth.shape)
    Y[rng.random(Y.shape) < 0.05] = 1e3 * unit
    model = Regressor(loss="huber", random_state=0).fit(X, Y)
    assert model.score(X, truth) == pytest.approx(r2_score(truth, model.predict(X)))
    assert model.score(X, truth) > 0.9 > 0 > Regressor().fit(X, Y).score(X, truth)


@pytest.mark.parametrize(
    "options", [LOSSES["poisson"], {"loss": "tweedie", "power": 1.95}], ids=str
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_target_of_zeros_counts_in_millions_and_a_far_row_stay_finite(options, dtype):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((9000, 6)).astype(dtype)
    means = np.exp(0.5 * X[:, :1]) * [0, 5e6, 2, 0.01]
    model = Regressor(random_state=0, **options).fit(X, rng.poisson(means))
    predicted = model.predict(X)
    assert 0 < predicted.min() <= predicted[:, 0].max() < 1e-12
    assert_allclose(predicted[:, 1], means[:, 1], rtol=0.1)
    assert_allclose(predicted[:, 2:].mean(axis=0), means[:, 2:].mean(axis=0), rtol=0.3)
    far = model.predict(dtype(1e6) * X[:9])
    assert np.isfinite(far).all() and (far > 0).all()
    assert not Regressor(**options).fit(X, np.zeros((9000, 2))).predict(X).round(20).any()


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("name", POWERS)
def test_the_unit_of_the_targets_moves_only_the_intercept(name, unit):
    X, Y, _ = problem(name, n=9000)
    model = Regressor(random_state=0, **LOSSES[name])
    expected = model.fit(X, Y).predict(X)
    assert_allclose(model.fit(X, unit * Y).predict(X) / unit, expected, rtol=0.03)


def test_sparse_counts_are_never_made_dense():
    rng = np.random.default_rng(0)
    n, m = 8000, 2500
    places = rng.integers(n, size=20_000), rng.integers(m, size=20_000)
    X, Y = rng.standard_normal((n, 3)), sp.csr_matrix((np.ones(20_000, int), places), (n, m))
    tracemalloc.start()
    model = Regressor(1, loss="poisson", tol=1e-2, representation="low_rank").fit(X, Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * m
    assert model.predict(X[:500]).sum(axis=1).mean() == pytest.approx(2.5, rel=0.05)


def test_a_rate_weighted_by_its_exposure_counts_as_the_events_themselves():
    X, Y, _ = problem("poisson", n=120)
    X[60:] = X[:60]
    model = Regressor(0.5, loss="poisson", tol=1e-10)
    expected = model.fit(X, Y).coef_
    assert_allclose(
        model.fit(X[:60], (Y[:60] + Y[60:]) / 2, np.full(60, 2)).coef_, expected, atol=1e-4
    )


FORMS = {"frame": pd.DataFrame, "sparse": sp.csr_matrix, "lazy": lambda Y: da.from_array(Y, (7, 3))}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("missing", ["error", "ignore"])
@pytest.mark.parametrize(("name", "value"), [("poisson", -1), ("tweedie", -0.5), ("gamma", 0)])
def test_a_target_out_of_range_is_named_with_its_row(name, value, missing, form, unmerged):
    X, Y, _ = problem("gamma")
    Y[17, 2] = value
    model = Regressor(missing_targets=missing, **LOSSES[name])
    with pytest.raises(ValueError, match=f"Column 2 of y holds {value} in row 17, but loss="):
        model.fit(da.from_array(X, (7, 4)) if form == "lazy" else X, FORMS[form](Y))


def test_the_other_regressors_and_score_refuse_it_too():
    X, Y, _ = problem("poisson")
    X[:, 0], bad = np.arange(60) % 3, pd.DataFrame(Y.copy(), columns=list("abc"))
    bad.loc[5, "b"] = -2
    for call in RegressorCV(loss="poisson").fit, Regressor(loss="poisson").fit(X, Y).score:
        with pytest.raises(ValueError, match="Column 'b' of y holds -2 in row 5"):
            call(X, bad)
    with pytest.raises(ValueError, match="holds -2 in row 5"):
        Grouped(group_column=0, loss="tweedie").fit(
            da.from_array(X), da.from_array(bad["b"].values)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "poisson", "power": 1.2}, "power=1.2.*loss='poisson'"),
        ({"delta": 2.0}, "delta=2.0.*loss='squared_error'"),
        ({"loss": "tweedie", "power": 2.5}, "'power' parameter must be a number from 1 to 2"),
        ({"loss": "absolute"}, "'loss' parameter"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        Regressor(**options).fit(*problem("poisson"))


def test_a_fitted_model_keeps_its_link_and_a_warm_start_follows_a_new_one():
    X, Y, _ = problem("poisson")
    model = Regressor(0.5, loss="poisson", warm_start=True, tol=1e-8).fit(X, 100 * Y)
    means, score = model.predict(X), model.score(X, 100 * Y)
    model = pickle.loads(pickle.dumps(model)).set_params(loss="squared_error")
    assert (model.predict(X) == means).all() and model.score(X, 100 * Y) == score
    model.fit(X, 100 * Y).set_params(loss="poisson").fit(X, 100 * Y)
    assert_allclose(model.predict(X), means, rtol=1e-3)


@each_loss
def test_the_folds_are_scored_by_their_held_out_loss(name):
    X, Y, _ = problem(name, n=90)
    options = LOSSES[name] | {"tol": 1e-10, "random_state": 0}
    model = RegressorCV([0.05, 0.9, 30], cv=KFold(3), **options).fit(X, Y)
    path = trace_norm_path(Regressor(**options), X[30:], Y[30:], mus=model.mus_)
    for fit, score in zip(path, model.cv_scores_[:, 0], strict=True):
        truth, predicted = Y[:30].ravel(), fit.predict(X[:30]).ravel()
        if name == "huber":
            expected = 3 * huber(0.5, truth - predicted).mean()
        else:
            expected = 3 * mean_tweedie_deviance(truth, predicted, power=POWERS[name]) / 2
        assert score == pytest.approx(-expected, rel=1e-3)


@each_loss
def test_tall_data_is_fitted_on_samples(name):
    X, Y, w = problem(name, n=80_000)
    model = Regressor(random_state=0, **LOSSES[name]).fit(X, Y, w)
    assert model.history_["passes"][-1] < 0.5 * model.history_["rounds"][-1]
    assert_allclose(model.coef_[:, 0], 0.4 * np.linspace(-1, 1.5, 3), atol=0.03)


def shops(name, n=3000, spread=1.0):
    rng = np.random.default_rng(0)
    shop, X = rng.integers(40, size=n), rng.standard_normal((n, 2))
    levels, slopes = rng.normal(1, spread, 40), rng.normal(0.4, 0.3, 40)
    scores = levels[shop] + slopes[shop] * X[:, 0] - 0.3 * X[:, 1]
    return np.column_stack([shop, X]), draw(name, scores, rng), scores


@each_loss
@pytest.mark.parametrize("spread", [1.0, 4.0])
def test_groups_recover_their_models(name, spread):
    X, y, scores = shops(name, spread=spread)
    y[:30] += 100_000 * (name == "huber")
    model = Grouped(group_column=0, random_state=0, **LOSSES[name]).fit(X, y)
    predicted = model.predict(X)
    errors = (predicted if name == "huber" else np.log(predicted)) - scores
    assert np.sqrt(np.mean(errors[scores > 0] ** 2)) < 0.2
    assert_allclose(model.common_coef_, [0.4, -0.3], atol=0.12)
    if name != "huber":
        assert model.score(X, y) == pytest.approx(
            d2_tweedie_score(y, predicted, power=POWERS[name])
        )


@each_loss
@pytest.mark.parametrize("options", [{}, {"solver": "vanilla", "tol": 0, "max_iter": 5}], ids=str)
def test_the_groups_gap_is_true(name, options, monkeypatch):
    from dfwlearn.models.linear.groups import regressor as grouped

    found, summarise = [], grouped.summarise_groups
    monkeypatch.setattr(
        grouped, "summarise_groups", lambda *a: found.append(summarise(*a)) or found[0]
    )
    X, y, _ = shops(name, n=150)
    X[:, 0] %= 5
    w = np.random.default_rng(1).random(150) + 0.5
    model = Grouped(0.3, group_column=0, random_state=0, **LOSSES[name], **options).fit(X, y, w)
    Z, common = found[0].common.project(np.column_stack([np.ones(150), X[:, 1:]]))
    assert_allclose(common, X[:, 1:] @ model.common_coef_ + model.common_intercept_)
    W = cp.Variable((Z.shape[1], 5))
    scores = common + cp.sum(cp.multiply(Z @ W, np.eye(5)[X[:, 0].astype(int)]), axis=1)
    task = cp.Problem(cp.Minimize(w @ entry_losses(name, scores, y)), [cp.normNuc(W) <= 0.3])
    least, predicted = task.solve(solver=cp.CLARABEL), model.predict(X)
    ours = w @ entry_losses(name, predicted if name == "huber" else np.log(predicted), y).value
    assert model.history_["objective"][-1] == pytest.approx(ours)
    assert abs(ours - least) <= model.gap_ + 1e-6 * least


def test_groups_on_a_cluster_and_a_group_without_events(client):
    X, y, _ = shops("poisson")
    y[X[:, 0] == 0] = 0
    model = Grouped(group_column=0, loss="poisson", random_state=0)
    predicted = model.fit(da.from_array(X, (1000, 3)), da.from_array(y, 1000)).predict(X)
    assert 0 < predicted[X[:, 0] == 0].mean() < 0.2
    assert predicted.sum() == pytest.approx(y.sum(), rel=0.01)
    assert not model.fit(X, 0 * y).predict(X).round(20).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_outliers_of_any_size_do_not_loosen_the_tolerance(dtype):
    X, _, _ = problem("huber", n=3000)
    truth = np.outer(X[:, 0] - X[:, 1], [1, -2, 3])
    Y = np.where(np.random.default_rng(1).random(truth.shape) < 0.05, 999_999_999, truth)
    model = Regressor(10, loss="huber").fit(X.astype(dtype), Y.astype(dtype))
    assert model.score(X, truth) > 0.99


def test_rare_events_do_not_lead_the_automatic_mu_to_rule_them_out():
    rng = np.random.default_rng(0)
    X = np.eye(25)[rng.integers(25, size=1200)]
    means = np.exp(X @ rng.standard_normal((25, 1)) / 2) * np.geomspace(0.004, 2, 12)
    Y, Y_new = rng.poisson(means), rng.poisson(means)
    model = Regressor(loss="tweedie", random_state=0).fit(X, Y)
    ours, of_means = (
        mean_tweedie_deviance(Y_new.ravel(), predicted.ravel(), power=1.5)
        for predicted in (model.predict(X), np.tile(Y.mean(axis=0), (1200, 1)))
    )
    assert ours < of_means
    order = rng.permutation(1200)
    assert model.mu_ == pytest.approx(model.fit(X[order], Y[order]).mu_, rel=0.02)


def test_a_target_with_one_event_does_not_swamp_the_scores_of_the_folds():
    X, Y, _ = problem("tweedie", n=200)
    Y[:, 0] = np.arange(200) == 7
    model = RegressorCV([0.01, 0.9, 30], cv=3, loss="tweedie").fit(X, Y)
    assert model.mu_ == 0.9 and model.cv_scores_.min() > -100
