"""`predict_top_k`, against a full sort of the probabilities."""

import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from everyone import each, make
from sklearn.exceptions import NotFittedError

import dfwlearn
from dfwlearn import TraceNormMultinomialClassifier as Multinomial
from dfwlearn.base.ranking import largest

RNG = np.random.default_rng(0)
X = RNG.standard_normal((120, 4))
SCORES = X @ RNG.standard_normal((4, 6))
WORDS = np.array(list("fedcba"))[SCORES.argmax(axis=1)]
KINDS = [
    Multinomial,
    dfwlearn.TraceNormMultinomialClassifierCV,
    dfwlearn.TraceNormMultiLabelClassifier,
    dfwlearn.TraceNormMultiLabelClassifierCV,
]


@pytest.fixture(scope="module")
def model():
    return Multinomial(5).fit(X, WORDS)


@each(KINDS)
@pytest.mark.parametrize("n_classes", [2, 6])
def test_it_is_the_head_of_the_sorted_probabilities(kind, n_classes):
    many = SCORES > 0 if "MultiLabel" in kind.__name__ else WORDS
    model = make(kind, mu=3.0).fit(X, many if n_classes > 2 else X[:, 0] > 0)
    ranked = model.classes_[np.argsort(-model.predict_proba(X), axis=1)]
    for k in range(1, n_classes + 1):
        np.testing.assert_array_equal(model.predict_top_k(X, k), ranked[:, :k], strict=True)
    np.testing.assert_array_equal(model.predict_top_k(sp.csr_array(X), np.int8(2)), ranked[:, :2])


@pytest.mark.parametrize("count", [1, 3, 40, 200])
def test_of_equal_scores_the_first_wins(count):
    scores = np.random.default_rng(0).integers(30, size=(50, 200)).astype(np.float32)
    expected = [sorted(range(200), key=lambda j, row=row: -row[j])[:count] for row in scores]
    assert largest(scores, count).tolist() == expected


def test_dask_input_stays_lazy_and_in_line_with_its_ids(model):
    expected = model.predict_top_k(X, 3)
    frame = dd.from_pandas(pd.DataFrame(X).assign(id=range(120)), npartitions=4)
    frame = frame[frame.id >= 40]  # which empties a partition
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("It computed.")):
        of_array = model.predict_top_k(da.from_array(X, (50, 3)), 3)
        of_frame = model.predict_top_k(frame[[0, 1, 2, 3]], 3)
    assert (of_array.shape, of_array.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_array_equal(of_array.compute(), expected)
    table = dd.from_dask_array(of_frame, columns=["a", "b", "c"], index=frame.index)
    table = table.assign(id=frame.id).compute()
    assert len(table) == 80
    np.testing.assert_array_equal(table[["a", "b", "c"]], expected[table.id])


def test_the_scores_of_all_rows_are_never_held():
    rows = np.tile(X, (200, 1))
    tags = X @ np.random.default_rng(0).standard_normal((4, 1000)) > 0
    model = dfwlearn.TraceNormMultiLabelClassifier(5, max_iter=1, tol=0).fit(X, tags)
    tracemalloc.start()
    model.predict_top_k(rows, 5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(rows) * 1000 * 8 / 5


@pytest.mark.parametrize("k", [0, -1, 7, 2.0, True, None, "2"])
def test_a_bad_k_is_refused_at_once(model, k):
    with pytest.raises(ValueError, match="k must be an integer from 1 to 6, the number of classes"):
        model.predict_top_k(da.from_array(X), k)


def test_it_needs_a_fit():
    with pytest.raises(NotFittedError):
        Multinomial().predict_top_k(X, 1)


@each(KINDS)
@pytest.mark.parametrize("n_classes", [2, 6])
def test_the_scores_are_those_of_predict_proba(kind, n_classes):
    many = SCORES > 0 if "MultiLabel" in kind.__name__ else WORDS
    model = make(kind, mu=3.0).fit(X, many if n_classes > 2 else X[:, 0] > 0)
    expected = -np.sort(-model.predict_proba(X), axis=1)[:, :2]
    for rows in X, da.from_array(X, (50, 4)):
        labels, scores = dask.compute(*model.predict_top_k(rows, 2, return_scores=True))
        np.testing.assert_array_equal(labels, model.predict_top_k(X, 2))
        np.testing.assert_allclose(scores, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_sparse_row_copies_nothing_of_the_model_and_sees_a_change(dtype):
    wide = sp.random(60, 20_000, 0.01, "csr", dtype, random_state=0)
    model, row = Multinomial(5).fit(wide, WORDS[:60]), wide[:1].astype(np.float64)
    before = model.decision_function(row)
    tracemalloc.start()
    model.predict_proba(row)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < model.components_.nbytes / 5
    model.singular_values_ *= 2
    np.testing.assert_allclose(
        model.decision_function(row), 2 * before - model.intercept_, atol=1e-6
    )
