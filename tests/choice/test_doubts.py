"""Where an estimate's assumptions fail, real folds choose mu."""

import dask.array as da
import numpy as np
import pytest
import regret
from expected import unequal_scales
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

import dfwlearn
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.choice.fold_assignment import held_out_shares
from dfwlearn.choice.grid import Scored, search_grid


@unequal_scales
def test_a_quick_sweep_of_regrets():
    count = len(regret.LOSSES)  # each trouble meets every other loss
    seeds = [s for s in range(count * len(regret.TROUBLES)) if (s + s // count) % 2 == 0]
    regrets = np.array([regret.regret(regret.draw(seed, most_rows=500)) for seed in seeds])
    assert (regrets > regret.LARGE).sum() <= 2
    assert regrets.mean() < 0.015


def classes(n, d=20, m=4):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n + 4000, d))
    y = (X @ rng.standard_normal((d, m)) * 3 / d**0.5 + rng.gumbel(size=(len(X), m))).argmax(axis=1)
    return X[:n], y[:n], (X[n:], y[n:])


@pytest.mark.parametrize("most_rows", [10**6, 700], ids=["all rows", "some rows"])
@pytest.mark.parametrize("trouble", ["weights", "stray label"])
def test_heavy_rows_do_not_empty_the_model(trouble, most_rows, monkeypatch):
    monkeypatch.setattr("dfwlearn.models.linear.cv.own_folds._MOST_ROWS", most_rows)
    X, y, test = classes(2000)
    w, options = np.random.default_rng(1).lognormal(0, 3, 2000), {}
    if trouble == "stray label":
        y[0], w, options = 4, None, {"class_weight": "balanced"}
    peer = LogisticRegression(max_iter=500, **options).fit(X, y, w)
    radii = []
    for rows in X, da.from_array(X, (333, -1)):
        model = Classifier(random_state=0, **options).fit(rows, y, w)
        assert "on real folds, because the weights are very uneven" in model.route_
        assert model.score(*test) > peer.score(*test) - 0.04
        radii.append(model.mu_)
    assert radii[0] == pytest.approx(radii[1], rel=0.3)


def test_ordinary_data_needs_no_folds():
    X, y, _ = classes(2000)
    assert "folds" not in Classifier().fit(X, y, np.linspace(1, 2, 2000)).route_


def test_uneven_weights_hold_the_rows_that_one_reading_would_sum(monkeypatch):
    for module in "models.linear.route", "models.linear.statistics", "choice.gcv":
        monkeypatch.setattr(f"dfwlearn.{module}.FEW_ROWS", 500)
    rng = np.random.default_rng(0)
    X, w = rng.standard_normal((4000, 30)), rng.lognormal(0, 3, 2000)
    Y = X @ rng.standard_normal((30, 3)) + rng.standard_normal((4000, 3))
    model = Regressor().fit(da.from_array(X[:2000], (200, -1)), Y[:2000], w)
    assert "real folds" in model.route_
    peer = LinearRegression().fit(X[:2000], Y[:2000], w)
    assert model.score(X[2000:], Y[2000:]) > peer.score(X[2000:], Y[2000:]) - 0.01


def test_survey_weights_that_are_whole_are_not_taken_for_evidence():
    rng = np.random.default_rng(0)
    X, w = rng.standard_normal((3100, 40)), rng.uniform(1500, 2500, 100)
    Y = X[:, :1] @ np.ones((1, 3)) + 2 * rng.standard_normal((3100, 3))
    fits = (Regressor().fit(X[:100], Y[:100], each) for each in (w, w.round()))
    fractional, whole = (model.score(X[100:], Y[100:]) for model in fits)
    assert whole > fractional - 0.03


