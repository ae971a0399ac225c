"""TableEncoder, against scikit-learn's own transformers and across kinds of table."""

import datetime
import pickle
from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks
from tables import raw_table, targets_of

import dfwlearn
from dfwlearn import TableEncoder
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def dense(result):
    result = result.compute() if hasattr(result, "compute") else result
    return result.toarray() if sp.issparse(result) else result


def encoded(column, new=None, **options):
    encoder = TableEncoder(**{"min_frequency": 1} | options).fit(pd.DataFrame({"c": column}))
    values = encoder.transform(pd.DataFrame({"c": column if new is None else new}))
    return pd.DataFrame(dense(values), columns=encoder.get_feature_names_out())


@pytest.mark.filterwarnings("default")
@estimator_checks.parametrize_with_checks([TableEncoder()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@settings(max_examples=40)
@given(
    cells=st.lists(st.sampled_from([*"aaabbcde", np.nan]), min_size=1, max_size=30).filter(
        lambda cells: any(isinstance(cell, str) for cell in cells)
    ),
    min_frequency=st.sampled_from([None, 1, 3, 0.2]),
    max_categories=st.sampled_from([None, 1, 2, 4]),
)
def test_categories_equal_one_hot_encoders(cells, min_frequency, max_categories):
    options = {"min_frequency": min_frequency, "max_categories": max_categories}
    new = [*cells, "unseen", np.nan]
    peer = OneHotEncoder(handle_unknown="infrequent_if_exist", **options)
    expected = peer.fit(pd.DataFrame({"c": cells})).transform(pd.DataFrame({"c": new}))
    ours = encoded(cells, new, **options)
    assert list(ours) == list(peer.get_feature_names_out())
    assert_array_equal(ours, expected.toarray())


def test_numbers_equal_a_scaler_and_gaps_are_filled_and_flagged():
    X = np.random.default_rng(0).standard_normal((50, 3)) * [1, 1e6, 0] + [0, 1e12, 0.1]
    X[::7, 1] = np.nan
    encoder = TableEncoder().fit(X)
    assert list(encoder.get_feature_names_out()) == ["x0", "x1", "x1_missing", "x2"]
    X[3, 0] = np.nan  # a column that had no gap
    expected = np.nan_to_num(StandardScaler().fit(X[:, 1:]).transform(X[:, 1:]))
    assert_allclose(encoder.transform(X)[:, [1, 3]], expected, atol=1e-8)
    assert_array_equal(encoder.transform(X)[:, 2], np.isnan(X[:, 1]))
    assert encoder.transform(X)[3, 0] == 0


TIMES = pd.Series(pd.date_range("1969-11-30 22:00", periods=60, freq="37h")).mask(
    lambda t: t.index == 4
)


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t,
        lambda t: t.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
        lambda t: t.astype(object),
        lambda t: t.dt.tz_localize("Asia/Tokyo"),
        lambda t: t.dt.tz_localize("Asia/Tokyo").convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_times_become_the_calendar_and_a_trend(form):
    ours, t = encoded(form(TIMES)), TIMES.dt
    parts = {"month": t.month, "weekday": t.day_name().str[:3], "hour": t.hour}
    for part, values in parts.items():
        for value in values.dropna().convert_dtypes().unique():
            assert_array_equal(ours.pop(f"c_{part}_{value}"), values == value)
    days = (TIMES - TIMES[0]).dt.total_seconds()
    assert_allclose(ours.pop("c_trend"), ((days - days.mean()) / days.std(ddof=0)).fillna(0))
    assert_array_equal(ours, TIMES.isna().to_frame())


def test_the_same_instants_in_another_zone_get_the_same_features():
    local = TIMES.dt.tz_localize("Asia/Tokyo")
    assert_array_equal(encoded(local, local.dt.tz_convert("UTC")), encoded(local))


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (
            [datetime.date(2020, 1, 6), datetime.date(2020, 1, 7)],
            ["weekday_Mon", "weekday_Tue", "trend"],
        ),
        ([datetime.time(5), datetime.time(7, 30)], ["hour_5", "hour_7", "trend"]),
        (["5:15", "17:00"], ["hour_5", "hour_17", "trend"]),
        ([True, None, False], ["False", "True", "nan"]),
        (pd.Categorical([3, 1], [1, 2, 3]), ["1", "3"]),
        (["02139", "10001"], ["02139", "10001"]),
        (["a", 7, "b", "7", "c"], ["7", "a", "b", "c"]),
    ],
)
def test_names(column, names):
    assert list(encoded(column)) == [f"c_{name}" for name in names]


