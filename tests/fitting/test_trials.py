"""The fits that choose mu are epochs like any other."""

import numpy as np
import pytest
from everyone import answer, each, make, objective
from sklearn.base import clone

import dfwlearn

rng = np.random.default_rng(0)
X = rng.standard_normal((300, 12))
y = (X[:, :3] + rng.gumbel(size=(300, 3))).argmax(axis=1)
GAPPY = np.where(rng.random(X.shape) < 0.3, np.nan, X + np.outer(X[:, 0], X[0]))
WITH_TRIALS = [
    dfwlearn.TraceNormMultinomialClassifier,
    dfwlearn.TraceNormMultiLabelClassifier,
    dfwlearn.TraceNormMultiTaskRegressor,
    dfwlearn.TraceNormMatrixCompletion,
    dfwlearn.TraceNormMetricLearner,
    dfwlearn.FrankWolfeLasso,
    dfwlearn.FrankWolfeLogisticRegression,
]


def fit(model):
    return model.fit(GAPPY if isinstance(model, dfwlearn.TraceNormMatrixCompletion) else X, y)


def automatic(kind, **options):
    return make(kind, loss="poisson", **options)  # least squares chooses without any fit


def optimum(model):
    return objective(fit(clone(model).set_params(mu=model.mu_, callback=None, tol=1e-7)))


@each(WITH_TRIALS)
def test_a_callback_sees_them_and_changes_nothing(kind, scheduler):
    seen = []
    watched = fit(automatic(kind, callback=lambda epoch: seen.append((epoch, epoch.model()))))
    plain = fit(automatic(kind))
    assert [epoch.number for epoch, _ in seen] == list(range(1, plain.n_iter_ + 1))
    np.testing.assert_allclose(answer(watched, X), answer(plain, X), atol=1e-9)
    assert seen[0][1].mu_ != plain.mu_ == seen[-1][1].mu_
    assert [epoch.objective for epoch, _ in seen[:-1]] == list(watched.history_["objective"][:-1])


@each(WITH_TRIALS)
@pytest.mark.parametrize("last", [1, 2])
def test_a_callback_can_stop_there_with_a_certified_gap(kind, last):
    model = fit(automatic(kind, callback=lambda epoch: epoch.number == last))
    assert model.n_iter_ == last
    if model.mu_:  # completion begins with a penalty that can leave nothing
        assert objective(model) - optimum(model) <= model.gap_ < objective(model) / 2


@each(WITH_TRIALS)
def test_ctrl_c_keeps_the_last_of_them_with_a_true_gap(kind):
    def interrupt(epoch):
        if epoch.number == 2:
            raise KeyboardInterrupt

    model = automatic(kind, callback=interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(model)
    assert model.n_iter_ == 2
    assert objective(model) - optimum(model) <= model.gap_
    resumed = fit(model.set_params(callback=None, warm_start=True))
    assert resumed.mu_ == pytest.approx(fit(automatic(kind)).mu_)


@each(WITH_TRIALS)
@pytest.mark.parametrize("max_iter", [1, 2, 5])
def test_max_iter_counts_them_and_does_not_move_mu(kind, max_iter):
    seen = []
    model = fit(automatic(kind, max_iter=max_iter, tol=0, callback=lambda e: seen.append(e.number)))
    assert seen == list(range(1, max_iter + 1))
    assert model.n_iter_ == max_iter
    assert model.mu_ == fit(automatic(kind)).mu_
