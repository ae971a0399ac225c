"""The automatic radius gives calibrated predictions, however the rows are arranged."""

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import softmax
from sklearn.metrics import log_loss

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor


def classes(n, d=40, m=12, strength=1.0):
    rng = np.random.default_rng(0)
    W = rng.standard_normal((d, 4)) @ rng.standard_normal((4, m)) * strength / d**0.5
    X = rng.standard_normal((n + 5000, d))
    y = (X @ W + rng.gumbel(size=(len(X), m))).argmax(axis=1)
    return X[:n], y[:n], X[n:], y[n:]


@pytest.mark.parametrize(("n", "strength"), [(300, 1), (300, 4), (3000, 0.3), (3000, 1), (3000, 4)])
def test_new_rows_want_neither_sharper_scores_nor_another_radius(n, strength):
    X, y, X_new, y_new = classes(n, strength=strength)
    model = Classifier().fit(X, y)
    X_new, y_new = X_new[np.isin(y_new, y)], y_new[np.isin(y_new, y)]

    def loss(model, sharpness=1):
        linear = model.decision_function(X_new) - model.intercept_
        return log_loss(y_new, softmax(sharpness * linear + model.intercept_, axis=1))

    assert 0.85 < minimize_scalar(lambda t: loss(model, t), bounds=(0.1, 5)).x < 1.25
    others = [loss(Classifier(factor * model.mu_).fit(X, y)) for factor in (0.6, 1.6)]
    assert loss(model) < 1.01 * min(others)


def test_labels_that_are_noise_give_a_model_as_good_as_empty():
    X, y, X_new, y_new = classes(2000, strength=0)
    assert log_loss(y_new, Classifier().fit(X, y).predict_proba(X_new)) < 1.01 * np.log(12)


@pytest.mark.parametrize("n", [4000, 60_000], ids=["sampled entries", "sampled rows"])
def test_row_order_chunks_and_threads_hardly_matter(n):
    X, y, _, _ = classes(n, strength=2)
    order = np.argsort(y, kind="stable")
    radii = [Classifier().fit(X, y).mu_, Classifier().fit(X[order], y[order]).mu_]
    radii.append(Classifier().fit(da.from_array(X, (n // 7, 40)), y).mu_)
    with dask.config.set(num_workers=1):
        radii.append(Classifier().fit(X, y).mu_)
    assert max(radii) < 1.03 * min(radii)


def test_choosing_costs_little_beside_a_fit_at_the_answer():
    X, y, _, _ = classes(3000, m=30, strength=3)
    model = Classifier(random_state=0).fit(X, y)
    given = Classifier(model.mu_, random_state=0).fit(X, y)
    assert model.history_["passes"][-1] < 2.2 * given.history_["passes"][-1]
    assert_allclose(model.predict_proba(X), given.predict_proba(X), atol=1e-2)


def test_a_signal_in_faint_directions_is_found_and_noise_in_alike_outputs_is_not():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((4000, 12))
    X = Z * np.repeat([1, 1e-3], [9, 3]) @ np.linalg.qr(rng.standard_normal((12, 12)))[0]
    y = (2 * Z[:, -3:] + rng.gumbel(size=(4000, 3))).argmax(axis=1)
    assert Classifier().fit(X[:1000], y[:1000]).score(X[1000:], y[1000:]) > 0.7
    Y = rng.standard_normal((4000, 1)) + 0.1 * rng.standard_normal((4000, 30))
    gaps = np.where(rng.random(Y.shape) < 0.8, Y, np.nan)
    model = Regressor(missing_targets="ignore").fit(X[:100], gaps[:100])
    assert model.score(X[100:], Y[100:]) > -0.1
