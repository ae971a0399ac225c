"""The automatic mu of matrix completion, where held-out entries check GCV."""

import dask.array as da
import numpy as np
import pytest

from dfwlearn import TraceNormMatrixCompletion as Completion
from dfwlearn.models.completion import radius


def uneven(noise, spread=1.5):
    """Return a matrix whose rows and columns have very different counts, and its truth."""
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 40))
    chance = np.outer(rng.lognormal(0, spread, 60), rng.lognormal(0, spread, 40))
    chance *= 0.3 / chance.mean()
    noisy = truth + noise * rng.standard_normal(truth.shape)
    return np.where(rng.random(truth.shape) < np.minimum(chance, 0.9), noisy, np.nan), truth


def error(mu, X, truth):
    gaps = np.nonzero(np.isnan(X))
    model = Completion(mu, random_state=0).fit(X)
    return np.mean((model.predict_entries(*gaps) - truth[gaps]) ** 2)


@pytest.mark.parametrize("noise", [0.05, 2])
def test_with_uneven_counts_it_is_nearly_the_best_radius(noise):
    X, truth = uneven(noise)
    assert error("auto", X, truth) < 1.05 * min(error(mu, X, truth) for mu in (30, 60, 90, 120))


def test_the_folds_follow_neither_the_chunks_nor_the_order_of_the_entries():
    X = uneven(0.05)[0]
    is_seen = ~np.isnan(X)
    X = X[is_seen.any(axis=1)][:, is_seen.any(axis=0)]
    rows, cols = np.random.default_rng(0).permutation(np.argwhere(~np.isnan(X))).T
    mu = pytest.approx(Completion().fit(X).mu_, rel=0.03)  # the fits are rough
    assert Completion().fit(da.from_array(X, chunks=(25, -1))).mu_ == mu
    assert Completion().fit_entries(rows, cols, X[rows, cols]).mu_ == mu


def test_even_counts_need_no_folds(monkeypatch):
    monkeypatch.delattr(radius, "HeldOutEntries")
    assert Completion().fit(uneven(0.05, spread=0)[0]).rank_
