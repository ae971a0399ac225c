"""One model for each group of a long table."""

import datetime

import cvxpy as cp
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dfwlearn import TraceNormGroupedRegressor as Grouped

TIGHT = {"tol": 1e-9, "random_state": 0}
FEATURES = ["a", "b", "c"]


def shops(n=240, n_groups=8):
    rng = np.random.default_rng(0)
    X, group = rng.standard_normal((n, 3)), rng.integers(n_groups, size=n)
    own = rng.standard_normal(n_groups)[group] * (1 + X[:, 0] - X[:, 1])
    y = 50 + X @ [1, 2, 3] + own + 0.3 * rng.standard_normal(n)
    return pd.DataFrame(X, columns=FEATURES).assign(shop=group), y


def test_the_deviations_are_the_optimum_that_cvxpy_finds():
    table, y = shops()
    w = np.random.default_rng(1).uniform(0.5, 2, len(y))
    model = Grouped(2.0, group_column="shop", standardize=True, **TIGHT).fit(table, y, w)
    X = table[FEATURES].to_numpy()
    common = X @ model.common_coef_ + model.common_intercept_
    Z = np.column_stack([StandardScaler().fit(X, sample_weight=w).transform(X), np.ones(len(y))])
    D = cp.Variable((8, 4))
    own = cp.sum(cp.multiply(Z, D[table.shop.to_numpy()]), axis=1)
    problem = cp.Problem(cp.Minimize(w @ (y - common - own) ** 2 / 2), [cp.normNuc(D) <= 2])
    assert model.history_["objective"][-1] == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)
    assert_allclose(model.predict(table), common + own.value, atol=1e-3)
    by_hand = (X * model.coef_[table.shop]).sum(axis=1) + model.intercept_[table.shop]
    assert_allclose(model.predict(table), by_hand)


def test_the_common_model_is_a_pooled_ridge_and_serves_unseen_groups():
    table, y = shops()
    model = Grouped(group_column="shop").fit(table, y)
    pooled = RidgeCV(np.logspace(-3, 3, 30)).fit(table[FEATURES], y).predict(table[FEATURES])
    for unseen in -1, 100, 2.5, "new":
        assert_allclose(model.predict(table.assign(shop=unseen)), pooled, atol=0.03)


def test_by_default_it_beats_one_pooled_model_and_separate_ones():
    table, y = shops(1500, 100)
    seen, X = np.arange(1500) < 1000, table[FEATURES].to_numpy()
    separate = np.zeros(1500)
    for rows in table.groupby("shop").indices.values():
        separate[rows] = Ridge().fit(X[rows[seen[rows]]], y[rows[seen[rows]]]).predict(X[rows])
    pooled = Ridge().fit(X[seen], y[seen]).predict(X)
    ours = Grouped(group_column="shop").fit(table[seen], y[seen]).predict(table)
    errors = [np.mean((guess - y)[~seen] ** 2) for guess in (ours, separate, pooled)]
    assert errors[0] < 0.5 * min(errors[1:])


IDS = {
    "text": lambda ids: ids.map("shop {}".format),
    "category": lambda ids: ids.map("shop {}".format).astype("category"),
    "beyond a float's digits": lambda ids: ids + 2**60,
    "nullable": lambda ids: ids.astype("Int64") + 2**60,
    "dates": lambda ids: pd.to_datetime(ids, unit="D"),
    "date objects": lambda ids: ids.map(lambda day: datetime.date(2020, 1, day + 1)),
    "tuples": lambda ids: ids.map(lambda i: (i // 2, i % 2)),
    "mixed": lambda ids: ids.map(lambda i: i if i % 2 else str(i + 1)),
}
TABLES = {
    "array": lambda table: table.to_numpy(),
    "objects": lambda table: table.assign(shop=IDS["text"](table.shop)).to_numpy(),
    "sparse": lambda table: sp.csr_array(table.to_numpy()),
    "polars": lambda table: pl.from_pandas(table.assign(shop=IDS["text"](table.shop))),
    "dask array": lambda table: da.from_array(table.to_numpy(), (70, -1)),
    "dask frame": lambda table: dd.from_pandas(table.assign(shop=IDS["text"](table.shop)), 4),
    **{name: lambda t, ids=ids: t.assign(shop=ids(t.shop)) for name, ids in IDS.items()},
}


@pytest.mark.parametrize("form", TABLES.values(), ids=TABLES)
def test_every_kind_of_table_and_id_gives_the_same_model(form):
    table, y = shops()
    expected = Grouped(2.0, group_column="shop", **TIGHT).fit(table, y)
    model = Grouped(2.0, group_column=3, **TIGHT).fit(form(table), y)
    assert len(model.groups_) == 8
    assert_allclose(np.asarray(model.predict(form(table))), expected.predict(table), atol=1e-3)
    assert model.score(form(table), y) == pytest.approx(expected.score(table, y), abs=1e-4)


def test_a_cluster_gives_the_model_of_threads(client):
    table, y = shops()
    order = np.argsort(table.shop)  # so that each worker meets other groups
    frame = dd.from_pandas(table.assign(y=y).iloc[order].reset_index(drop=True), 4)
    model = Grouped(group_column="shop", **TIGHT).fit(frame.drop(columns="y"), frame.y)
    with dask.config.set(scheduler="threads"):
        expected = Grouped(group_column="shop", **TIGHT).fit(table, y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-3)


@pytest.mark.parametrize("ids", ["text", "nullable", "dates", "category"])
def test_a_missing_id_is_an_error_that_names_the_column(ids):
    table, y = shops()
    table = TABLES[ids](table)
    model = Grouped(group_column="shop").fit(table, y)
    holed = table.assign(shop=table.shop.mask(table.index == 5))
    for use in model.predict, lambda X: model.fit(X, y):
        with pytest.raises(ValueError, match=r"'shop'.*missing id"):
            use(holed)


def test_an_unknown_column_and_several_targets_are_refused():
    table, y = shops()
    for column in "store", 4:
        with pytest.raises(ValueError, match="is no column of X"):
            Grouped(group_column=column).fit(table, y)
    with pytest.raises(ValueError, match="1d array"):
        Grouped(group_column="shop").fit(table, np.column_stack([y, y]))


def test_it_works_in_a_pipeline_under_a_search():
    table, y = shops()
    table = TABLES["text"](table)
    before = table.copy()
    scale = make_column_transformer(
        (StandardScaler(), FEATURES), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), Grouped(group_column="shop"))
    search = GridSearchCV(pipeline, {"tracenormgroupedregressor__mu": [1e-3, 5]}).fit(table, y)
    assert search.best_index_ == 1
    assert search.best_score_ > 0.98
    pd.testing.assert_frame_equal(table, before)


def test_a_warm_start_follows_the_ids_when_the_groups_change():
    table, y = shops()
    model = Grouped(2.0, group_column="shop", warm_start=True, **TIGHT)
    model.fit(table[table.shop > 1], y[table.shop > 1]).fit(table, y)
    expected = Grouped(2.0, group_column="shop", **TIGHT).fit(table, y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-3)
