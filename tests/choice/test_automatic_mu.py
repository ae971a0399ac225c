"""``mu="auto"`` and a count of `mus`, against scikit-learn on rows that neither has seen."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from expected import unequal_scales
from sklearn.datasets import load_digits
from sklearn.linear_model import LassoCV, LogisticRegression, RidgeCV
from sklearn.metrics import log_loss
from sklearn.preprocessing import scale

import dfwlearn
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.gram import left_out_squares
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.matrix import Centre
from dfwlearn.kernels.sample_size import SampleSize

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


def wide(rank, noise, n=60):
    """Return n rows to learn from and 500 to test on, of 150 features and 100 targets."""
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((n + 500, rank)) / np.arange(1, rank + 1) ** 0.7
    table = factors @ rng.standard_normal((rank, 250)) + rng.normal(0, noise, (n + 500, 250))
    return table[:n, :150], table[:n, 150:], table[n:, :150], table[n:, 150:]


@unequal_scales
@pytest.mark.parametrize(("rank", "noise"), [(40, 0.8), (3, 2), (10, 0.05), (1, 100)])
def test_with_more_features_and_targets_than_rows_no_other_mu_is_much_better(rank, noise):
    X, Y, *test = wide(rank, noise)
    model = Regressor(random_state=0).fit(X, Y)
    others = [Regressor(model.mu_ * factor, tol=1e-3).fit(X, Y) for factor in (0.3, 3, 10)]
    best = max(other.score(*test) for other in [*others, RIDGE.fit(X, Y)])
    assert model.score(*test) > best - 0.01


def test_on_wide_data_the_choice_does_not_hang_on_the_form_of_the_rows():
    X, Y, *_ = wide(40, 0.8)
    counts, order = 1 + np.arange(60) % 3, np.random.default_rng(0).permutation(60)
    expected = Regressor(tol=1e-2).fit(X.repeat(counts, axis=0), Y.repeat(counts, axis=0)).mu_
    for form in np.asarray, sp.csr_array, lambda A: da.from_array(A, (17, -1)):
        model = Regressor(tol=1e-2).fit(form(X[order] + 50), Y[order], counts[order])
        assert model.mu_ == pytest.approx(expected, rel=1e-6)


def noisy(kind):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2200, 60))
    Y = X[:, :8] @ rng.standard_normal((8, 2)) @ rng.standard_normal((2, 4)) / 3
    Y += rng.normal(0, 1.5, Y.shape)
    y = {
        Regressor: Y,
        dfwlearn.FrankWolfeLasso: Y[:, 0],
        dfwlearn.TraceNormMultiLabelClassifier: Y > 0,
    }.get(kind, Y[:, 0] > 0)
    return X[:200], y[:200], X[200:], y[200:]


CLASSIFIERS = [dfwlearn.TraceNormMultinomialClassifier, dfwlearn.FrankWolfeLogisticRegression]
WEIGHTED = [Regressor, dfwlearn.FrankWolfeLasso, dfwlearn.TraceNormMultiLabelClassifier]


@pytest.mark.parametrize("kind", WEIGHTED + CLASSIFIERS)
def test_the_choice_is_continuous_in_weights_that_are_no_counts(kind):
    X, y, *_ = noisy(kind)
    plain = kind(random_state=0).fit(X, y).mu_
    for first in 1.001, 0.5, 0.01, 1e-6:
        weighted = kind(random_state=0).fit(X, y, np.r_[first, np.ones(199)])
        assert weighted.mu_ == pytest.approx(plain, rel=0.15)


@pytest.mark.parametrize("kind", WEIGHTED + CLASSIFIERS)
def test_rows_that_hardly_matter_are_as_good_as_absent(kind):
    X, y, X_more, y_more = noisy(kind)
    both = np.vstack([X, X_more]), np.concatenate([y, y_more])
    weighted = kind(random_state=0).fit(*both, np.r_[np.ones(200), np.full(2000, 1e-7)])
    assert weighted.mu_ == pytest.approx(kind(random_state=0).fit(X, y).mu_, rel=0.15)


@pytest.mark.parametrize("kind", CLASSIFIERS)
def test_class_weights_are_never_counts(kind):
    X, y, *_ = noisy(kind)
    whole = kind(class_weight={False: 10, True: 30}, random_state=0).fit(X, y)
    by_row = kind(random_state=0).fit(X, y, np.where(y, 0.3, 0.1))
    assert whole.mu_ == pytest.approx(by_row.mu_, rel=0.02)


@pytest.mark.parametrize(
    ("w", "by_class", "observations"),
    [
        ([2, 0, 3], None, 5),
        ([0.5, 0, 0.5], None, 2),
        ([1.5, 0.5], None, 1.6),
        ([4, 1], [1, 2], 4.5),
    ],
)
def test_the_effective_number_of_rows(w, by_class, observations):
    by_class = np.ones(len(w)) if by_class is None else np.array(by_class, float)
    first, *rest = (SampleSize.of(np.array([w[i]]), 1, by_class[[i]]) for i in range(len(w)))
    assert sum(rest, first).observations == pytest.approx(observations)


@pytest.mark.parametrize("options", [{"mus": 8}, {"mus": [1e-4, 0.01, 1.0], "scoring": "accuracy"}])
def test_accuracies_that_tie_do_not_leave_an_empty_model(options):
    rng = np.random.default_rng(0)
    y = rng.random(6000) < 0.03
    X = rng.standard_normal((6000, 10)) + 0.3 * y[:, None]
    model = dfwlearn.TraceNormMultinomialClassifierCV(cv=3, **options).fit(X[:2000], y[:2000])
    assert model.cv_scores_[0].mean() == model.cv_scores_.mean(axis=1).max()
    peer = LogisticRegression().fit(X[:2000], y[:2000])
    ours, theirs = (log_loss(y[2000:], fit.predict_proba(X[2000:])) for fit in (model, peer))
    assert ours < 1.03 * theirs
