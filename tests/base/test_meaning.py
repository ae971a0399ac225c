"""Input means what its owner meant, or the error says why not."""

import tracemalloc
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectFromModel

import dfwlearn as dfw

X = np.random.default_rng(0).standard_normal((40, 3))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a", "b", "a", np.nan] * 10, "label is missing"),
        (np.ma.masked_equal(np.arange(40) % 3, 2), "label is missing"),
        (np.array(["a", np.float64("nan")] * 20, object), "label is missing"),
        ([Decimal("1.5"), Decimal(2)] * 20, "continuous"),
    ],
)
def test_an_invalid_label_is_no_class(y, message):
    with pytest.raises(ValueError, match=message):
        dfw.TraceNormMultinomialClassifier().fit(X, y)


def test_large_ids_stay_distinct_classes():
    y = [2**63, 2**63 + 1, -1, -1] * 10
    assert dfw.TraceNormMultinomialClassifier().fit(X, y).classes_.tolist() == sorted(set(y))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, object])
def test_a_soft_label_is_not_rounded_into_an_indicator(dtype):
    with pytest.raises(ValueError, match=r"only 0 and 1.* holds 0\.5"):
        dfw.TraceNormMultiLabelClassifier().fit(X, np.where(X > 0, 0.5, 0).astype(dtype))


def test_repeated_entries_do_not_overflow_a_small_dtype():
    places = np.repeat(np.arange(40), 2), np.zeros(80, int)
    twice = sp.coo_matrix((np.repeat(np.arange(60, 100), 2).astype(np.int8), places))
    model = dfw.TraceNormMultiTaskRegressor(5).fit(twice, np.arange(120, 200, 2))
    assert_allclose(model.coef_, [1], atol=1e-2)


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_the_zeros_of_a_sparse_frame_are_observed(fill):
    table = pd.DataFrame(X.round()).mask(X[::-1] > 1)
    sparse = table.astype(pd.SparseDtype(float, fill))
    completion = dfw.TraceNormMatrixCompletion(3, random_state=0)
    assert_allclose(completion.fit_transform(sparse), completion.fit_transform(table))
    regressor = dfw.TraceNormMultiTaskRegressor(2, missing_targets="ignore", random_state=0)
    assert_allclose(regressor.fit(X, sparse).coef_, regressor.fit(X, table).coef_)


def test_class_weights_leave_gamma_alone():
    model = dfw.FrankWolfeKernelSVC(class_weight={0: 1, 1: 50}).fit(X, (X[:, 0] > 1).astype(int))
    assert model.gamma_ == pytest.approx(1 / (3 * X.var()))


def test_repeated_ratings_are_averaged_with_a_warning():
    rows, columns = np.nonzero(X > -1)
    once = sp.coo_matrix((X[rows, columns], (rows, columns)))
    values = np.r_[once.data + 1, once.data - 1]
    twice = sp.coo_matrix((values, (np.tile(rows, 2), np.tile(columns, 2))))
    model = dfw.TraceNormMatrixCompletion(3, random_state=0)
    with pytest.warns(UserWarning, match=f"repeated entries, {len(rows)} in all"):
        filled = model.fit_transform(twice)
    assert_allclose(filled, model.fit_transform(once), atol=1e-8)
    lazy = da.zeros(X.shape).map_blocks(lambda _: twice, meta=sp.coo_matrix((0, 0)))
    with pytest.raises(ValueError, match="repeated entries"):
        model.fit(lazy)


@pytest.mark.parametrize("names", [None, ["stars", "userId", "movie_id"]])
def test_a_table_of_ids_is_no_matrix_to_complete(names):
    stars = np.where(X[:, 0] > 1, np.nan, 4.5) if names else np.full(40, 4.5)
    table = pd.DataFrame(np.c_[stars, np.arange(40) // 5, np.arange(40) % 5], columns=names)
    with pytest.warns(UserWarning, match="look like ids"):
        dfw.TraceNormMatrixCompletion().fit(table)


@pytest.mark.parametrize(
    "kind",
    [dfw.FrankWolfeLasso, dfw.FrankWolfeLogisticRegression, dfw.FrankWolfeBoostingClassifier],
)
def test_select_from_model_keeps_what_a_sparse_model_uses(kind):
    X = np.random.default_rng(0).standard_normal((500, 10))
    selector = SelectFromModel(kind(0.9 if kind is dfw.FrankWolfeLasso else 8))
    model = selector.fit(X, (X[:, :5] @ [10, 10, 2, 2, 2] > 0).astype(int)).estimator_
    if kind is dfw.FrankWolfeBoostingClassifier:
        used = np.unique(model.stump_features_[np.isfinite(model.stump_thresholds_)])
    else:
        used = np.flatnonzero(model.coef_)
    assert len(used) >= 5
    assert selector.get_support(indices=True).tolist() == used.tolist()


def test_a_sparse_x_is_not_made_dense_as_a_whole():
    X = sp.random(20_000, 400, 0.005, "csr", random_state=0)
    model = dfw.FrankWolfeKernelSVC(solver="vanilla", tol=0, max_iter=2)
    tracemalloc.start()
    model.fit(X, np.arange(20_000) % 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * 20_000 * 400
