"""``delta="auto"`` against the noise that was drawn, and the warning of a delta that never acts."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

from dfwlearn import TraceNormGroupedRegressor as Grouped
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn import TraceNormMultiTaskRegressorCV as RegressorCV
from dfwlearn import trace_norm_path

AUTO = {"loss": "huber", "delta": "auto", "random_state": 0}
NOISE = 0.2


def spoiled(outlier=50.0, n=300):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 4))
    truth = np.outer(X[:, 0] - X[:, 1], [2, -3, 4])
    Y = truth + rng.normal(0, NOISE, truth.shape) + outlier * (rng.random(truth.shape) < 0.05)
    return X, Y, truth


def delta_of(model):
    return model._fitted_loss.parameter


@pytest.mark.parametrize("outlier", [0, 50, 1e9])
def test_it_follows_the_noise_and_the_unit_of_y(outlier):
    X, Y, truth = spoiled(outlier)
    model, small = (Regressor(8 * unit, **AUTO).fit(X, unit * Y) for unit in (1, 1e-4))
    assert delta_of(model) == pytest.approx(1.345 * NOISE, rel=0.25)
    assert delta_of(small) == pytest.approx(1e-4 * delta_of(model), rel=0.02)
    assert model.score(X, truth) > 0.99


def test_weights_gaps_and_dask_input(scheduler):
    X, Y, _ = spoiled()
    w = np.arange(300) % 3
    Y[::4, 1], Y[w == 0] = np.nan, 1e3
    model = Regressor(8, missing_targets="ignore", **AUTO)
    expected = delta_of(model.fit(X.repeat(w, axis=0), Y.repeat(w, axis=0)))
    model.fit(*(da.from_array(each, 110) for each in (X, Y, w)))
    assert delta_of(model) == pytest.approx(expected, rel=0.05)
    assert expected == pytest.approx(1.345 * NOISE, rel=0.25)


def test_a_path_and_a_warm_start_have_the_delta_of_a_plain_fit():
    X, Y, _ = spoiled()
    expected = delta_of(Regressor(**AUTO).fit(X, Y))
    warm = Regressor(8, warm_start=True, **AUTO).fit(X, 9 * Y).fit(X, Y)
    models = [warm, *trace_norm_path(Regressor(**AUTO), X, Y, mus=[1, 8])]
    assert_allclose([delta_of(model) for model in models], expected)


@pytest.mark.filterwarnings("ignore:The best of mus")
def test_a_fold_takes_its_delta_from_its_training_rows():
    X, Y, _ = spoiled()
    Y[:150] += np.random.default_rng(1).normal(0, 1, (150, 3))
    model = RegressorCV([8], cv=KFold(2), scoring=lambda m, X, y: delta_of(m), **AUTO).fit(X, Y)
    alone = [delta_of(Regressor(8, **AUTO).fit(X[a], Y[a])) for a, _ in KFold(2).split(X)]
    assert_allclose(model.cv_scores_[0], alone, rtol=0.05)


def test_the_grouped_model_leaves_the_groups_effects_out_of_it():
    X, Y, _ = spoiled()
    groups = np.arange(300) % 10
    table, y = np.c_[groups, X], Y[:, 0] + 3 * groups
    model = Grouped(group_column=0, **AUTO).fit(da.from_array(table, 110), da.from_array(y, 110))
    assert delta_of(model) == pytest.approx(1.345 * NOISE, rel=0.3)
    with pytest.warns(UserWarning, match="delta=1 never acts"):
        model.set_params(delta=1.0).fit(table, y / 1000)


def test_targets_that_are_mostly_or_wholly_equal_get_a_usable_delta():
    X, _, truth = spoiled()
    y = np.where(truth[:, 0] > 3, truth[:, 0], 0)
    assert delta_of(Regressor(1, **AUTO).fit(X, y)) == pytest.approx(1.345 * y.std())
    assert_allclose(Regressor(**AUTO).fit(X, np.full(300, 7.0)).predict(X), 7)


def test_only_a_delta_that_is_far_too_large_is_warned_of():
    X, Y, _ = spoiled()
    clean = spoiled(0)[1]
    for y in Y / 100, clean / 1000:
        with pytest.warns(UserWarning, match="delta=1 never acts.*delta='auto'"):
            Regressor(1, loss="huber").fit(X, y)
    Regressor(8, loss="huber").fit(X, clean)