@pytest.mark.parametrize(
    ("kind", "unit"),
    [(Classifier, 1), (Classifier, 1100), (dfwlearn.FrankWolfeLogisticRegression, 1100)],
)
def test_a_table_of_frequencies_is_fitted_as_its_rows_would_be(kind, unit):
    X = np.array([[0, 0], [0, 1], [1, 0], [1, 1]] * 2, float)
    y, counts = np.repeat([0, 1], 4), np.array([900, 20, 10, 2, 100, 20, 30, 18])
    model, peer = kind().fit(X, y, counts / unit), LogisticRegression(C=1e6).fit(X, y, counts)
    np.testing.assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=0.05)


def test_a_few_rows_a_class_give_honest_confidence():
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((40, 100))
    y, y_test = np.arange(120) % 40, np.arange(1200) % 40
    X, X_test = (centres[c] + 1.6 * rng.standard_normal((len(c), 100)) for c in (y, y_test))
    model = Classifier(random_state=0).fit(X, y)
    confidence = model.predict_proba(X_test).max(axis=1).mean()
    assert confidence == pytest.approx(model.score(X_test, y_test), abs=0.1)


def test_rare_classes_are_told_apart_beside_two_easy_ones():
    rng = np.random.default_rng(0)
    y = rng.choice(6, 240_000, p=[0.499] * 2 + [0.0005] * 4)
    centres = np.zeros((6, 8))
    centres[:2, 0], centres[2:, 1], centres[2:, 2:6] = (20, -20), 20, 3 * np.eye(4)
    X = centres[y] + rng.standard_normal((len(y), 8))
    rare = 120_000 + np.flatnonzero(y[120_000:] > 1)
    model = Classifier(random_state=0).fit(X[:120_000], y[:120_000])
    assert model.score(X[rare], y[rare]) > 0.85  # the centres themselves get 0.95


def test_small_counts_are_fitted_beside_large_ones():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((45_000, 5))
    Y = rng.poisson([3, 100, 10_000] * np.exp(X @ rng.normal(0, 0.3, (5, 3)))) * 1.0
    peers = [PoissonRegressor(alpha=0, solver="newton-cholesky").fit(X, y).score(X, y) for y in Y.T]
    assert Regressor(loss="poisson", random_state=0).fit(X, Y).score(X, Y) > np.mean(peers) - 0.01


def test_a_search_finds_the_best_radius_under_heavy_weights():
    X, y, test = classes(2000)
    w = np.random.default_rng(1).lognormal(0, 3, 2000)
    model = dfwlearn.TraceNormMultinomialClassifierCV(8, cv=3, random_state=0).fit(X, y, w)
    assert model.score(*test) > LogisticRegression(max_iter=500).fit(X, y, w).score(*test) - 0.05


@pytest.mark.parametrize("centre", [0, 1e-12, 0.01, 5, 1e4])
def test_a_grid_climbs_out_of_a_tie_among_empty_models(centre):
    def score(mus):
        means = np.maximum(1 - np.log(mus / 5) ** 2 / 4, 0) - (mus > 50) * np.log(mus)
        return [Scored(mean + np.array([0, 0.01, 0.02]), False) for mean in means]

    found = search_grid(score, centre, 20, faint=0.01)
    assert 3 < max(found, key=lambda mu: found[mu].scores.mean()) < 8


@given(st.lists(st.tuples(*(st.integers(1, top) for top in (6, 3, 4))), min_size=1, max_size=30))
def test_counts_are_held_out_as_their_repeats_are(rows):
    x, y, counts = np.array(rows).T
    shares = held_out_shares(1.0 * np.array([x, y]), counts, y)
    x_all, y_all = x.repeat(counts), y.repeat(counts)
    repeated = held_out_shares(1.0 * np.array([x_all, y_all]), np.ones(len(x_all)), y_all)
    for a, b, _ in rows:
        own = (shares * counts)[:, (x == a) & (y == b)].sum(axis=1)
        np.testing.assert_allclose(own, repeated[:, (x_all == a) & (y_all == b)].sum(axis=1))
    for label in y:  # every fold trains on every class
        assert ((1 - shares)[:, y == label].sum(axis=1) > 0).all()
