"""``mu="auto"`` and a count of `mus`, against scikit-learn on rows that neither has seen."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_digits
from sklearn.linear_model import LassoCV, LogisticRegression, RidgeCV
from sklearn.preprocessing import scale

import dfwlearn
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.gram import left_out_squares
from dfwlearn.kernels.losses import Squared
from dfwlearn.kernels.matrix import Centre

Regressor, RegressorCV = (
    dfwlearn.TraceNormMultiTaskRegressor,
    dfwlearn.TraceNormMultiTaskRegressorCV,
)
RIDGE = RidgeCV(np.logspace(-8, 5, 40))


def regression(name):
    """Return 200 rows to learn from and 2,000 to test on."""
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((2200, 40))
    X, signal = Z, Z @ rng.standard_normal((40, 2)) @ rng.standard_normal((2, 5)) / 9
    if name == "signal in faint directions":
        X = scale(Z * np.logspace(0, -4, 40) @ rng.standard_normal((40, 40)))
    elif name == "wide":
        X = np.hstack([Z, rng.standard_normal((2200, 300))])
    elif name == "noise":
        signal = 0 * signal
    Y = signal + 0.3 * rng.standard_normal((2200, 5))
    return X[:200], Y[:200], X[200:], Y[200:]


@pytest.mark.parametrize("name", ["plain", "signal in faint directions", "wide", "noise"])
@pytest.mark.parametrize("kind", [Regressor, RegressorCV])
def test_regression_is_as_good_as_a_tuned_ridge(kind, name):
    X, Y, *test = regression(name)
    assert kind(random_state=0).fit(X, Y).score(*test) > RIDGE.fit(X, Y).score(*test) - 0.01


@pytest.mark.parametrize("name", ["plain", "signal in faint directions", "noise"])
def test_regression_with_missing_targets_is_as_good_as_a_ridge_for_each(name):
    X, Y, X_test, Y_test = regression(name)
    seen = np.random.default_rng(1).random(Y.shape) < 0.7
    model = Regressor(missing_targets="ignore", random_state=0).fit(X, np.where(seen, Y, np.nan))
    peers = [
        RIDGE.fit(X[rows], Y[rows, j]).score(X_test, Y_test[:, j]) for j, rows in enumerate(seen.T)
    ]
    assert model.score(X_test, Y_test) > np.mean(peers) - 0.02


def test_left_out_squares_are_those_of_refitted_ridges():
    rng = np.random.default_rng(0)
    X, Y = rng.standard_t(2, (12, 3)), rng.standard_normal((12, 2))
    values, axes = np.linalg.eigh(X.T @ X)
    chunk = Chunk(X, Y, None, Squared(), 2, *(Centre.at(np.zeros(k), np.ones(k)) for k in (3, 2)))
    inverses = 1 / (values[:, None] + 2.0)
    _, left_out = left_out_squares(chunk, axes, axes.T @ X.T @ Y, inverses, np.eye(2), 1.0, 0.0)
    peer = RidgeCV([2.0], fit_intercept=False, store_cv_results=True).fit(X, Y)
    np.testing.assert_allclose(left_out[0], peer.cv_results_.sum(axis=0)[:, 0])


@pytest.mark.parametrize("form", [np.array, sp.csr_array, lambda A: da.from_array(A, (99, -1))])
def test_classes_are_as_good_as_logistic_regression(form):
    X, y = load_digits(return_X_y=True)
    train, test = (X[:500] / 16, y[:500]), (X[500:] / 16, y[500:])
    model = dfwlearn.TraceNormMultinomialClassifier(random_state=0).fit(form(train[0]), train[1])
    assert model.score(*test) > LogisticRegression().fit(*train).score(*test) - 0.01


def test_the_lasso_is_as_good_as_a_cross_validated_one():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1100, 200))
    y = X[:, :6].sum(axis=1) + rng.standard_normal(1100)
    ours, peer = (
        model.fit(X[:100], y[:100]).score(X[100:], y[100:])
        for model in (dfwlearn.FrankWolfeLasso(), LassoCV())
    )
    assert ours > peer - 0.02


def test_without_noise_the_lasso_recovers_the_sparsest_model():
    X = np.random.default_rng(0).standard_normal((40, 100))
    truth = np.r_[3, -2, 1, np.zeros(97)]
    np.testing.assert_allclose(dfwlearn.FrankWolfeLasso().fit(X, X @ truth).coef_, truth, atol=0.01)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 20])
def test_a_count_gives_that_many_distinct_radii(count):
    X, Y, *_ = regression("plain")
    model = RegressorCV(count, cv=3).fit(X, Y)
    assert model.cv_scores_.shape == (count, 3)
    assert (np.diff(model.mus_) > 0).all()
    assert count < 7 or model.mus_[0] < model.mu_ < model.mus_[-1]


@pytest.mark.parametrize(
    ("name", "mus", "end"),
    [("plain", [0.01, 0.1], "largest"), ("noise", [0.3, 0.6], "smallest"), ("plain", 5, None)],
)
def test_a_list_whose_best_is_at_its_end_gets_a_warning(name, mus, end):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        RegressorCV(mus, cv=3).fit(*regression(name)[:2])
    assert [f"its {end} value" in str(item.message) for item in caught] == [True] * bool(end)


def test_the_multilabel_search_scores_by_the_logistic_loss():
    X, Y, *_ = regression("plain")
    labels, fold, mus = Y > 0, (np.arange(150), np.arange(150, 200)), [1.0, 10.0, 100.0]
    model = dfwlearn.TraceNormMultiLabelClassifierCV(mus, cv=[fold], tol=1e-9).fit(X, labels)
    for mu, scores in zip(mus, model.cv_scores_, strict=True):
        single = dfwlearn.TraceNormMultiLabelClassifier(mu, tol=1e-9).fit(X[:150], labels[:150])
        margins = np.where(labels[150:], 1, -1) * single.decision_function(X[150:])
        assert scores[0] == pytest.approx(-np.logaddexp(0, -margins).sum() / 50, rel=1e-2)
    assert model.mu_ == 10
