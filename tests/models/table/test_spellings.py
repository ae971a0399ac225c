"""A cell means the same in every container and spelling, in the fit and later."""

import datetime
import pickle
import zoneinfo
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from spellings import CATEGORICAL, CONTAINERS, drawn_table, respelled

import dfwlearn
from dfwlearn import TableEncoder


def features(encoder, table):
    result = encoder.transform(table)
    return result.compute() if hasattr(result, "compute") else result


def fitted(column, **options):
    return TableEncoder(min_frequency=1, sparse_output=False, **options).fit(
        pd.DataFrame({"c": column})
    )


def of(encoder, column):
    return encoder.transform(pd.DataFrame({"c": column}))


@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=12)
@given(seed=st.integers(0, 9999))
def test_every_container_and_spelling_gives_the_same_features(container, seed):
    rng, contain = np.random.default_rng(seed), CONTAINERS[container]
    table = drawn_table(rng)
    plain = TableEncoder(CATEGORICAL, sparse_output=False).fit(table)
    expected = plain.transform(table)
    other = TableEncoder(CATEGORICAL, sparse_output=False).fit(
        contain(respelled(table, rng, False))
    )
    # Levels are sorted by their type, so the features can come in another order.
    order = np.lexsort(features(other, table).round(6)), np.lexsort(expected.round(6))
    later = contain(respelled(table, rng, True))
    assert_allclose(features(plain, later), expected, atol=1e-8)
    assert_allclose(features(other, later)[:, order[0]], expected[:, order[1]], atol=1e-8)


@pytest.mark.parametrize("zone", ["Europe/London", "America/Sao_Paulo", "Australia/Lord_Howe"])
def test_the_clock_is_that_of_zoneinfo_at_every_change_and_after_2037(zone):
    start, local = datetime.datetime(2017, 1, 1, tzinfo=datetime.UTC), zoneinfo.ZoneInfo(zone)
    hours = [*range(0, 9000), *range(250_000, 259_000, 7)]
    times = [start + datetime.timedelta(hours=hour, minutes=45) for hour in hours]
    clocks = [time.astimezone(local).replace(tzinfo=None) for time in times]
    table = pa.table({"c": pa.array(times, pa.timestamp("us", zone))})
    found = TableEncoder(sparse_output=False).fit_transform(table)
    assert_allclose(found, of(fitted(clocks), clocks), atol=1e-9)


def test_offsets_that_fit_no_zone_are_read_in_utc():
    text = [f"2024-01-{day:02}T{day:02}:00{'-+'[day % 2]}05:00" for day in range(1, 20)]
    instants = pd.to_datetime(text, utc=True)
    assert_allclose(of(fitted(text), instants), of(fitted(instants), instants), atol=1e-9)


@pytest.mark.parametrize(
    ("dates", "parts"),
    [
        (pd.date_range("1980", periods=40, freq="YS"), set()),
        (pd.date_range("1980-12-31", periods=9, freq="365D"), set()),
        (pd.date_range("2020", periods=40, freq="BMS"), {"month"}),
        (pd.date_range("2020", periods=400, freq="D"), {"month", "weekday"}),
        (pd.date_range("2020", periods=400, tz="UTC").tz_convert("CET"), {"month", "weekday"}),
        (pd.date_range("2020", periods=400, freq="5h"), {"month", "weekday", "hour"}),
        ([f"2024-W{week:02}" for week in range(1, 30)], {"month"}),
    ],
)
def test_the_calendar_follows_the_step_of_the_data(dates, parts):
    names = fitted(dates).get_feature_names_out()
    assert {name.split("_")[1] for name in names} == parts | {"trend"}


@pytest.mark.parametrize(
    "codes",
    [["2009-10", "2010-11", "2011-12"], ["2010-11", "2011-12", "2012-13"], ["1001-01", "1002-05"]],
)
def test_seasons_and_codes_are_no_months(codes):
    assert fitted(codes).categories_["c"].tolist() == codes


def test_months_as_text_forecast_the_next_year():
    step = np.repeat(np.arange(48), 5)
    X = pd.DataFrame({"month": [f"{2020 + k // 12}-{k % 12 + 1:02}" for k in step]})
    y = 2 * step + 20 * (step % 12 == 11)
    model = make_pipeline(TableEncoder(), dfwlearn.TraceNormMultiTaskRegressor()).fit(
        X[:180], y[:180]
    )
    assert_allclose(model.predict(X[180:]), y[180:], atol=0.5)


def test_flags_and_booleans_stand_for_each_other_but_not_for_other_numbers():
    flags = fitted([0, 1, 1])
    for later in [False, True, True], ["false", "TRUE", "1"]:
        assert_array_equal(of(flags, later), of(flags, [0, 1, 1]))
    assert_array_equal(of(fitted(["no", "yes"]), [True, False]), [[0, 1], [1, 0]])
    assert fitted(["TRUE", "true", "False"]).categories_["c"].tolist() == [False, True]
    with pytest.raises(ValueError, match="'c' of X held numbers in fit, but now holds True"):
        of(fitted([3, 5, 8]), [True])


@pytest.mark.parametrize("floats", [[2.0**60, np.nan], np.float32([2**25, np.nan])])
def test_long_codes_that_have_become_floats_are_refused(floats):
    with pytest.raises(ValueError, match=r"Column 'c' .* too short"):
        of(fitted([2**60, 2**60 + 1], categorical=["c"]), floats)


@pytest.mark.parametrize("container", ["pandas", "polars"])
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_passed_ids_stay_exact_in_any_output(make, container):
    data = {"id": [2**55, 2**55 + 1, 2**55 + 2], "x": [1.0, 2, 4]}
    encoder = TableEncoder(passthrough=["id"]).set_output(transform=container)
    assert list(encoder.fit_transform(make(data))["id"]) == data["id"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_an_encoder_of_format_3_gives_the_features_that_it_gave():
    path = Path(__file__).parents[2] / "saved" / "encoder-3.saved"
    encoder, cells, expected = pickle.loads(path.read_bytes())
    table = pd.DataFrame(cells)
    table["zoned"] = pd.to_datetime(table["zoned"], utc=True)
    assert_allclose(encoder.transform(table), expected, atol=1e-12)
    # It read such text from its own clock, which was wrong.
    assert_allclose(encoder.transform(pd.DataFrame(cells)), expected, atol=1e-12)


def test_the_text_of_fiscal_quarters_means_those_quarters():
    quarters = pd.period_range("2000Q1", periods=12, freq="Q-MAR")
    assert_array_equal(of(fitted(quarters), quarters.astype(str)), of(fitted(quarters), quarters))


@pytest.mark.parametrize("cells", [["1. Yes", "2. No"], ["4", "4", "4", "f", "r"], ["EU", "nan"]])
def test_answers_that_begin_with_a_digit_are_levels(cells):
    assert fitted(cells).categories_["c"].tolist() == sorted(set(cells))


@pytest.mark.parametrize(
    ("cell", "cure"), [("01Apr2000", "to_datetime"), ("0 days 00:05:00", "to_timedelta")]
)
def test_times_as_other_text_are_refused_with_their_cure(cell, cure):
    with pytest.raises(ValueError, match=cure):
        fitted([cell])
