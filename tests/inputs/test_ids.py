"""Ids and column labels: matched rightly, refused by name, or warned of, in every estimator."""

import datetime
import pickle
import uuid
import warnings
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from clusters import eventually
from everyone import KINDS, answer, each, make
from expected import unknown_ids
from numpy.testing import assert_allclose

import dfwlearn

rng = np.random.default_rng(0)
NUMBER = pd.Series(np.arange(120) % 10 + 1)
ITEM = np.arange(120) // 10
VALUE = 3 * rng.standard_normal(11)[NUMBER] + ITEM / 4
DAY = pd.to_datetime(NUMBER, unit="D")


class Grouped:
    def __init__(self, ids, wrap=lambda table: table):
        model = dfwlearn.TraceNormGroupedRegressor(group_column="who", random_state=0)
        self.model = model.fit(wrap(pd.DataFrame({"who": ids, "x": ITEM})), VALUE)
        self.table = model.groups_

    def __call__(self, ids):
        return self.model.predict(pd.DataFrame({"who": ids, "x": ITEM}))


class Listed:
    def __init__(self, ids, wrap=lambda table: table):
        model = dfwlearn.TraceNormMatrixCompletion(1, random_state=0)
        self.model = model.fit_entries(wrap(pd.DataFrame({"who": ids})).who, ITEM, VALUE)
        self.table = model.row_ids_

    def __call__(self, ids):
        return self.model.predict_entries(ids, ITEM)


both = pytest.mark.parametrize("fit", [Grouped, Listed])
SAME = {
    "text": (NUMBER, NUMBER.astype(str)),
    "text of floats": (NUMBER, NUMBER.astype(float).astype(str)),
    "floats": (NUMBER.astype(str), NUMBER.astype(float)),
    "leading zeros": (NUMBER.map("{:03d}".format), NUMBER),
    "long": (NUMBER + 2**60, (NUMBER + 2**60).astype(str)),
    "unsigned": (NUMBER + 2**60, (NUMBER + 2**60).astype("uint64")),
    "singles": (NUMBER / 10, (NUMBER / 10).astype(np.float32)),
    "decimals": (NUMBER / 10, NUMBER.map(lambda n: Decimal(n) / 10)),
    "bytes": (NUMBER.map("s{}".format), NUMBER.map(lambda n: f"s{n}".encode())),
    "date objects": (DAY.astype("M8[ns]"), DAY.dt.date),
    "date text": (DAY, DAY.astype(str)),
    "date units": (DAY.astype("M8[ns]"), DAY.astype("M8[s]")),
    "uuids": (NUMBER.map(lambda n: uuid.UUID(int=n)), NUMBER.map(lambda n: str(uuid.UUID(int=n)))),
}


