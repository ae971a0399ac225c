"""Drawn tables through the export and ONNX, and the probe that refuses a wrong export."""

import pickle
from decimal import Decimal

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from onnx_graphs import onnx_session
from sklearn.pipeline import make_pipeline
from spellings import CATEGORICAL, drawn_table, respelled

import dfwlearn
from dfwlearn import TableEncoder, to_sklearn
from dfwlearn.export import parts


def fitted(table, categorical="auto"):
    """Return a pipeline in which every feature has a weight that would show."""
    model = dfwlearn.TraceNormMultiTaskRegressor(5, tol=1e-2, standardize=True)
    Y = np.random.default_rng(0).standard_normal((len(table), 2))
    return make_pipeline(TableEncoder(categorical), model).fit(table, Y)


def in_onnx(twin, table):
    session = onnx_session(twin, table)
    return session.run(
        None, {each.name: table[[each.name]].to_numpy() for each in session.get_inputs()}
    )


@settings(max_examples=4)
@given(seed=st.integers(0, 9999))
def test_any_table_converts_and_predicts_the_same(seed):
    rng = np.random.default_rng(seed)
    table = drawn_table(rng)
    pipeline = fitted(respelled(table, rng, False), CATEGORICAL)
    twin = pickle.loads(pickle.dumps(to_sklearn(pipeline)))
    later = respelled(table, rng, False).assign(at=respelled(table, rng, True)["at"])
    if pipeline[0].categories_["flag"][0] is False:  # the export takes no text for booleans
        later["flag"] = table["flag"]
    later[["code", "extra"]] = table[["code", "amount"]]
    for rows in later, later[:1], later[later.isna().any(axis=1)][:1].iloc[:, ::-1]:
        if len(rows):
            assert_allclose(twin.predict(rows), pipeline.predict(rows), atol=1e-8)


@settings(max_examples=6)
@given(seed=st.integers(0, 9999))
def test_a_table_without_times_goes_on_to_onnx(seed):
    table = drawn_table(np.random.default_rng(seed))[["amount", "shop", "flag", "code", "barcode"]]
    table = table.dropna(subset="barcode").assign(
        limit=lambda t: np.where(t.index % 3, 2e7, np.nan)
    )
    dtypes = {name: "float32" if table[name].hasnans else int for name in ("flag", "code")}
    dtypes |= {"amount": "float32", "limit": "float32", "barcode": int, "shop": object}
    table = table.fillna({"shop": ""}).astype(dtypes)
    pipeline = fitted(table, ["flag", "code", "barcode"])
    found = in_onnx(to_sklearn(pipeline), table)[0]
    assert_allclose(found.reshape(-1, 2), pipeline.predict(table), atol=1e-3)


DAYS = pd.to_datetime(["2024-01-01", "2024-04-02", "2024-07-03", "2024-11-04"])


@pytest.mark.filterwarnings("ignore:Column 'c' of X holds 9999")
@pytest.mark.parametrize(
    "cells",
    [
        DAYS.to_period("M"),
        DAYS.to_period("W"),
        DAYS.tz_localize(dateutil.tz.tzoffset(None, 7200)),
        ["5:15", "17:00", "09:30:10", None],
        pd.Categorical(DAYS),
        pd.Categorical([0, 2.5, 5, None]),
        ["a", 7, "b", "c"],
    ],
)
def test_odd_columns_convert_under_any_output_setting(cells):
    table = pd.DataFrame({"c": cells}).loc[np.arange(40) % 4]
    with sklearn.config_context(transform_output="pandas"):
        pipeline = fitted(table)
        assert_allclose(to_sklearn(pipeline).predict(table), pipeline.predict(table), atol=1e-8)


def test_numbered_columns_are_matched_by_label_and_arrays_by_position():
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 3)), columns=[7, 5, 9])
    pipeline = fitted(table)
    assert_allclose(to_sklearn(pipeline).predict(table[[5, 9, 7]]), pipeline.predict(table))
    array = table.assign(shop=["a", "b"] * 15).to_numpy()
    assert_allclose(to_sklearn(pipeline := fitted(array)).predict(array), pipeline.predict(array))


def test_columns_of_one_kind_share_a_transformer():
    table = drawn_table(np.random.default_rng(0))[["amount", "shop"]].dropna()
    wide = pd.concat([table.add_suffix(str(copy)) for copy in range(20)], axis=1)
    assert len(to_sklearn(fitted(wide))[0].transformers) == 2


