"""What people do with a frame before and after a fit."""

import datetime
import warnings
from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from everyone import KINDS, SUPERVISED, answer, each, make
from numpy.testing import assert_allclose
from sklearn.model_selection import StratifiedKFold

import dfwlearn

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(rng.random((240, 9)), columns=list("abcdefghi"))
TABLE = TABLE.assign(y=TABLE.a - TABLE.b, key=np.arange(240) % 6, gappy=TABLE.c.mask(TABLE.d > 0.8))
MODEL = dfwlearn.TraceNormMultiTaskRegressor(5, tol=1e-9).fit(TABLE[["a", "b"]], TABLE.y)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    for part in range(8):
        TABLE[30 * part : 30 * (part + 1)].to_parquet(folder / f"{part}.parquet", index=False)
    return folder


STEPS = {
    "selection": lambda frame: frame[["y", "a", "b"]],
    "dropna": lambda frame: frame[["a", "b", "y", "gappy"]].dropna(),
    "dropna of some": lambda frame: frame[["y", "gappy", "a", "b"]].dropna(subset=["gappy"]),
    "filter": lambda frame: frame[frame.c > 0.5],
    "categorize": lambda frame: frame.categorize(["key"]),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_predictions_can_be_assigned_back(files, step):
    frame = step(dd.read_parquet(files))
    predicted = MODEL.predict(frame[["a", "b"]])
    n_rows = len(frame.compute())
    assigned = frame.assign(guess=predicted)
    frame["guess"] = predicted
    for result in assigned.compute(), frame[["y", "guess"]].compute():
        assert len(result) == n_rows
        assert_allclose(result.guess, result.y, atol=1e-4)


def test_predictions_for_a_frame_are_an_ordinary_dask_array():
    frame = dd.from_pandas(TABLE, 3)
    predicted, truth = MODEL.predict(frame[["a", "b"]]), frame.y.to_dask_array()
    for difference in predicted - truth, truth - predicted, np.subtract(truth, predicted):
        assert_allclose(difference.compute(), 0, atol=1e-4)
    assert isinstance(np.concatenate([truth, predicted]), da.Array)
    assert_allclose(TABLE.assign(guess=predicted).guess, TABLE.y, atol=1e-4)
    elsewhere = dd.from_pandas(TABLE.set_axis(TABLE.index + 999), 3)
    assert_allclose(elsewhere.assign(guess=predicted).compute().guess, TABLE.y, atol=1e-4)
    predicted[predicted < 0] = 0
    assert_allclose(frame.assign(guess=predicted).compute().guess, TABLE.y.clip(0), atol=1e-4)


@each(SUPERVISED)
def test_a_categorized_frame_can_be_fitted(kind):
    table, columns = TABLE.assign(y=(TABLE.y > 0) * 1), ["key", "a", "b"]
    frame = dd.from_pandas(table, 3).categorize(["key"])
    model, expected = (make(kind).fit(data[columns], data.y) for data in (frame, table))
    assert model.history_["objective"][-1] == pytest.approx(
        expected.history_["objective"][-1], 0.02
    )
    assert_allclose(answer(model, frame[columns]), answer(model, table[columns]))


def test_entries_of_a_shuffled_frame_are_warned_of_until_it_is_persisted():
    table = TABLE.assign(item=TABLE.index // 6, stars=TABLE.key * 1.0)
    model = dfwlearn.TraceNormMatrixCompletion(1).fit_entries(table.key, table.item, table.stars)
    frame = dd.from_pandas(table, 4).shuffle("item")
    with pytest.warns(UserWarning, match="persist"):
        model.predict_entries(frame.key, frame.item)
    with pytest.warns(UserWarning, match="persist"):
        model.recommend(frame.key, 1)
    frame = frame.persist()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimates = model.predict_entries(frame.key, frame.item)
    assert_allclose(estimates, frame.compute().stars, atol=0.01)


@each([kind for kind in KINDS if hasattr(kind, "transform")])
def test_set_output_works_on_lazy_input(kind):
    table = TABLE[["a", "b", "c"]].set_axis(2 * TABLE.index + 1)
    model = make(kind).fit(table, TABLE.y.to_numpy() > 0).set_output(transform="pandas")
    expected = model.transform(table)
    with pytest.warns(UserWarning, match="To keep it lazy"):
        pd.testing.assert_frame_equal(model.transform(dd.from_pandas(table, 3)), expected)
    with pytest.warns(UserWarning, match="To keep it lazy"):
        result = model.set_output(transform="polars").transform(dd.from_pandas(table, 3))
    assert result.columns == list(expected.columns)
    assert_allclose(result.to_numpy(), expected)


LABELS = {
    "objects": lambda y: y.astype(object),
    "decimals": lambda y: y.map(Decimal),
    "nullable": lambda y: y.astype("Int64"),
    "categories": lambda y: y.astype(object).astype("category"),
    "text": lambda y: y.map({0: "no", 1: "yes"}),
    "bytes": lambda y: y.map({0: b"no", 1: b"yes"}),
    "dates": lambda y: pd.to_datetime(y, unit="D"),
    "lazy": lambda y: dd.from_pandas(y.map({0: "no", 1: "yes"}), 2),
}


@pytest.mark.parametrize("form", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize("scoring", ["f1", "neg_log_loss", "roc_auc"])
def test_labels_of_any_dtype_work_under_any_scorer(form, scoring):
    X, y = TABLE[["a", "c"]], (TABLE.y > 0) * 1
    model = dfwlearn.TraceNormMultinomialClassifierCV(
        [3.0], cv=StratifiedKFold(2), scoring=scoring, random_state=0
    )
    expected = model.fit(X, y).cv_scores_
    assert_allclose(model.fit(X, form(y)).cv_scores_, expected)
    assert (model.predict(X) == np.asarray(form(y))).mean() > 0.7


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (["2,913", "1,204"], "formatted numbers"),
        (["$6.51", "$2.10"], "formatted numbers"),
        (["12 %", "7 %"], "formatted numbers"),
        (["3,5", "1.204,7"], "formatted numbers"),
        (["2024-01-31", "2024-02-01"], "to_datetime"),
        (pd.date_range("2024", periods=2), "dt.month"),
        ([datetime.date(2024, 1, 1)] * 2, "dt.month"),
        (pd.to_timedelta([1, 2], "D"), "total_seconds"),
        (["red", "green"], "TableEncoder"),
        (["A1", "2B"], "TableEncoder"),
    ],
)
def test_the_advice_of_an_error_fits_the_column(values, advice):
    table = pd.DataFrame({"x": [1.0, 2], "odd": values})
    for X in table, dd.from_pandas(table, 1):
        with pytest.raises(ValueError, match="'odd'") as refusal:
            dfwlearn.TraceNormMultiTaskRegressor(1).fit(X, [1, 2])
        assert advice in str(refusal.value)
        assert ("encode it" in str(refusal.value)) == (advice == "TableEncoder")


@each(KINDS)
def test_a_polars_query_must_be_collected(kind):
    with pytest.raises(ValueError, match="collect"):
        make(kind).fit(pl.from_pandas(TABLE[["key", "a"]]).lazy(), TABLE.y > 0)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly", "cosine"])
def test_indices_of_64_bits_work_with_every_kernel(kernel):
    dense, y = rng.random((30, 700)) * (rng.random((30, 700)) < 0.04), np.arange(30) % 2
    wide = sp.csr_array(dense)
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    model = dfwlearn.FrankWolfeKernelSVC(kernel=kernel, tol=1e-8)
    assert_allclose(answer(model.fit(wide, y), wide), answer(model.fit(dense, y), dense), atol=1e-3)
