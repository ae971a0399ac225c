"""A new loss is one class: the example of CONTRIBUTING.md, and one that follows its table."""

import pickle
import re
from pathlib import Path

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, xlogy
from sklearn.metrics import r2_score

from dfwlearn import TraceNormGroupedRegressor, TraceNormMultiTaskRegressor, to_sklearn
from dfwlearn.kernels.losses.base import Derivatives, NullFit, NumberLoss, Room
from dfwlearn.kernels.losses.links import LOG, Link
from dfwlearn.kernels.matrix import Centre

GUIDE = (Path(__file__).parents[3] / "CONTRIBUTING.md").read_text()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"representation": "low_rank"},
        {"fit_intercept": False},
        {"solver": "pairwise", "tol": 1e-2},
    ],
    ids=str,
)
def test_the_guides_loss_reaches_the_optimum(options):
    names = {}
    exec(re.search(r"```python\n(.*?)```", GUIDE, re.S)[1], names)
    rng = np.random.default_rng(0)
    X, w = rng.standard_normal((80, 5)) + 0.3, rng.random(80) + 0.5
    Y = np.outer(X[:, 0] - X[:, 1], rng.standard_normal(4)) + rng.standard_t(2, (80, 4))
    model = names["SmoothRegressor"](0.7, random_state=0, **options).fit(da.from_array(X, 30), Y, w)

    W, b = cp.Variable((5, 4)), cp.Variable((1, 4))
    Z = X @ W + model.fit_intercept * np.ones((80, 1)) @ b
    roots = cp.norm(cp.vstack([cp.vec(Z - Y, order="C"), np.ones(Y.size)]), axis=0)
    loss = np.repeat(w, 4) @ (roots - 1)
    least = cp.Problem(cp.Minimize(loss), [cp.normNuc(W) <= 0.7]).solve(solver=cp.CLARABEL)
    W.value, b.value = model.coef_.T, model.intercept_[None]
    assert model.history_["objective"][-1] == pytest.approx(loss.value)
    assert abs(loss.value - least) <= model.gap_ + 1e-7 * least  # cvxpy's own accuracy


class Linkless(NumberLoss):
    """Half the deviance of a negative binomial with the variance ``mean + mean^2``."""

    allowed = "counts"

    def refuses(self, y):
        return y < 0

    @staticmethod
    def _least(y):
        return (y + 1) * np.log1p(y) - xlogy(y, y)

    def sums(self, y, w):
        return (np.ones(len(y)) if w is None else w) @ self._least(y)

    def derivatives(self, scores, y, w):
        w = np.ones((len(y), 1), scores.dtype) if w is None else w[:, None]
        p = expit(scores)
        values = (y + 1) * np.logaddexp(0, scores) - y * scores - self._least(y)
        residual = w * ((y + 1) * p - y)
        return Derivatives((w * values).sum(), residual, lambda: w * (y + 1) * p * (1 - p))

    def null_fit(self, summary, fit_intercept, standardize=False):
        mean, weights = summary.mean, np.full(len(summary.mean), summary.weight)
        b = fit_intercept * np.log(mean)
        value = weights @ ((mean + 1) * np.logaddexp(0, b) - mean * b) - summary.sums.sum()
        spread = 2 * np.maximum(summary.mean_squares(False) / mean, 1)
        room = Room(weights * np.minimum(mean, 1) / 2, spread, 1.0) if fit_intercept else None
        return NullFit(value, b, weights, Centre(None, 0 * mean), room, weights * mean)

    def noise(self, null, weight, observations):
        return 1.0, 1.0

    def intercept_change(self, null, grad_b):
        return -4 * grad_b / (null.totals + null.weights)


class NegativeBinomial(Linkless):
    link = LOG


class CountRegressor(TraceNormMultiTaskRegressor):
    kind = NegativeBinomial

    def _loss(self):
        return self.kind()


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1500, 4))
    means = np.exp(np.outer(X[:, 0] - X[:, 1], [0.3, -0.2, 0.4]) + 2)
    return X, rng.negative_binomial(1, 1 / (1 + means)).astype(float), means


def test_a_negative_binomial_predicts_scores_and_exports_means(counts):
    X, Y, means = counts
    model = pickle.loads(pickle.dumps(CountRegressor(random_state=0).fit(X, Y)))
    predicted = model.predict(X)
    assert_allclose(predicted, np.exp(X @ model.coef_.T + model.intercept_))
    assert np.abs(predicted / means - 1).mean() < 0.1
    assert model.score(X, Y) == pytest.approx(r2_score(Y, predicted))
    assert_allclose(to_sklearn(model).predict(X), predicted)


def test_what_a_new_loss_does_not_say_is_refused(counts, monkeypatch):
    X, Y, _ = counts
    with pytest.raises(ValueError, match="NegativeBinomial needs counts"):
        CountRegressor().fit(X, -Y)
    with pytest.raises(ValueError, match=r"standardize_targets=True.*NegativeBinomial"):
        CountRegressor(standardize_targets=True).fit(X, Y)

    grouped = TraceNormGroupedRegressor(group_column=0)
    grouped._loss = NegativeBinomial
    with pytest.raises(NotImplementedError, match="grouped model needs NegativeBinomial"):
        grouped.fit(np.c_[np.arange(1500) % 5, X], Y[:, 0])

    monkeypatch.setattr(NegativeBinomial, "link", Link(np.log2, np.exp2))
    with pytest.raises(ValueError, match="cannot convert a model of the loss NegativeBinomial"):
        to_sklearn(CountRegressor(1.0).fit(X, Y))

    monkeypatch.setattr(CountRegressor, "kind", Linkless)
    with pytest.raises(TypeError, match=r"abstract.*link"):
        CountRegressor().fit(X, Y)


def test_a_loss_that_is_half_written_is_refused(counts, monkeypatch):
    with pytest.raises(TypeError, match="errors and errors_of_mean"):
        type("Half", (NegativeBinomial,), {"errors": lambda self, scores, y: scores})
    assert not hasattr(CountRegressor(), "partial_fit")
    monkeypatch.setitem(globals(), "Room", lambda *_: None)
    with pytest.raises(TypeError, match="gives no room"):
        CountRegressor().fit(*counts[:2])