@pytest.mark.parametrize(
    "cells",
    [
        [f"2024-W{week}" for week in range(10, 50)],
        pd.period_range("2001", periods=40, freq="Q-MAR"),
    ],
)
def test_what_pandas_would_read_otherwise_is_refused_by_its_column(cells):
    with pytest.raises(ValueError, match="cannot convert column 'when'"):
        to_sklearn(fitted(pd.DataFrame({"price": np.arange(40.0) ** 2, "when": cells})))


def test_the_probe_finds_one_wrong_level(monkeypatch):
    right = parts.level_part

    def wrong(coding, weights, label):
        part = right(coding, weights, label)
        part.weights[1] += label == "shop"
        return part

    monkeypatch.setattr(parts, "level_part", wrong)
    with pytest.raises(ValueError, match="cannot convert column 'shop'"):
        to_sklearn(fitted(drawn_table(np.random.default_rng(0)), CATEGORICAL))


def test_a_subclass_that_predicts_otherwise_is_refused():
    class Clipped(dfwlearn.TraceNormMultiTaskRegressor):
        def predict(self, X):
            return super().predict(X).clip(0)

    with pytest.raises(ValueError, match="cannot convert Clipped"):
        to_sklearn(Clipped(1).fit(np.eye(3), [-1, -2, -4]))


def test_a_level_called_nan_is_no_gap():
    table = pd.DataFrame({"language": pd.Series(["nan", "yue", "", "cmn"] * 10, dtype=object)})
    pipeline = fitted(table)
    twin, expected = pickle.loads(pickle.dumps(to_sklearn(pipeline))), pipeline.predict(table)
    assert len(np.unique(expected.round(6), axis=0)) == 4
    assert_allclose(twin.predict(table.mask(table == "")), expected, atol=1e-8)
    assert_allclose(in_onnx(twin, table)[0].reshape(-1, 2), expected, atol=1e-4)


def test_long_labels_come_out_of_onnx_unchanged():
    X = np.random.default_rng(0).standard_normal((90, 3)).astype(np.float32)
    model = dfwlearn.FrankWolfeLogisticRegression(2).fit(X, 4006381333931 + X.argmax(axis=1))
    twin = pickle.loads(pickle.dumps(to_sklearn(model)))
    labels, chances = onnx_session(twin, X, {"zipmap": False}).run(None, {"X": X})
    assert_array_equal([labels, twin.predict(X)], [model.predict(X)] * 2)
    assert_allclose([chances, twin.predict_proba(X)], [model.predict_proba(X)] * 2, atol=1e-5)


def test_coef_cannot_be_edited_in_vain():
    model = dfwlearn.TraceNormMultiTaskRegressor(1).fit(np.eye(3), [1, 2, 4])
    with pytest.raises(ValueError, match="read-only"):
        model.coef_[0] = 0
    assert to_sklearn(model).coef_.flags.writeable


@pytest.mark.parametrize(
    ("cells", "later"),
    [
        (DAYS, DAYS.strftime("%Y-%m-%dT%H:%M:%S.000")),
        ([Decimal("1.10"), Decimal(2), Decimal("2.5"), None], [1.1, 2, 2.5, np.nan]),
        (pd.cut([1, 2, 3, 4], [0, 1, 2, 3, 4]), ["(0, 1]", "(1, 2]", "(2, 3]", "(3, 4]"]),
    ],
)
def test_levels_match_their_own_text_in_both_models(cells, later):
    table = pd.DataFrame({"c": cells})
    pipeline = fitted(table.loc[np.arange(40) % 4], ["c"])
    for model in pipeline, to_sklearn(pipeline):
        assert_allclose(model.predict(pd.DataFrame({"c": later})), pipeline.predict(table))


@pytest.mark.parametrize(
    ("cells", "later"),
    [
        (2**60 + np.arange(4), [2.0**60, np.nan]),
        (DAYS, ["Sep-05"]),
        (DAYS, ["now"]),
        (DAYS, ["01/02/2024"]),
        ([1.5, 2, 3, 5], DAYS),
    ],
)
def test_what_the_encoder_refuses_its_export_refuses_too(cells, later):
    table = pd.DataFrame({"c": cells}).loc[np.arange(40) % 4]
    pipeline = fitted(table, ["c"] * (table.c.dtype == int))
    for model in pipeline, to_sklearn(pipeline):
        with pytest.raises((ValueError, TypeError)):
            model.predict(pd.DataFrame({"c": later}))