@both
@pytest.mark.parametrize("name", SAME)
def test_ids_that_mean_the_same_match_in_either_direction(fit, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for first, second in SAME[name], SAME[name][::-1]:
            assert_allclose(fit(first)(second), VALUE, atol=0.01)


@both
def test_an_id_that_could_be_either_of_two_is_refused(fit):
    with pytest.warns(UserWarning, match="padding or case"):
        fitted = fit(NUMBER.astype(str).replace("2", "01"))
    with pytest.raises(ValueError, match="could stand for '01' or for '1'"):
        fitted(NUMBER)


@both
def test_types_that_differ_between_partitions_are_one_id(fit):
    def in_two_types(table):
        parts = [table[:60].astype({"who": object}), table[60:].astype({"who": str})]
        return dd.from_map(lambda i: parts[i], [0, 1], meta=parts[0][:0], enforce_metadata=False)

    with (
        dask.config.set({"dataframe.convert-string": False}),
        pytest.warns(UserWarning, match="several types"),
    ):
        fitted = fit(NUMBER, in_two_types)
    assert fitted.table.tolist() == list(range(1, 11))
    assert_allclose(fitted(NUMBER), VALUE, atol=0.01)


@both
@pytest.mark.parametrize(
    "ids", [NUMBER + 1e17, (NUMBER + 2**24).astype(np.float32), (NUMBER + 1e17).astype(object)]
)
def test_floats_that_cannot_be_exact_are_refused(fit, ids):
    for use in fit, fit(NUMBER):
        with pytest.raises(ValueError, match="too short to tell them apart"):
            use(ids)


@both
@pytest.mark.parametrize("ids", [NUMBER, NUMBER.astype(str), DAY], ids=["number", "text", "date"])
def test_a_missing_id_is_reported_with_its_column_and_row(fit, ids):
    holed = ids.mask(ids.index == 77)
    for use in fit, fit(ids), lambda ids: fit(ids, lambda table: dd.from_pandas(table, 3)):
        with pytest.raises(ValueError, match=r"missing id.* labelled 77") as refusal:
            use(holed.rename("who"))
        assert "'who'" in str(refusal.value)


@both
def test_likely_mistakes_are_warned_of(fit):
    names = NUMBER.map("shop {}".format)
    with pytest.warns(UserWarning, match="no id that was seen in fit"):
        fit(NUMBER)(NUMBER + 100)
    with pytest.warns(UserWarning, match="nearly every row is its own group"):
        fit(np.arange(120))
    for untidy in names.str.upper(), names + " ":
        with pytest.warns(UserWarning, match="padding or case"):
            fit(names.where(ITEM < 6, untidy))
        with pytest.warns(UserWarning, match="padding or case"):
            fit(names)(names.where(ITEM < 6, untidy))


def test_a_workers_warning_reaches_the_client(client):
    model = Grouped(NUMBER).model
    unknown = dd.from_pandas(pd.DataFrame({"who": NUMBER + 100, "x": ITEM}), 1)
    with pytest.warns(UserWarning, match="no id that was seen in fit") as caught:
        model.predict(unknown).compute()
        eventually(lambda: len(caught))


def test_an_integer_that_is_a_label_and_another_position_is_warned_of():
    table = pd.DataFrame({1: NUMBER, 2: ITEM})
    with pytest.warns(UserWarning, match="For the column labelled 1, pass -2"):
        model = dfwlearn.TraceNormGroupedRegressor(group_column=1).fit(table, VALUE)
    assert len(model.groups_) == 12
    assert len(model.set_params(group_column=-2).fit(table, VALUE).groups_) == 10


def test_two_pairs_to_exclude_are_not_silently_rows_and_cols():
    model = Listed(NUMBER).model
    for pairs in [(3, 11), (3, 10)], [[3, 11], [3, 10]], ((3, 11), (3, 10)):
        with pytest.warns(UserWarning, match="not as two pairs"):
            model.recommend([3], 2, pairs)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model.recommend([3], 2, ([3, 3], [11, 10])).tolist() == [[9, 8]]


def test_ratings_that_are_all_equal_are_warned_of():
    model = dfwlearn.TraceNormMatrixCompletion()
    with pytest.warns(UserWarning, match="All the observed entries are equal to 0.1"):
        model.fit_entries(NUMBER, ITEM, np.full(120, 0.1))
    with pytest.warns(UserWarning, match="All the observed entries are equal to 1"):
        model.fit(np.where(np.eye(5), np.nan, 1))


@each(KINDS)
@pytest.mark.parametrize("labels", [[0, 1, 2], [412, 101, 7]], ids=str)
@unknown_ids
def test_numbered_features_are_checked_as_named_ones_are(kind, labels):
    table = pd.DataFrame(np.column_stack([NUMBER, VALUE, rng.random(120)]), columns=labels)
    model = pickle.loads(pickle.dumps(make(kind).fit(table, (VALUE > 1) * 1)))
    with pytest.raises(ValueError, match="same order as they were in fit"):
        answer(model, table[labels[::-1]])
    assert_allclose(answer(model, pd.DataFrame(table.to_numpy())), answer(model, table))
    assert np.isfinite(
        answer(model.fit(table.to_numpy(), (VALUE > 1) * 1), table[labels[::-1]] // 1)
    ).all()


@pytest.mark.parametrize("labels", [[412, 101], [datetime.date(2020, 1, day) for day in (2, 1)]])
def test_numbered_targets_are_checked_as_named_ones_are(labels):
    X, Y = ITEM[:, None], pd.DataFrame(np.column_stack([ITEM, -ITEM]), columns=labels)
    model = dfwlearn.TraceNormMultiTaskRegressor(5, warm_start=True).fit(X, Y)
    assert model.score(X, Y) == model.score(X, Y.to_numpy()) > 0.99
    for use in model.score, model.fit:
        with pytest.raises(ValueError, match="same order as they were in fit"):
            use(X, Y.sort_index(axis=1))
        with pytest.raises(ValueError, match="unseen in fit"):
            use(X, Y.set_axis([8, 9], axis=1))
