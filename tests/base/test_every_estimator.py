"""Degenerate and untidy input, for every estimator."""

import warnings
from decimal import Decimal
from functools import cache

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from everyone import KINDS, answer, each, is_binary, make, new, required
from expected import equal_entries, table_of_ids
from sklearn.base import is_classifier
from sklearn.utils.validation import has_fit_parameter

pytestmark = each([kind for kind in KINDS if not kind.__name__.endswith("CV")])

X = np.random.default_rng(0).integers(1, 20, (40, 3)).astype(float)
y = (X[:, 0] + X[:, 1] / 2 + np.random.default_rng(1).normal(0, 3, 40) > 15).astype(int)
COLUMNS = ["a", "b", "c"]


def filtered():
    table = pd.DataFrame(np.vstack([-np.ones((20, 3)), X]), columns=COLUMNS)
    frame = dd.from_pandas(table.assign(y=np.append(np.zeros(20, int), y)), 6)
    frame = frame[frame["a"] > 0]
    return frame[COLUMNS], frame["y"]


def table():
    return pd.DataFrame(X, columns=COLUMNS)


def wide_indices():
    A = sp.csr_array(X)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


def permuted_partition():
    parts = [table()[:25], table()[25:][COLUMNS[::-1]]]
    return dd.from_map(lambda i: parts[i], [0, 1], meta=parts[0], enforce_metadata=False)


FORMS = {
    "integers": lambda: (X.astype(np.uint8), y.tolist()),
    "polars": lambda: (pl.DataFrame(X, schema=COLUMNS), pl.Series(y)),
    "arrow": lambda: (pa.table(dict(zip(COLUMNS, X.T, strict=True))), pa.chunked_array([y])),
    "arrow categories": lambda: (
        pa.table(
            {name: pa.array(x).dictionary_encode() for name, x in zip(COLUMNS, X.T, strict=True)}
        ),
        pa.array(y).dictionary_encode(),
    ),
    "half precision": lambda: (X.astype(np.float16), y.astype(np.float16)),
    "extended precision": lambda: (X.astype(np.longdouble), y.astype(np.uint64)),
    "big-endian": lambda: (X.astype(">f8"), y.astype(">i2")),
    "byte order spelled out, as by Zarr": lambda: tuple(
        A.astype(np.dtype(kind).newbyteorder("<")) for A, kind in ((X, float), (y, int))
    ),
    "decimals": lambda: (table().map(Decimal), [Decimal(int(label)) for label in y]),
    "nothing masked": lambda: (np.ma.masked_less(X, 0), np.ma.masked_less(y, 0)),
    "categories": lambda: (table().astype("category"), pd.Series(y).astype("category")),
    "unknown categories": lambda: (
        dd.from_pandas(table(), 3).astype("category"),
        dd.from_pandas(pd.Series(y), 3).astype("category"),
    ),
    "sparse frame": lambda: (table().astype(pd.SparseDtype(float, 0.0)), y),
    "sparse frame of another fill": lambda: (table().astype(pd.SparseDtype(float, 7.0)), y),
    "wide indices": lambda: (wide_indices(), y),
    "columns in another order in one partition": lambda: (permuted_partition(), y),
    "sparse array": lambda: (sp.csc_array(X), y),
    "one chunk": lambda: (da.from_array(X), da.from_array(y, 7)),
    "empty partitions": filtered,
    "unknown sizes": lambda: tuple(part.values for part in filtered()),
}


def tight_answer(kind, data, labels):
    return answer(make(kind, tol=1e-7, max_iter=1000).fit(data, labels), data)


@cache
def answer_on_arrays(kind):
    return tight_answer(kind, X, y)


@pytest.mark.parametrize("form", FORMS)
@table_of_ids
def test_each_form_of_the_data_gives_the_same_answers(kind, form):
    found = tight_answer(kind, *FORMS[form]())
    np.testing.assert_allclose(found, answer_on_arrays(kind), atol=1e-2)


@pytest.mark.parametrize(
    "data",
    [
        np.zeros((40, 3)),
        np.full((40, 3), 7.0),
        X[:, :1],
        1e-30 * X,
        1e30 * X,
        X[[0] * 20 + [1] * 20],
    ],
    ids=["zeros", "constant", "one column", "tiny", "huge", "two distinct rows"],
)
@table_of_ids
@equal_entries
def test_degenerate_features_give_a_finite_model(kind, data):
    if required(kind) and data.max() > 2**53:  # too large for ids
        data = np.column_stack([y, data])
    model = make(kind).fit(data, y)
    assert np.isfinite(answer(model, data)).all()
    assert 0 <= model.gap_ < np.inf


@table_of_ids
def test_a_failed_refit_changes_nothing(kind):
    model = make(kind).fit(X, y)
    before = answer(model, X)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(np.full((40, 5), np.inf), y + 1)
    np.testing.assert_array_equal(answer(model, X), before)


