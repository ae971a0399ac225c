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
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dfwlearn
from dfwlearn import TraceNormGroupedRegressor as Grouped
from dfwlearn.models.linear.groups import regressor as grouped
from dfwlearn.models.linear.groups.summary import summarise_groups

TIGHT = {"tol": 1e-9, "random_state": 0}
FEATURES = ["a", "b", "c"]


def shops(n=240, n_groups=8):
    rng = np.random.default_rng(0)
    X, group = rng.standard_normal((n, 3)), rng.integers(n_groups, size=n)
    own = rng.standard_normal(n_groups)[group] * (1 + X[:, 0] - X[:, 1])
    y = 50 + X @ [1, 2, 3] + own + 0.3 * rng.standard_normal(n)
    return pd.DataFrame(X, columns=FEATURES).assign(shop=group), y


def test_the_deviations_are_the_optimum_that_cvxpy_finds(monkeypatch):
    table, y = shops()
    w, found = np.random.default_rng(1).uniform(0.5, 2, len(y)), []
    monkeypatch.setattr(
        grouped, "summarise_groups", lambda *args: found.append(summarise_groups(*args)) or found[0]
    )
    model = Grouped(2.0, group_column="shop", standardize=True, **TIGHT).fit(table, y, w)
    X = table[FEATURES].to_numpy()
    common = X @ model.common_coef_ + model.common_intercept_
    Z = np.column_stack([StandardScaler().fit(X, sample_weight=w).transform(X), np.ones(len(y))])
    D = cp.Variable((8, 4))
    own = cp.sum(cp.multiply(Z @ found[0].common.shape, D[table.shop.to_numpy()]), axis=1)
    problem = cp.Problem(cp.Minimize(w @ (y - common - own) ** 2 / 2), [cp.normNuc(D) <= 2])
    assert model.history_["objective"][-1] == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)
    assert_allclose(model.predict(table), common + own.value, atol=1e-3)
    by_hand = (X * model.coef_[table.shop]).sum(axis=1) + model.intercept_[table.shop]
    assert_allclose(model.predict(table), by_hand)


def test_mu_is_about_the_trace_norm_of_the_deviations_and_repeats_an_automatic_fit():
    table, y = shops()
    model = Grouped(group_column="shop", standardize=True, **TIGHT).fit(table, y)
    X = table[FEATURES]
    slopes = model.coef_ - model.common_coef_
    levels = model.intercept_ - model.common_intercept_ + slopes @ X.mean()
    deviations = np.column_stack([slopes * X.std(ddof=0).to_numpy(), levels])
    assert np.linalg.norm(deviations, "nuc") == pytest.approx(model.mu_, rel=0.25)
    again = Grouped(model.mu_, group_column="shop", standardize=True, **TIGHT).fit(table, y)
    assert_allclose(again.coef_, model.coef_, atol=1e-4)


def test_the_common_model_serves_unseen_groups():
    table, y = shops()
    model = Grouped(group_column="shop").fit(table, y)
    common = table[FEATURES] @ model.common_coef_ + model.common_intercept_
    assert_allclose(model.common_coef_, model.coef_.mean(axis=0), atol=0.05)
    for unseen in -1, 100, 2.5, "new":
        with pytest.warns(UserWarning, match="no id that was seen in fit"):
            assert_allclose(model.predict(table.assign(shop=unseen)), common)


def best_linear_predictions(X, y, group, is_seen, covariance, noise):
    """Henderson's solution of a mixed model whose variances are known, by dense algebra."""
    Z = np.column_stack([np.ones(len(X)), X])
    prior = Z @ covariance @ Z[is_seen].T * (group[:, None] == group[is_seen])
    inverse = np.linalg.inv(prior[is_seen] + noise**2 * np.eye(is_seen.sum()))
    seen = Z[is_seen]
    common = np.linalg.solve(seen.T @ inverse @ seen, seen.T @ inverse @ y[is_seen])
    return Z @ common + prior @ inverse @ (y[is_seen] - seen @ common)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    "spreads",
    [[12, 0], [0, 0, 0, 0], [8, 0.5, 0, 0], [1, 0.3, 0.3, 0.3], [3, 0, 1, 0, 0, 0]],
    ids=str,
)
def test_it_is_as_good_as_a_mixed_model_that_knows_its_variances(spreads, form):
    rng = np.random.default_rng(0)
    group, is_seen = np.tile(np.arange(60), 40), np.arange(2400) < 720
    own = rng.standard_normal((60, len(spreads))) * spreads
    X = rng.standard_normal((2400, len(spreads) - 1))
    X[:, 0] += own[group, 0] / 4  # the higher a group's level, the larger this feature
    y = own[group, 0] + (X * (own[group, 1:] - 1)).sum(axis=1) + rng.normal(0, 0.5, 2400)
    table = np.column_stack([group, X])
    model = Grouped(group_column=0).fit(form(table[is_seen]), y[is_seen])
    best = best_linear_predictions(X, y, group, is_seen, np.diag(np.square(spreads)), 0.5)
    ours, theirs = (np.std((guess - y)[~is_seen]) for guess in (model.predict(table), best))
    assert ours < 1.02 * theirs
    assert_allclose(model.coef_.mean(axis=0), own[:, 1:].mean(axis=0) - 1, atol=0.12)


def test_among_many_features_it_finds_the_one_in_which_the_groups_differ(monkeypatch):
    monkeypatch.setattr("dfwlearn.models.linear.groups.sums._AXES", (4, 4))
    rng = np.random.default_rng(0)
    group, X, slopes = np.arange(3000) % 50, rng.standard_normal((3000, 20)), rng.normal(size=50)
    y = X.sum(axis=1) + slopes[group] * X[:, 7] + group / 5 + rng.normal(0, 0.3, 3000)
    model = Grouped(group_column=0).fit(np.column_stack([group, X]), y)
    assert np.corrcoef(model.coef_[:, 7], slopes)[0, 1] > 0.98
    assert model.rank_ <= 4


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
    "mixed": lambda ids: ids.map(lambda i: i if i % 2 else str(i)),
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


@pytest.mark.parametrize(("mu", "d"), [("auto", 5), (1.0, 5), ("auto", 70)])
def test_the_solver_reads_no_rows(mu, d):
    rng = np.random.default_rng(0)
    X, groups = rng.standard_normal((3000, d)), rng.integers(20, size=3000)
    y = X[:, 0] * np.sin(groups) + rng.standard_normal(3000)
    model = dfwlearn.TraceNormGroupedRegressor(mu, group_column=0)
    assert model.fit(np.column_stack([groups, X]), y).history_["passes"][-1] <= 6
    assert model.gap_ <= model.tol * 0.5 * np.sum((y - y.mean()) ** 2)
