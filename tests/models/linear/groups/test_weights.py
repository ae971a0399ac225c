"""What sample weights and rare events do to the automatic fit."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.metrics import mean_poisson_deviance

from dfwlearn import TraceNormGroupedRegressor


def fit(*data, **options):
    return TraceNormGroupedRegressor(group_column=0, random_state=0, **options).fit(*data)


def draw(n_groups, rows, spread):
    """Return a generator, a table, and true scores whose level differs by group."""
    rng = np.random.default_rng(0)
    group, x = np.arange(n_groups * rows) % n_groups, rng.standard_normal(n_groups * rows)
    return rng, np.column_stack([group, x]), 0.3 * x + rng.normal(0, spread, n_groups)[group]


@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_the_units_of_exposure_and_rate_do_not_change_the_model(loss):
    rng, X, scores = draw(40, 4, 0.5)
    exposure = np.ceil(rng.lognormal(4, 2, len(X)))
    rate = rng.poisson(0.02 * np.exp(scores) * exposure) / exposure
    expected = fit(X, rate, exposure, loss=loss).predict(X)
    for per, unit in (1, 1.000001), (1, 1e6), (1000, 1e-3):
        model = fit(X, rate * per, exposure * unit, loss=loss)
        assert_allclose(model.predict(X) / per, expected, rtol=0.01)


def test_very_uneven_exposures_are_precisions():
    rng, X, scores = draw(60, 5, 0.5)
    exposure, truth = rng.lognormal(1, 3, len(X)), np.exp(scores)
    rate = rng.poisson(truth * exposure) / exposure
    model = fit(X, rate, exposure, loss="poisson")
    assert "because" not in model.route_
    # The gamma-Poisson posterior mean, given the true slope and variance of the levels.
    group, known = X[:, 0].astype(int), np.exp(0.3 * X[:, 1])
    events, due = np.bincount(group, rate * exposure), np.bincount(group, known * exposure)
    best = known * ((events + 4) / (due + 4))[group]
    ours, theirs = (mean_poisson_deviance(truth, guess) for guess in (model.predict(X), best))
    assert ours < 1.5 * theirs


def test_uneven_importances_get_about_the_best_mu():
    rng, X, scores = draw(100, 10, 1)
    y, w = scores + rng.normal(0, 0.7, len(X)), rng.lognormal(0, 3, len(X))
    model = fit(X, y, w)
    assert "unweighted rows, because" in model.route_
    others = [fit(X, y, w, mu=mu) for mu in np.geomspace(1, 32, 11)]
    ours, *errors = (np.mean((each.predict(X) - scores) ** 2) for each in (model, *others))
    assert ours < 1.1 * min(errors)
    assert ours < 0.4 * scores.var()
    chunked = fit(da.from_array(X, (300, 2)), da.from_array(y, 300), da.from_array(w, 300))
    assert_allclose(chunked.predict(X), model.predict(X), atol=0.02)


def test_importances_that_change_the_common_model_are_kept():
    rng, X, scores = draw(20, 50, 0)
    is_recent = rng.random(len(X)) < 0.5
    y, w = scores + is_recent * X[:, 1] + rng.normal(0, 0.5, len(X)), 0.01 + is_recent
    expected = LinearRegression().fit(X[:, 1:], y, w).coef_
    assert_allclose(fit(X, y, w).common_coef_, expected, atol=0.05)


def test_rare_events_are_not_fitted_one_by_one():
    rng, X, scores = draw(200, 2, 0.2)
    truth = 0.15 * np.exp(scores)
    model = fit(X, rng.poisson(truth), loss="poisson")
    assert mean_poisson_deviance(truth, model.predict(X)) < 0.03


def test_groups_that_do_not_differ_stay_together_in_any_unit():
    rng, X, scores = draw(10, 20, 0)
    noise = rng.standard_normal((20, 10))
    y = scores + (noise - noise.mean(axis=0)).ravel()
    assert_allclose(fit(X, y / 1000).predict(X) * 1000, fit(X, y).predict(X), atol=0.01)