@pytest.mark.parametrize("column", [[Decimal(1), Decimal("3.5")], pd.to_timedelta(["1h", "1D"])])
def test_decimals_and_durations_are_numbers(column):
    assert_allclose(encoded(column), [[-1], [1]])


def test_listed_codes_keep_their_level_when_their_type_changes():
    expected = encoded([5, 7], [7, 5, 9], categorical=["c"])
    assert_array_equal(expected, [[0, 1], [1, 0], [0, 0]])
    for new in [7.0, 5.0, np.nan], ["7", "5", "9"]:
        assert_array_equal(encoded([5, 7], new, categorical=[0]), expected)


FORMS = {
    "arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda table: table.convert_dtypes(),
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "dask": lambda table: dd.from_pandas(table, npartitions=7),
    "an empty partition": lambda table: dd.concat(
        [dd.from_pandas(part, npartitions=1) for part in (table[:1], table[:0], table[1:])]
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sparse_output", [False, True])
def test_every_kind_of_table_and_partitioning_gives_the_same(form, sparse_output):
    table, new = raw_table(), raw_table(seed=1)
    new = new[new.columns[::-1]].assign(extra="x", shop=new.shop.replace("north", "unseen"))
    expected = TableEncoder(["code"], sparse_output=False).fit(table)
    encoder = TableEncoder(["code"], sparse_output=sparse_output).fit(FORMS[form](table))
    assert_array_equal(encoder.get_feature_names_out(), expected.get_feature_names_out())
    assert_allclose(dense(encoder.transform(FORMS[form](new))), expected.transform(new), atol=1e-9)


def test_a_lazy_table_is_read_once_and_then_stays_lazy():
    table, readings = raw_table(), []
    frame = dd.from_map(
        lambda part: readings.append(1) or part, [table[:99], table[99:]], meta=table
    )
    result = TableEncoder().fit_transform(frame)
    assert isinstance(result, da.Array) and len(readings) == 2


@pytest.mark.parametrize("step", ["shuffle", "merge"])
def test_rows_stay_with_their_targets(step, scheduler):
    table = raw_table()
    frame = dd.from_pandas(table.join(targets_of(table)), npartitions=4)
    sizes = dd.from_pandas(pd.DataFrame({"code": range(4), "size": 1.5}), npartitions=2)
    frame = frame.shuffle("code") if step == "shuffle" else frame.merge(sizes, broadcast=False)
    X, Y = frame[list(table)], frame[["a", "b"]]
    for model, y in (Regressor(), Y), (dfwlearn.FrankWolfeLasso(50), frame["a"]):
        pipeline = make_pipeline(TableEncoder(["code"]), model).fit(X, y)
        assert pipeline.score(X, y) > 0.95


def test_predictions_can_be_assigned_and_the_folds_can_be_scored(tmp_path):
    table = raw_table()
    dd.from_pandas(table.join(targets_of(table)), npartitions=3).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    model = dfwlearn.TraceNormMultiTaskRegressorCV(3, cv=2, scoring="r2", tol=1e-3)
    pipeline = make_pipeline(TableEncoder(["code"], sparse_output=True), model)
    pipeline.fit(frame[list(table)], frame["a"])
    result = frame.assign(guess=pipeline.predict(frame)).compute()
    assert np.corrcoef(result.guess, result.a)[0, 1] > 0.97


def test_many_levels_stay_sparse():
    frame = pd.DataFrame({"item": np.char.add("i", (np.arange(200_000) // 2).astype(str))})
    result = TableEncoder(min_frequency=2).fit_transform(dd.from_pandas(frame, npartitions=2))
    assert sp.issparse(result._meta)
    assert result.compute().shape == (200_000, 100_000) and result.compute().nnz == 200_000


@pytest.mark.parametrize("form", ["nullable", "polars", "arrow", "dask"])
def test_the_ids_of_groups_pass_through_intact(form):
    table = raw_table().assign(store=2**60 + np.arange(400) % 5)
    y = table.price.fillna(0).to_numpy() + 3 * (np.arange(400) % 5)
    model = dfwlearn.TraceNormGroupedRegressor(group_column="store")
    X = FORMS[form](table[["price", "shop", "store"]])
    pipeline = make_pipeline(TableEncoder(passthrough=["store"]), model).fit(X, y)
    assert model.groups_.tolist() == [2**60 + i for i in range(5)]
    assert pipeline.score(X, y) > 0.99


def test_set_output_gives_a_dense_frame_with_the_index():
    table = raw_table().set_axis(np.arange(400)[::-1])
    encoder = TableEncoder().set_output(transform="pandas")
    assert sp.issparse(TableEncoder().fit_transform(table))
    assert encoder.fit_transform(table).index.equals(table.index)


@pytest.mark.parametrize("form", ["nullable", "polars", "dask"])
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "2", "3", "n/a"], "'n/a' among numbers"),
        (["1", "2", "3", "?"], r"'\?' among numbers"),
        (["1.5", "2", "3", "3"], "numbers as text, such as '3'"),
        (["1,200", "950", "12", "7"], "'1,200'. They look like formatted"),
        (["$5", "$5", "$7.50", None], r"'\$5'"),
        (["2020-01-02", "2020-01-03", "2020-02-30", "2020-01-05"], "'2020-02-30' among dates"),
        (["01/02/2020", "01/02/2020", "03/02/2020", None], "'01/02/2020', which are not in ISO"),
        (["Jan 5, 2020"] * 4, "not in ISO"),
        ([1.5, np.inf, 2.5, 3.5], "infinity"),
    ],
)
def test_doubtful_cells_are_named(form, cells, message):
    with np.errstate(invalid="ignore"):  # pandas 2 tries infinity as an integer
        table = FORMS[form](pd.DataFrame({"ok": 1.5, "cost": cells}))
    with pytest.raises(ValueError, match=f"Column 'cost' of X .*{message}"):
        TableEncoder().fit(table)
    assert "cost" in TableEncoder(["cost"]).fit(table).categories_


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([f"order-{i}" for i in range(50)], "looks like row ids"),
        (np.arange(200)[::-1] + 1000, "looks like row ids"),
        ([f"it came {i % 40} days too late" for i in range(50)], "looks like free text"),
        (["Leeds", "York", " leeds"], "both 'Leeds' and ' leeds'"),
        (["caf\u00e9", "cafe\u0301"], "different levels"),
        (["1", "2", "2"], "numbers as text, such as '2'.*taken as categories"),
    ],
)
def test_warnings(cells, message):
    with pytest.warns(UserWarning, match=f"Column 'c' .*{message}") as found:
        encoded(cells)
    assert found[0].filename == __file__


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="shop"), r"lacks columns .*\['shop'\]"),
        (lambda t: t.assign(price=["n/a", *t.price[1:]]), "'price' .*row 0 holds 'n/a'"),
        (lambda t: t.assign(day="soon"), "'day' .*held dates in fit, but now holds 'soon'"),
        (lambda t: t.assign(price=t.day), "'price' .*now holds dates"),
        (lambda t: t.assign(shop=[[1]] * 400), "'shop' .*lists or dicts"),
        (lambda t: pd.concat([t, t.shop], axis=1), "several columns called 'shop'"),
    ],
)
def test_a_later_table_that_differs_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        TableEncoder().fit(raw_table()).transform(change(raw_table()))


def test_a_later_column_may_be_all_gaps_of_any_type():
    table = raw_table()
    encoder = TableEncoder().fit(table)
    empty = [pd.DataFrame(gap, range(2), table.columns) for gap in (np.nan, pd.NaT)]
    empty.append(pd.DataFrame([[None] * table.shape[1]] * 2, columns=table.columns))
    first, *others = (dense(encoder.transform(each)) for each in empty)
    assert first.sum() == 2 * 3  # two flags and one level
    assert_array_equal(others, [first, first])


def test_a_failed_fit_changes_nothing_and_a_pickle_has_plain_values():
    table = raw_table()
    encoder = TableEncoder().fit(table)
    saved = pickle.dumps(encoder)
    with pytest.raises(ValueError, match="among numbers"):
        encoder.fit(pd.DataFrame({"x": [1, 2, "?"]}))
    with pytest.raises(ValueError, match="categorical lists 'typo'"):
        TableEncoder(["typo"]).fit(table)
    assert pickle.dumps(encoder) == saved and b"dfwlearn.models" not in saved
    assert_array_equal(dense(pickle.loads(saved).transform(table)), dense(encoder.transform(table)))
    pd.testing.assert_frame_equal(table, raw_table())
