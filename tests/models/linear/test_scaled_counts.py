"""`standardize_targets` under a log link, against cvxpy and against dividing y by hand."""

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import xlogy
from sklearn.metrics import d2_tweedie_score, mean_poisson_deviance
from sklearn.model_selection import KFold

from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn import TraceNormMultiTaskRegressorCV as RegressorCV
from dfwlearn import to_sklearn

SCALED = {"standardize_targets": True, "random_state": 0}


def counts(n=60):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 4)) + 0.3
    means = np.exp(0.4 * np.outer(X[:, 0] - X[:, 1], [-1, 0.5, 1.5])) * [0.5, 20, 3000]
    return X, rng.poisson(means * rng.gamma(4, 0.25, means.shape)), rng.random(n) + 0.5


@pytest.mark.parametrize("power", [1, 1.3])
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fit_intercept": False},
        {"fit_intercept": False, "solver": "vanilla", "tol": 0, "max_iter": 3},
        {"solver": "pairwise", "tol": 0, "max_iter": 3},
        {"batch_size": 20},
    ],
    ids=str,
)
def test_the_gap_is_true(power, has_gaps, options):
    X, Y, w = counts()
    is_seen = ~(has_gaps & (np.arange(Y.size).reshape(Y.shape) % 4 == 1))
    model = Regressor(0.5, loss="tweedie", power=power, missing_targets="ignore", **SCALED)
    model.set_params(**options).fit(X, np.where(is_seen, Y, np.nan), w)

    weights = w[:, None] * is_seen
    means = np.average(Y, axis=0, weights=weights)
    W, b, y, q = cp.Variable((4, 3)), cp.Variable((1, 3)), Y / means, 2 - power
    Z = X @ W + np.ones((60, 1)) @ (model.fit_intercept * b - np.log(means)[None])
    if power == 1:
        each = cp.exp(Z) - cp.multiply(y, Z) + xlogy(y, y) - y
    else:
        each = cp.exp(q * Z) / q + (cp.multiply(y, cp.exp((q - 1) * Z)) - y**q / q) / (1 - q)
    loss = cp.sum(cp.multiply(weights, each))
    least = cp.Problem(cp.Minimize(loss), [cp.normNuc(W) <= 0.5]).solve(solver=cp.CLARABEL)
    W.value, b.value = model.coef_.T, model.intercept_[None]
    assert model.fit_intercept or not model.intercept_.any()
    assert model.history_["objective"][-1] == pytest.approx(loss.value)
    assert abs(loss.value - least) <= model.gap_ + 1e-6 * least  # cvxpy's own accuracy


@pytest.mark.parametrize("kernels", ["auto", "numpy"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, lambda Y: da.from_array(Y, (25, 4))])
def test_it_is_the_model_of_the_divided_targets_in_the_users_units(kernels, form):
    X, Y, w = counts()
    means = np.average(Y, axis=0, weights=w)
    expected = Regressor(0.5, loss="poisson", tol=1e-9).fit(X, Y / means, w).predict(X) * means
    with dask.config.set({"dfwlearn.kernels": kernels}):
        model = Regressor(0.5, loss="poisson", tol=1e-9, **SCALED).fit(X, form(Y), w)
    assert_allclose(model.predict(X), expected, rtol=1e-3)
    assert_allclose(to_sklearn(model).predict(X), expected, rtol=1e-3)
    each = [d2_tweedie_score(y, p, power=1) for y, p in zip(Y.T, expected.T, strict=True)]
    assert model.score(X, Y) == pytest.approx(np.mean(each), abs=1e-4)


def test_a_warm_start_begins_at_the_last_model_even_beside_a_target_of_zeros():
    X, Y, _ = counts()
    Y = np.c_[Y, np.zeros(60)]
    model = Regressor(0.5, loss="poisson", warm_start=True, **SCALED).fit(X, Y)
    before = model.predict(X)
    model.set_params(solver="vanilla", step=1e-9, max_iter=1, tol=0).fit(X, Y)
    assert_allclose(model.predict(X), before, rtol=1e-2, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The best of mus")
def test_a_fold_is_scaled_and_scored_by_the_means_of_its_training_rows():
    X, Y, _ = counts()
    options = {"loss": "poisson", "tol": 1e-10} | SCALED
    scores = RegressorCV([0.5], cv=KFold(3), **options).fit(X, Y).cv_scores_[0]
    for score, (train, test) in zip(scores, KFold(3).split(X), strict=True):
        predicted = Regressor(0.5, **options).fit(X[train], Y[train]).predict(X[test])
        pair = ((each / Y[train].mean(axis=0)).ravel() for each in (Y[test], predicted))
        assert score == pytest.approx(-3 / 2 * mean_poisson_deviance(*pair), rel=1e-3)
