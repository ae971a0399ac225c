"""scikit-learn's tools and conventions around the two main estimators."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import ESTIMATORS, make
from sklearn.base import clone
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor


def twice_the_epoch(t):
    return 2 * t


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.slow
def test_parallel_grid_search_in_a_pipeline(kind):
    X, y = make(kind, n=300)
    pipeline = make_pipeline(StandardScaler(), kind(random_state=0))
    step = pipeline.steps[-1][0]
    grid = {f"{step}__mu": [1e-3, 10], f"{step}__power_iter": [1, "linear", twice_the_epoch]}
    parallel, serial = (GridSearchCV(pipeline, grid, cv=2, n_jobs=n).fit(X, y) for n in (2, 1))
    assert parallel.best_params_[f"{step}__mu"] == 10
    assert_allclose(*(search.cv_results_["mean_test_score"] for search in (parallel, serial)))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_clone_pickle_and_joblib(kind, tmp_path):
    X, y = make(kind)
    model = kind(mu=2, random_state=0).fit(X, y)
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    for other in (loaded, pickle.loads(pickle.dumps(model)), clone(model).fit(X, y)):
        assert_array_equal(other.coef_, model.coef_)
        assert_array_equal(other.predict(X), model.predict(X))


def test_one_target_has_linear_regressions_shapes():
    X, Y = make(Regressor)
    flat, column = Regressor().fit(X, Y[:, 0]), Regressor().fit(X, Y[:, :1])
    assert (flat.coef_.shape, np.shape(flat.intercept_), flat.predict(X).shape) == (
        (8,),
        (),
        (120,),
    )
    assert (column.coef_.shape, column.predict(X).shape) == ((1, 8), (120, 1))
    assert_allclose(flat.predict(X), X @ flat.coef_ + flat.intercept_)


def test_two_classes_have_logistic_regressions_shapes():
    X, y = make(Classifier, m=2)
    model = Classifier(mu=2).fit(X, y)
    assert (model.coef_.shape, model.intercept_.shape) == ((1, 8), (1,))
    margin = X @ model.coef_[0] + model.intercept_
    assert_allclose(model.decision_function(X), margin)
    assert_allclose(model.predict_proba(X)[:, 1], 1 / (1 + np.exp(-margin)))


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["b", "a", "ccc"]),
        np.array(["b", "a", "c"], dtype=object),
        np.array([7, -3, 10**12]),
        np.array([2.0, 1.0, 5.0]),
        np.array([True, False]),
        np.array(["2020-03-01", "2020-01-01"], dtype="datetime64[D]"),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_any_label_type(labels):
    X, y = make(Classifier, m=len(labels))
    model = Classifier(mu=3, tol=1e-9).fit(X, labels[y])
    assert_array_equal(model.classes_, np.sort(labels))
    assert_array_equal(model.predict(X), labels[Classifier(mu=3, tol=1e-9).fit(X, y).predict(X)])


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
def test_float32_stays_float32(kind, solver):
    X, y = make(kind)
    options = {"mu": 1, "solver": solver, "tol": 0, "max_iter": 8, "random_state": 0}
    single, double = (kind(**options).fit(X.astype(dtype), y) for dtype in "fd")
    scores = getattr(single, "predict_proba", single.predict)(X.astype("f"))
    assert single.coef_.dtype == single.intercept_.dtype == scores.dtype == np.float32
    assert_allclose(single.coef_, double.coef_, atol=1e-4)


@pytest.mark.parametrize(("kind", "metric"), [(Regressor, r2_score), (Classifier, accuracy_score)])
def test_score_is_scikit_learns(kind, metric):
    X, y = make(kind)
    if kind is Regressor:
        y[:, 0] = 2.0  # R^2 has a convention for a constant target
    model, w = kind(mu=1).fit(X, y), np.arange(120) % 4
    assert model.score(X, y, w) == pytest.approx(metric(y, model.predict(X), sample_weight=w))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_factors_and_history_describe_the_model(kind):
    X, y = make(kind)
    model = kind(mu=1.5).fit(pd.DataFrame(X, columns=list("abcdefgh")), y)
    singular = np.linalg.svd(model.coef_, compute_uv=False)
    assert_allclose(model.singular_values_, singular[singular > 1e-10])
    assert_allclose(model.components_ @ model.components_.T, np.eye(model.rank_), atol=1e-10)
    assert list(model.feature_names_in_) == list("abcdefgh")
    names = {"objective", "gap", "rank", "power_iter", "seconds", "rounds", "floats_sent", "passes"}
    assert {k: len(v) for k, v in model.history_.items()} == dict.fromkeys(names, model.n_iter_)
    assert (model.history_["gap"][-1], model.history_["rank"][-1]) == (model.gap_, model.rank_)