HOLE = np.arange(120).reshape(40, 3) % 17 == 4
GAPS = {
    "mask": lambda: np.ma.array(X.astype(int), mask=HOLE),
    "masked chunks": lambda: da.from_array(np.ma.array(X, mask=HOLE), (25, 2), asarray=False),
    "None": lambda: np.where(HOLE, None, X).tolist(),
    "NA in an array": lambda: np.where(HOLE, pd.NA, X),
    "NA in a frame": lambda: pd.DataFrame(np.where(HOLE, pd.NA, X)),
    "nullable": lambda: table().astype("Int8").mask(HOLE),
    "category": lambda: table().mask(HOLE).astype("category"),
    "sparse of NaN": lambda: table().mask(HOLE).astype(pd.SparseDtype(float)),
    "sparse of 0": lambda: table().mask(HOLE).astype(pd.SparseDtype(float, 0.0)),
    "polars": lambda: pl.DataFrame(np.where(HOLE, np.nan, X)).fill_nan(None).cast(pl.Int32),
    "arrow": lambda: pa.table(
        {str(j): pa.array(X[:, j], mask=HOLE[:, j]).dictionary_encode() for j in range(3)}
    ),
}


@pytest.mark.parametrize("form", GAPS)
def test_each_form_of_a_gap_acts_as_nan(kind, form):
    data, clean = GAPS[form](), np.where(HOLE, np.nan, X)
    if kind.__name__ != "TraceNormMatrixCompletion":
        with pytest.raises(ValueError, match="NaN"):
            make(kind).fit(data, y)
        return
    wanted = make(kind, mu=20).fit_transform(clean)
    np.testing.assert_allclose(np.asarray(make(kind, mu=20).fit_transform(data)), wanted, atol=1e-6)


FRAMES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "dask": lambda columns: dd.from_dict(columns, 4),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
@table_of_ids
def test_columns_in_another_order_are_refused_by_name(kind, frame):
    columns = dict(zip(COLUMNS, X.T, strict=True))
    model = make(kind, warm_start=True).fit(frame(columns), y)
    assert model.feature_names_in_.tolist() == COLUMNS
    for use in (lambda X: answer(model, X), lambda X: model.fit(X, y)):
        with pytest.raises(ValueError, match="Column 0 is 'c', where fit had 'a'"):
            use(frame(dict(reversed(columns.items()))))


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_one_bad_cell_is_named(kind, frame):
    prices = [*map(str, X[:37, 1]), "2,5", "3", "4"]
    with pytest.raises(ValueError, match=r"'price' of X .* row 37 holds '2,5'") as refusal:
        make(kind).fit(frame({"size": X[:, 0], "price": prices}), y)
    assert "TableEncoder" not in str(refusal.value)


def test_no_columns_are_reported_as_such(kind):
    for empty in (X[:, :0], table()[[]], pl.DataFrame(), dd.from_pandas(table(), 2)[[]]):
        with pytest.raises(ValueError, match="X has no columns"):
            make(kind).fit(empty, y)


@pytest.mark.parametrize("factor", [1e-12, 1 / 40, 1e9])
@pytest.mark.parametrize("weights", [np.ones(40), 1.3 + np.arange(40) % 3, X[:, 2] ** 0.5])
def test_the_scale_of_the_weights_does_not_move_an_automatic_mu(kind, weights, factor):
    if new(kind).get_params().get("mu") != "auto" or not has_fit_parameter(kind, "sample_weight"):
        pytest.skip("no weights, or no mu='auto'")
    plain, scaled = (make(kind).fit(X, y, w) for w in (weights, factor * weights))
    assert scaled.mu_ == pytest.approx(plain.mu_, rel=1e-3)
    np.testing.assert_allclose(answer(scaled, X), answer(plain, X), atol=0.05)


def test_absurd_parameters_are_refused_by_name(kind):
    absurd = dict.fromkeys(["mu", "alpha", "C", "gamma", "epsilon", "tol"], 1e300)
    absurd |= {"power_iter": 10**9, "degree": 10**9, "max_iter": 10**30, "batch_size": 10**400}
    for name in absurd.keys() & new(kind).get_params():
        with pytest.raises(ValueError, match=f"'{name}' parameter must be"):
            new(kind, **{name: absurd[name]}).fit(X, y)


@table_of_ids
def test_only_true_stops_a_fit(kind):
    for returned, epochs in [(1, 3), (["file"], 3), (np.ones(2), 3), (True, 1), (np.True_, 1)]:
        model = make(kind, tol=0, max_iter=3, callback=lambda _, returned=returned: returned)
        assert model.fit(X, y).n_iter_ == epochs


def test_ids_as_classes_get_a_warning_before_the_first_epoch(kind):
    if not (is_classifier(new(kind)) or kind.__name__ == "TraceNormMetricLearner"):
        pytest.skip("it takes no classes")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(
            ValueError if is_binary(kind) else UserWarning, match=r"y has 39 (in 40 rows|classes)"
        ):
            make(kind, callback=lambda _: 1 / 0).fit(X, np.arange(40).clip(1))
