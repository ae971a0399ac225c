"""`standardize` and `standardize_targets` against scikit-learn's scaler."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from everyone import KINDS, answer, each, make, new
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dfwlearn

Regressor = dfwlearn.TraceNormMultiTaskRegressor
SPECIAL = (
    dfwlearn.TraceNormMatrixCompletion,
    dfwlearn.TraceNormGroupedRegressor,
    dfwlearn.TraceNormGroupedClassifier,
)
LINEAR = [k for k in KINDS if "standardize" in new(k).get_params() and k not in SPECIAL]

rng = np.random.default_rng(0)
Z = rng.standard_normal((90, 4)) * (rng.random((90, 4)) < 0.7)
X = np.column_stack([Z * [1e-3, 1, 1e4, 30], np.full(90, 7.0)])
Y = (Z @ rng.standard_normal((4, 3)) + rng.standard_normal((90, 3))) * [1, 1e3, 0.01] + 5
y = (Z.sum(axis=1) + rng.standard_normal(90) > 0).astype(int)
w = rng.integers(0, 4, 90).astype(float)
TIGHT = {"tol": 1e-10, "random_state": 0}
FORMS = {"dense": np.array, "sparse": sp.csr_array, "dask": lambda A: da.from_array(A, (25, -1))}


@each(LINEAR)
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("weights", [None, w], ids=["plain", "weighted"])
@pytest.mark.parametrize("mu", [0.5, "auto"])
def test_it_equals_a_scaler(kind, form, weights, mu):
    scaled = StandardScaler().fit(X, sample_weight=weights).transform(X)
    expected = make(kind, mu=mu, **TIGHT).fit(scaled, y, weights)
    model = make(kind, mu=mu, standardize=True, **TIGHT).fit(form(X), y, weights)
    assert_allclose(answer(model, X), answer(expected, scaled), atol=1e-3)
    spreads = StandardScaler().fit(X, sample_weight=weights).scale_
    assert_allclose(model.coef_ * spreads, expected.coef_, atol=1e-3)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_targets_are_as_after_a_scaler(has_gaps):
    targets = np.where(has_gaps & (np.arange(270).reshape(90, 3) % 7 == 0), np.nan, Y)
    options = {"missing_targets": "ignore"} if has_gaps else {}
    scaler = StandardScaler().fit(targets)
    expected = Regressor(1.0, **options, **TIGHT).fit(Z, scaler.transform(targets))
    model = Regressor(1.0, standardize_targets=True, **options, **TIGHT).fit(Z, targets)
    assert_allclose(scaler.transform(model.predict(Z)), expected.predict(Z), atol=1e-4)


@each([kind for kind in LINEAR if not kind.__name__.endswith("CV")])
def test_a_warm_start_begins_at_the_fitted_model(kind):
    model = make(kind, mu=0.5, standardize=True, warm_start=True, **TIGHT).fit(X, y)
    best = model.history_["objective"][-1]
    model.set_params(max_iter=1, solver="vanilla", tol=0).fit(X, y)
    assert model.history_["objective"][-1] == pytest.approx(best, rel=1e-6)


@pytest.mark.filterwarnings("ignore:The best of mus")
def test_each_fold_has_its_own_scales():
    mus, folds, A = [0.3, 1.0, 2.0], KFold(3), X * np.linspace(1, 9, 90)[:, None]
    pipeline = make_pipeline(StandardScaler(), Regressor(**TIGHT))
    search = GridSearchCV(pipeline, {"tracenormmultitaskregressor__mu": mus}, cv=folds)
    model = dfwlearn.TraceNormMultiTaskRegressorCV(mus, cv=folds, standardize=True, **TIGHT)
    expected = search.fit(A, Y[:, 0]).cv_results_["mean_test_score"]
    assert_allclose(model.fit(A, Y[:, 0]).cv_scores_.mean(axis=1), expected, atol=1e-4)


def test_completion_is_as_after_a_scaler():
    holed = np.where(np.arange(360).reshape(90, 4) % 7 == 0, np.nan, X[:, :4] + 3)
    scaler, Completion = StandardScaler().fit(holed), dfwlearn.TraceNormMatrixCompletion
    expected = Completion(8.0, **TIGHT).fit_transform(scaler.transform(holed))
    filled = Completion(8.0, standardize=True, **TIGHT).fit_transform(holed)
    assert_allclose(scaler.transform(filled), expected, atol=1e-3)


@each(LINEAR)
def test_unequal_scales_get_one_warning_that_names_a_column_and_the_option(kind):
    table = pd.DataFrame(X, columns=["tiny", "plain", "huge", "large", "constant"])
    for options, count in ({}, 1), ({"standardize": True}, 0):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            make(kind, **options).fit(table, y)
        said = [str(item.message) for item in caught if "standardize=True" in str(item.message)]
        assert len(said) == count
        assert all("'huge'" in message for message in said)
