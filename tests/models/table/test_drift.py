"""One warning for an unlike table, none for ordinary data, and advice that fits."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.pipeline import make_pipeline
from tables import raw_table

import dfwlearn
from dfwlearn import TableEncoder

TABLE = raw_table().assign(at=lambda t: t.day.dt.tz_localize("Asia/Tokyo"), one=1.0)
ENCODER = TableEncoder().fit(TABLE)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shop": TABLE.shop.str.upper()}, "'shop' .*'[A-Z]+', which differs from the level"),
        ({"shop": ["north ", *TABLE.shop[1:]]}, "'shop' .*'north '"),
        ({"colour": "green"}, "'colour' .*did not learn .*'green'"),
        ({"units": [-9999, *TABLE.units[1:]]}, "'units' .*-9999, far outside .*0 to 19"),
        ({"day": pd.Timestamp("2200-01-01")}, "'day' .*2200-01-01, far outside"),
        ({"day": TABLE["at"]}, "'day' .*Asia/Tokyo', which has a time zone"),
        ({"at": TABLE.day}, "'at' .*no time zone, but was in Asia/Tokyo"),
        ({"price": TABLE.price * 100, "units": 1e6}, r"'price' .*too: \['units'\]"),
    ],
)
def test_a_table_that_is_unlike_the_fits_gets_one_warning(change, message, is_lazy):
    later = TABLE.assign(**change)
    with pytest.warns(UserWarning, match=f"Column {message}") as caught:
        result = ENCODER.transform(dd.from_pandas(later, npartitions=4) if is_lazy else later)
        result.compute(scheduler="sync") if is_lazy else None
    assert len(caught) == 1


@pytest.mark.parametrize(
    "later",
    [
        TABLE.assign(day=TABLE.day + pd.Timedelta(days=3 * 365), price=2 * TABLE.price, one=1e9),
        TABLE.assign(shop=TABLE.shop.replace("east", "west")),
        TABLE[:1].assign(shop="west", colour="green"),
    ],
)
def test_ordinary_new_data_gets_none(later):
    assert ENCODER.transform(later).shape[0] == len(later)


def test_a_column_of_mostly_rare_levels_may_stay_so():
    rng = np.random.default_rng(0)
    first, later = (pd.DataFrame({"c": rng.zipf(1.1, 999) % 700}) for _ in range(2))
    assert TableEncoder(["c"]).fit(first).transform(later)[:, -1].mean() > 0.5


AGES, DAYS = list(range(18, 90)), [f"2020-01-{day:02}" for day in range(1, 29)]


@pytest.mark.parametrize("partitions", [0, 5])
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*AGES, -9999], "-9999, far from .* 18 to 89"),
        ([999, *AGES, 998, -9999, 999], "-9999, far from .* 18 to 89"),
        ([*AGES, 123456], "123456"),
        ([*DAYS, "9999-12-31"], "9999-12-31, far from .* 2020-01-01 to 2020-01-28"),
        ([*DAYS, "1970-01-01"], "1970-01-01"),
    ],
)
def test_placeholders_in_the_fit_get_one_warning(cells, message, partitions):
    table = pd.DataFrame({"c": cells})
    with pytest.warns(UserWarning, match=f"Column 'c' of X holds {message}") as caught:
        TableEncoder().fit_transform(dd.from_pandas(table, partitions) if partitions else table)
    assert len(caught) == 1


def test_heavy_tails_and_real_nines_are_no_placeholders():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(0, 2.5, (300, 40))).assign(
        price=[9.9, 99, 499, 799, 999] * 60
    )
    assert TableEncoder().fit(table).n_features_in_ == 41


def test_no_error_advises_an_encoder_where_none_can_help():
    with pytest.raises(ValueError, match=r"'price' .*'unknown'") as in_encoder:
        ENCODER.transform(TABLE.assign(price="unknown"))
    X, words = TABLE[["units"]], np.where(TABLE.units > 9, "yes", "no")
    with pytest.raises(ValueError, match="of y") as in_y:
        dfwlearn.TraceNormMultiLabelClassifier().fit(X, pd.DataFrame({"a": words, "b": words}))
    with pytest.raises(ValueError, match="sample_weight") as in_weights:
        dfwlearn.TraceNormMultiTaskRegressor().fit(X, TABLE.units, TABLE.day)
    assert not any("TableEncoder" in str(each.value) for each in (in_encoder, in_y, in_weights))


@pytest.mark.parametrize("kind", [dfwlearn.TraceNormMultiTaskRegressor, dfwlearn.FrankWolfeLasso])
def test_a_warm_start_on_other_features_names_itself(kind):
    X = pd.DataFrame({"day": pd.date_range("2024", periods=200)})
    y = np.arange(200.0) % 7
    pipeline = make_pipeline(TableEncoder(), kind(9, warm_start=True)).fit(X[:180], y[:180])
    with pytest.raises(ValueError, match="Set warm_start=False"):
        pipeline.fit(X, y)


def test_a_struct_of_ids_is_refused_by_name():
    table = pl.DataFrame({"a": [1, 2] * 9, "x": range(18)}).select(pl.struct("a", "x"), "x")
    with pytest.raises(ValueError, match="Column 'a' of X holds several values"):
        dfwlearn.TraceNormGroupedRegressor(group_column="a").fit(table, np.arange(18.0))
