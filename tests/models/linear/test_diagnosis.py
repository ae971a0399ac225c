"""The warning about unequal scales comes where standardising gains on new rows, and only there."""

import warnings

import numpy as np
import pytest
from sklearn.datasets import load_digits

from dfwlearn import TraceNormGroupedRegressor, TraceNormMultinomialClassifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor


def narrow_target(rng, X):
    noise = rng.standard_normal((len(X), 2))
    return X, np.c_[150 * X[:, 0], 3 * X[:, 1:].sum(axis=1)] + noise * [220, 3], {}


def narrow_columns(rng, X):
    y = X[:, :20].sum(axis=1) / 4 + X[:, 20:].sum(axis=1) + rng.normal(0, 3, len(X))
    return X * np.where(np.arange(30) < 20, 1, 1 / 16), y, {"mu": 6}


def small_counts(rng, X):
    means = np.exp(np.c_[0.1 * X[:, 0] + 8, 0.3 * X[:, 1:6].sum(axis=1) + 1])
    return (
        X,
        rng.poisson(means * rng.gamma([2, 50], [1 / 2, 1 / 50], means.shape)),
        {"loss": "poisson"},
    )


@pytest.mark.parametrize(
    ("draw", "n", "option", "suffers"),
    [
        (narrow_target, 150, "standardize_targets", True),
        (narrow_target, 50_000, "standardize_targets", False),
        (narrow_columns, 300, "standardize", True),
        (small_counts, 200, "standardize_targets", True),
    ],
)
def test_it_comes_if_standardising_gains(draw, n, option, suffers):
    rng = np.random.default_rng(0)
    X, Y, options = draw(rng, rng.standard_normal((n + 2000, 30)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain = Regressor(random_state=0, **options).fit(X[:n], Y[:n])
    scaled = Regressor(random_state=0, **options, **{option: True}).fit(X[:n], Y[:n])
    assert (scaled.score(X[n:], Y[n:]) > plain.score(X[n:], Y[n:]) + 0.02) == suffers
    assert [f"{option}=True" in str(each.message) for each in caught] == [True] * suffers


def test_narrow_columns_of_noise_rare_indicators_and_pixels_get_none():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 6))
    Regressor().fit(X * [1, 1, 1, 1e-3, 1e-3, 1e-3], X[:, 0] + rng.standard_normal(3000))
    rare = np.eye(3000, 20)
    table = np.c_[np.arange(3000) % 5, X[:, 0] - X[:, 0].mean(), rare]
    TraceNormGroupedRegressor(group_column=0).fit(table, X[:, 0] + X[:, 1])
    pixels, digits = load_digits(return_X_y=True)
    TraceNormMultinomialClassifier(0.05, random_state=0).fit(15 * pixels, digits)
