"""Leaving out the columns of zeros is a shortcut, and gives the answer of the plain route."""

import tracemalloc
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from drawn import draw
from everyone import answer, objective
from numpy.testing import assert_allclose, assert_array_equal

from dfwlearn import TraceNormMultiTaskRegressor, trace_norm_path

WIDTH, USED = 700, np.array([3, 40, 41, 300, 555, 699])
SCORE, FOLD_SCORE = 0.005, 0.01  # as in test_routes.py

pytestmark = [
    pytest.mark.filterwarnings("ignore:The best of mus"),
    pytest.mark.filterwarnings("ignore:Class .* has only"),
]


def spread(X, used=USED, width=WIDTH):
    X = sp.csr_matrix(X)
    return sp.csr_matrix((X.data, used[X.indices], X.indptr), (X.shape[0], width))


def hashed(seed, n=1600, **options):
    problem = draw(seed, n, **options)
    return replace(problem, X=spread(problem.X), test=(spread(problem.test[0]), problem.test[1]))


def is_narrowed(model):
    return "columns of zeros" in model.route_


def plain(function, *args):
    with dask.config.set({"dfwlearn.shortcuts": False}):
        model = function(*args)
    assert not is_narrowed(model)
    return model


def assert_same_optimum(model, expected):
    assert is_narrowed(model)
    assert model.components_.shape == (model.rank_, WIDTH)
    assert abs(objective(model) - objective(expected)) <= max(model.gap_, expected.gap_) + 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_fits_and_folds_give_the_plain_answer(seed):
    problem = hashed(seed)
    data = problem.X, problem.y, problem.w
    expected, automatic = plain(problem.model().fit, *data), problem.model().fit(*data)
    given = problem.model(mu=expected.mu_).fit(*data)
    assert_same_optimum(given, expected)
    for model in automatic, given:
        assert problem.skill(model) == pytest.approx(problem.skill(expected), abs=SCORE)
        assert not np.delete(model.coef_, USED, axis=-1).any()

    scoring = {"classes": "neg_log_loss", "squared_error": "r2"}.get(problem.loss)
    mus = expected.mu_ * np.array([0.3, 1])
    search = problem.model(is_cv=True, mus=mus, cv=2, scoring=scoring if seed < 6 else None)
    refitted = plain(search.fit, *data).cv_scores_
    assert_allclose(search.fit(*data).cv_scores_, refitted, FOLD_SCORE, FOLD_SCORE)
    assert search.components_.shape[1] == WIDTH


def test_the_folds_that_check_mu_give_the_plain_answer():
    problem = hashed(0, loss="poisson")
    model = problem.model().fit(problem.X, problem.y)
    assert "real folds" in model.route_
    expected = plain(problem.model().fit, problem.X, problem.y)
    assert problem.skill(model) == pytest.approx(problem.skill(expected), abs=SCORE)


@pytest.mark.parametrize(
    "options",
    [
        {"class_weight": "balanced"},
        {"fit_intercept": False},
        {"solver": "vanilla", "max_iter": 5, "tol": 0},
    ],
)
def test_the_model_is_that_of_the_used_columns_alone(options):
    problem = hashed(0)
    model, alone = (
        problem.model(mu=2, **options).fit(X, problem.y) for X in (problem.X, problem.X[:, USED])
    )
    assert_allclose(model.coef_[:, USED], alone.coef_, atol=1e-9)
    assert_allclose(model.intercept_, alone.intercept_, atol=1e-9)


def test_a_column_that_only_rows_without_weight_use_is_left_out():
    problem = hashed(0)
    X, w = problem.X.tolil(), np.ones(len(problem.y))
    X[:5, 7], w[:5] = 3.0, 0
    data = X.tocsr(), problem.y, w
    model = problem.model(mu=2).fit(*data)
    assert "694 of 700" in model.route_
    assert_same_optimum(model, plain(problem.model(mu=2).fit, *data))


@pytest.mark.parametrize("before", [USED - [1, 1, 0, 0, 0, 0], USED - 2])
def test_a_warm_start_may_have_used_other_columns(before):
    problem = hashed(0)
    model = problem.model(mu=2, warm_start=True).fit(spread(problem.X[:, USED], before), problem.y)
    model.fit(problem.X, problem.y)
    assert_same_optimum(model, plain(problem.model(mu=2).fit, problem.X, problem.y))
    assert not np.delete(model.components_, USED, axis=1).any()


def test_paths_and_checkpoints_have_all_the_columns():
    problem, seen = hashed(0), []
    for model in trace_norm_path(problem.model(), problem.X, problem.y, mus=[0.5, 2]):
        assert_same_optimum(model, plain(problem.model(mu=model.mu).fit, problem.X, problem.y))
    for options in {"mu": 2}, {"is_cv": True, "mus": [2], "cv": 2}:
        model = problem.model(callback=lambda epoch: seen.append(epoch.model()), **options)
        model.fit(problem.X, problem.y)
        assert {each.components_.shape[1] for each in seen} == {WIDTH}
        assert_allclose(answer(seen[-1], problem.X), answer(model, problem.X), atol=0.05)


def test_partial_fit_takes_columns_that_earlier_rows_lacked():
    problem = draw(2, 200)
    Y = np.nan_to_num(problem.y)
    for first, width in ("fit", 400), ("partial_fit", WIDTH):
        parts = spread(problem.X, USED // 3, width), spread(problem.X, USED // 3 + 1, width)
        model = getattr(TraceNormMultiTaskRegressor(), first)(parts[0], Y)
        model.set_params(mu=2).partial_fit(parts[1], Y)
        expected = TraceNormMultiTaskRegressor(2).fit(sp.vstack(parts), np.vstack([Y, Y]))
        assert abs(objective(model) - objective(expected)) <= max(model.gap_, expected.gap_) + 1e-9


def test_dask_input(scheduler, unmerged, in_rounds):
    problem = hashed(0, 600)
    X = da.from_array(problem.X, (200, -1), asarray=False)
    model = problem.model(is_cv=True, mus=[2], cv=2).fit(X, problem.y)
    with dask.config.set(scheduler="threads"):
        expected = plain(problem.model(is_cv=True, mus=[2], cv=2).fit, problem.X, problem.y)
    assert_same_optimum(model, expected)
    assert_allclose(model.cv_scores_, expected.cv_scores_, FOLD_SCORE, FOLD_SCORE)


def test_a_warning_gives_a_columns_number_in_all_of_x():
    X = np.random.default_rng(0).standard_normal((100, 2))
    with pytest.warns(UserWarning, match=r"from 3 \(.* down to 40 \("):
        TraceNormMultiTaskRegressor(1e-3).fit(spread(X * [1e7, 1]), X)


def test_dense_nearly_full_and_empty_input_keep_their_columns():
    problem = hashed(0, 200)
    nearly_full = sp.hstack([sp.random(200, 4000, 0.05, random_state=0), problem.X], "csr")
    for X in problem.X.toarray(), nearly_full, 0 * problem.X:
        assert not is_narrowed(problem.model(mu=0.1).fit(X, problem.y))


def test_the_models_of_folds_take_no_memory_for_unused_columns():
    problem, width = draw(0, 400), 2**18
    X, mus = spread(problem.X, width=width), np.geomspace(0.5, 5, 8)
    indices = X.indices.copy()
    tracemalloc.start()
    try:
        problem.model(is_cv=True, mus=mus).fit(X, problem.y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20 * 8 * width  # the first pass has a few vectors, and the folds have 40 models
    assert_array_equal(X.indices, indices)
