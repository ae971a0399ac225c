"""Whatever form the data comes in, the model is that of clean NumPy arrays."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from problems import ESTIMATORS, make
from reference import accuracy_of
from sklearn.model_selection import GridSearchCV

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid feature names")
each_kind = pytest.mark.parametrize("kind", ESTIMATORS)


def whole_numbers(kind, n=120):
    X, y = make(kind, n=n, d=6, m=3)
    return np.round(2 * X), y, np.arange(n) % 3 + 0.5


def table(A, dtype=None):
    frame = pd.Series(A) if A.ndim == 1 else pd.DataFrame(A).add_prefix("c")
    return frame if dtype is None else frame.astype(dtype)


def lazy_table(A, dtype=None, parts=4):
    return dd.from_pandas(table(A, dtype), npartitions=parts)


def rows(A, size):
    return da.from_array(A, chunks=(size, *A.shape[1:]))


def filtered(A):
    """Put whole partitions of junk among the rows, and filter them out again."""
    padded = table(np.concatenate([A[:60], A[:60], A[60:]]))
    keep = pd.Series((np.arange(180) < 60) | (np.arange(180) >= 120))
    return dd.from_pandas(padded, npartitions=9)[dd.from_pandas(keep, npartitions=9)]


def by_label(X, y, w):
    order = np.argsort(y if y.ndim == 1 else y[:, 0], kind="stable")
    return rows(X[order], 10), rows(y[order], 10), rows(w[order], 10)


FORMS = {
    "frames": lambda X, y, w: (lazy_table(X), lazy_table(y), lazy_table(w)),
    "unknown sizes": lambda X, y, w: (lazy_table(X).values, lazy_table(y, parts=3).values, w),
    "column chunks": lambda X, y, w: (da.from_array(X, (50, 4)), da.from_array(y, 2), w),
    "unaligned": lambda X, y, w: (rows(X, 50), rows(y, 17), rows(w, 120)),
    "NumPy y": lambda X, y, w: (rows(X, 50), y, w),
    "NumPy X": lambda X, y, w: (X, rows(y, 50), rows(w, 7)),
    "empty partitions": lambda X, y, w: (filtered(X), filtered(y), filtered(w)),
    "sorted": by_label,
    "sparse chunks": lambda X, y, w: (da.from_array(X, (50, 4)).map_blocks(sp.csr_matrix), y, w),
    "integer": lambda X, y, w: (rows(X.astype(np.int8), 50), y, w),
    "nullable": lambda X, y, w: (lazy_table(X, "Int64"), y, lazy_table(w, "Float64")),
    "arrow": lambda X, y, w: (lazy_table(X, "float64[pyarrow]"), y, w),
    "mixed": lambda X, y, w: (table(X, {"c0": "int16", "c1": "category", "c2": object}), y, w),
    "polars": lambda X, y, w: (
        pl.from_numpy(X),
        (pl.Series if y.ndim == 1 else pl.from_numpy)(y),
        pl.Series(w),
    ),
    "lists": lambda X, y, w: (X.tolist(), y.tolist(), w.tolist()),
    "strided": lambda X, y, w: (np.asfortranarray(X.repeat(2, axis=1))[:, ::2], y, w),
}


@each_kind
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(kind, form):
    X, y, w = whole_numbers(kind)
    expected, given = kind(mu=1, tol=1e-10).fit(X, y, w), FORMS[form](X, y, w)
    model = kind(mu=1, tol=1e-10).fit(*given)
    assert_allclose(model.coef_, expected.coef_, atol=accuracy_of(model))
    assert_allclose(model.intercept_, expected.intercept_, atol=accuracy_of(model))
    assert model.score(*given) == pytest.approx(expected.score(X, y, w))
    rows_given = np.asarray(given[0]) if form == "sorted" else X
    assert_allclose(
        np.asarray(model.predict(given[0])), expected.predict(rows_given), atol=accuracy_of(model)
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_on_a_cluster(client, form):
    X, y, w = whole_numbers(Regressor)
    with dask.config.set(scheduler="threads"):
        expected = Regressor(mu=1, tol=1e-10).fit(X, y, w)
    given = FORMS[form](X, y, w)
    model = Regressor(mu=1, tol=1e-10).fit(*given)
    assert_allclose(model.coef_, expected.coef_, atol=accuracy_of(model))
    assert model.score(*given) == pytest.approx(expected.score(X, y, w))


@pytest.mark.parametrize("dtype", [object, "category", "string[pyarrow]", bool, "boolean", "Int32"])
def test_label_columns(scheduler, dtype):
    X, y, _ = whole_numbers(Classifier)
    y = np.sort(y > 0)
    labels = y if dtype in (bool, "boolean", "Int32") else np.where(y, "yes", "no")
    column = lazy_table(labels, dtype)
    model = Classifier(mu=1, tol=1e-2).fit(lazy_table(X), column)
    assert model.classes_.tolist() == np.unique(labels).tolist()
    predicted = model.predict(lazy_table(X))
    assert predicted.dtype == predicted.compute().dtype == model.classes_.dtype
    assert model.score(lazy_table(X), column) == pytest.approx(
        np.mean(predicted.compute() == labels)
    )


def test_thousands_of_tiny_chunks():
    X, y, _ = whole_numbers(Classifier, n=4000)
    model = Classifier(mu=1, tol=1e-9).fit(rows(X, 2), rows(y, 3))
    assert_allclose(
        model.coef_, Classifier(mu=1, tol=1e-9).fit(X, y).coef_, atol=accuracy_of(model)
    )


@each_kind
def test_boolean_and_memory_mapped_features(kind, tmp_path):
    X, y, _ = whole_numbers(kind)
    np.save(tmp_path / "X.npy", X > 0)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    expected = kind(mu=1, tol=1e-9).fit(1.0 * (X > 0), y)
    for features in (mapped, rows(mapped, 50), lazy_table(X > 0, "boolean"), sp.csr_array(X > 0)):
        assert_allclose(
            kind(mu=1, tol=1e-9).fit(features, y).coef_, expected.coef_, atol=accuracy_of(expected)
        )


def test_sparse_targets():
    X, Y, w = whole_numbers(Regressor)
    Y[Y < 0.5] = 0
    for representation in ("dense", "low_rank"):
        options = {"mu": 0.3, "tol": 1e-9, "representation": representation}
        model = Regressor(**options).fit(X, sp.csr_matrix(Y), w)
        assert_allclose(
            model.predict(X), Regressor(**options).fit(X, Y, w).predict(X), atol=accuracy_of(model)
        )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("kind", "m"), [(Regressor, 1), (Regressor, 3), (Classifier, 2), (Classifier, 3)]
)
def test_predictions_are_lazy_with_the_right_shape_and_dtype(kind, m, dtype):
    X, y = make(kind, m=m)
    X, computed = X.astype(dtype), []
    model = kind(mu=1).fit(X, y.squeeze())
    lazy = da.from_array(X, (50, 4)).map_blocks(lambda b: computed.append(1) or b, meta=X[:0, :0])
    for name in ("predict", "predict_proba", "predict_log_proba", "decision_function"):
        if method := getattr(model, name, None):
            computed.clear()
            result, expected = method(lazy), method(X)
            assert not computed
            assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
            value = result.compute()
            assert (value.shape, value.dtype) == (expected.shape, expected.dtype)
            assert_allclose(value, expected, atol=1e-5)


@each_kind
def test_grid_search_on_dask_arrays(scheduler, kind):
    X, y = make(kind)
    search = GridSearchCV(
        kind(tol=1e-2, random_state=0), {"mu": [0.01, 2]}, cv=2, error_score="raise"
    )
    scores = search.fit(rows(X, 50), rows(y, 50)).cv_results_["mean_test_score"]
    with dask.config.set(scheduler="threads"):
        assert_allclose(scores, search.fit(X, y).cv_results_["mean_test_score"], atol=1e-6)


def logged(log, A, index):
    with open(log, "a") as file:
        file.write(f"{index}\n")
    return A


@pytest.mark.parametrize("limit", ["1GB", "10kB"])
@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
def test_a_lazy_input_is_computed_once_even_if_it_spills(scheduler, solver, limit, tmp_path):
    X, Y = make(Regressor)
    both, log = np.hstack([X, Y]), tmp_path / "log"
    parts = [dask.delayed(logged)(log, part, i) for i, part in enumerate(np.split(both, 4))]
    lazy = da.concatenate([da.from_delayed(part, (30, 13), float) for part in parts])
    options = {"solver": solver, "representation": "low_rank", "tol": 0, "max_iter": 2}
    with dask.config.set(
        {"dfwlearn.memory-limit": limit, "temporary-directory": tmp_path / "spill"}
    ):
        model = Regressor(1, random_state=0, **options).fit(lazy[:, :8], lazy[:, 8:])
    assert_array_equal(np.sort(np.loadtxt(log)), range(4))
    assert not list(tmp_path.glob("spill/*"))
    with dask.config.set(scheduler="threads"):
        expected = Regressor(1, random_state=0, **options).fit(X, Y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-7)


def test_a_dask_series_is_one_target():
    X, Y = make(Regressor)
    frame = dd.from_pandas(pd.DataFrame(X).assign(y=Y[:, 0]), 3)
    model = Regressor(1).fit(frame[list(range(X.shape[1]))], frame["y"])
    assert model.coef_.shape == X.shape[1:]
    np.testing.assert_allclose(model.coef_, Regressor(1).fit(X, Y[:, 0]).coef_, atol=1e-6)


def test_predictions_are_of_the_frame_as_it_was():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["price", "b"])
    model = Regressor(10).fit(table, table.price - table.b)
    X = dd.from_pandas(table, npartitions=2)
    before = model.predict(X)
    X["price"] = 10.0
    both = X.assign(before=before, after=model.predict(X)).compute()
    assert_allclose(both.before, model.predict(table))
    assert_allclose(both.after, model.predict(table.assign(price=10.0)))


@pytest.mark.parametrize(
    "form",
    [
        lambda model, frame: model.predict(frame),
        lambda model, frame: model.predict(frame).copy(),
        lambda model, frame: model.predict_top_k(frame, 2)[:, 0],
        lambda model, frame: model.predict(
            dd.from_pandas(frame.compute() * 1.0, npartitions=2, sort=False)
        ),
    ],
    ids=["as returned", "copied", "one column", "of another frame"],
)
def test_text_labels_can_be_written_to_parquet(form, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["a", "b"])
    model = Classifier(3).fit(table, pd.Series(np.where(table.a > 0, "yes", "never"), dtype=object))
    frame = dd.from_pandas(table, npartitions=2)
    frame.assign(label=form(model, frame)).to_parquet(tmp_path)
    assert pd.read_parquet(tmp_path).label.tolist() == model.predict(table).tolist()


def test_query_planning_is_refused_by_name(monkeypatch):
    X = np.random.default_rng(0).normal(size=(20, 2))
    model, lazy = Regressor(1).fit(X, X[:, 0]), da.from_array(X)
    monkeypatch.setattr(da, "Array", type("Array", (da.Array,), {}))  # as that setting does
    with pytest.raises(NotImplementedError, match="query-planning"):
        model.predict(lazy)
