"""Columns that are constant up to their precision, or have too few entries to tell their units."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from everyone import SUPERVISED, answer, each, make, new
from numpy.testing import assert_allclose

from dfwlearn import TraceNormMatrixCompletion as Completion
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

rng = np.random.default_rng(0)
X = np.column_stack([np.arange(200) % 4, rng.standard_normal((200, 3))]).astype(np.float32)
y = (X[:, 1] + X[:, 2] + rng.standard_normal(200) > 0) * 1
TOTAL = rng.dirichlet(np.ones(5), 200).astype(np.float32).sum(axis=1)  # 1, give or take

FORMS = {
    "singles": lambda total: np.column_stack([X, total]),
    "among doubles": lambda total: pd.DataFrame(X.astype(float)).join(pd.Series(total, name=4)),
    "sparse": lambda total: sp.csr_array(np.column_stack([X, total])),
    "chunks": lambda total: da.from_array(np.column_stack([X, total]), (70, -1)),
}


@each([kind for kind in SUPERVISED if "standardize" in new(kind).get_params()])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_rounding_is_not_standardised_into_a_feature(kind, form):
    assert len(set(TOTAL)) > 1
    model = make(kind, standardize=True).fit(form(TOTAL), y)
    moved = answer(model, form(np.full(200, 1.001, np.float32)))
    assert_allclose(moved, answer(model, form(TOTAL)), atol=1e-4)


@pytest.mark.parametrize("column", [1e7 + y, 1e6 + y / 2, (1e3 + y / 8).astype(np.float32)])
def test_a_small_spread_that_is_exact_stays_a_feature(column):
    table = np.column_stack([X[:, 3], column]).astype(column.dtype)
    assert Regressor(standardize=True).fit(table, y).score(table, y) > 0.99


@pytest.mark.parametrize("entries", [1, 2, 150])
def test_the_gaps_of_a_constant_column_get_its_value(entries):
    table = np.column_stack([X[:, 1:] * [1, 100, 1e4], np.full(200, 1e-3)])
    table[entries:, -1] = np.nan
    model = Completion(standardize=True, random_state=0)
    assert_allclose(model.fit_transform(table)[:, -1], 1e-3)
    assert model.score([[np.nan, np.nan, np.nan, 0.501]]) == pytest.approx(-0.5)


@pytest.mark.parametrize("ratings", [1, 2, 3])
def test_an_item_with_a_few_top_ratings_is_shrunk_with_standardize_too(ratings):
    rng = np.random.default_rng(0)
    truth = 3 + 0.7 * rng.standard_normal((60, 2)) @ rng.standard_normal((2, 30))
    user, film = np.nonzero(rng.random(truth.shape) < 0.5)
    stars = np.r_[truth[user, film].round().clip(1, 5), [5] * ratings]
    model = Completion(standardize=True, random_state=0)
    model.fit_entries(np.r_[user, :ratings], np.r_[film, [99] * ratings], stars)
    assert 2.9 < model.predict_entries(np.arange(60), 99).mean() < 3.6
