"""A warm start with the automatic mu, when rows or classes arrive."""

import pickle

import numpy as np
import pytest
from everyone import SUPERVISED, each, is_binary, make, objective
from sklearn.base import clone, is_classifier
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss

from dfwlearn import TraceNormMatrixCompletion as Completion
from dfwlearn import TraceNormMultiLabelClassifier as Tagger
from dfwlearn import TraceNormMultinomialClassifier as Classifier

X, y = load_digits(return_X_y=True)
X, y = X[:1050] / 16, y[:1050]


def passes(model):
    return model.history_["passes"][-1]


@pytest.mark.parametrize("kind", [Classifier, Tagger])
def test_a_few_more_rows_keep_mu_and_save_passes(kind):
    warm = kind(warm_start=True, random_state=0).fit(X[:1000], y[:1000])
    mu, cold = warm.mu_, clone(warm).fit(X, y)
    warm = pickle.loads(pickle.dumps(warm)).fit(X, y)
    assert warm.mu_ == mu == pytest.approx(cold.mu_, rel=0.15)
    assert passes(warm) < 0.7 * passes(cold)
    exact = kind(mu, tol=1e-7).fit(X, y)
    assert abs(objective(warm) - objective(exact)) <= warm.gap_


@pytest.mark.parametrize(
    "change",
    [
        lambda model: (X[:200], y[:200]),
        lambda model: (X * 10, y),
        lambda model: (X, np.where(np.arange(1050) % 2, y, y[::-1])),
        lambda model: (model.set_params(fit_intercept=False) and X, y),
    ],
    ids=["fewer rows", "other units", "noisy labels", "another setting"],
)
def test_other_data_gets_the_mu_of_a_cold_fit(change):
    warm = Classifier(warm_start=True, random_state=0).fit(X, y)
    data = change(warm)
    assert warm.fit(*data).mu_ == clone(warm).fit(*data).mu_


@pytest.mark.parametrize("wrong", [(0.6, 0), (0.2, 0), (0, 0.2), (0.3, 0.1), (0.1, 0.1)])
@pytest.mark.parametrize("kind", [Classifier, Tagger])
def test_easier_or_harder_data_ends_as_well_as_a_cold_fit(kind, wrong):
    rng = np.random.default_rng(0)
    W = rng.standard_normal((20, 3)) @ rng.standard_normal((3, 6)) / 2

    def data(n, share):
        X = rng.standard_normal((n, 20))
        y = (X @ W + rng.gumbel(size=(n, 6))).argmax(axis=1)
        return X, np.where(rng.random(n) < share, rng.integers(6, size=n), y)

    seen, now, (X_test, y_test) = [], data(2000, wrong[1]), data(5000, wrong[1])
    warm = kind(warm_start=True, random_state=0).fit(*data(2000, wrong[0]))
    warm.set_params(callback=lambda epoch: seen.append(epoch.number)).fit(*now)
    assert seen == list(range(1, warm.n_iter_ + 1))
    cold = kind(random_state=0).fit(*now)
    losses = [log_loss(y_test, model.predict_proba(X_test)) for model in (warm, cold)]
    assert losses[0] < 1.005 * losses[1]
    assert "kept" not in warm.route_ or wrong[0] == wrong[1]


def test_a_signal_that_the_old_model_cannot_see_gets_a_new_mu():
    rng = np.random.default_rng(0)
    X, noise = rng.standard_normal((2000, 10)), rng.logistic(size=(2000, 3))
    warm = Tagger(warm_start=True, random_state=0).fit(X, X[:, :3] + noise > 0)
    Y = X[:, :3] + noise > 0
    X[:, 5:8] = noise / noise.std() + 0.3 * X[:, 5:8]
    assert warm.fit(X, Y).mu_ == clone(warm).fit(X, Y).mu_


def test_small_steps_add_up_and_a_given_mu_is_never_kept():
    warm = Classifier(0.1, warm_start=True, random_state=0).fit(X[:700], y[:700])
    mus = [warm.set_params(mu="auto").fit(X[:n], y[:n]).mu_ for n in (700, 800, 900)]
    assert 0.1 != mus[0] == mus[1] != mus[2]


def test_completion_keeps_its_mu_too():
    rows, cols = np.nonzero(np.random.default_rng(0).random((150, 64)) < 0.5)
    warm = Completion(warm_start=True, random_state=0)
    mu = warm.fit_entries(rows[:-200], cols[:-200], X[rows, cols][:-200]).mu_
    assert warm.fit_entries(rows, cols, X[rows, cols]).mu_ == mu


MULTICLASS = [kind for kind in SUPERVISED if is_classifier(make(kind)) and not is_binary(kind)]


@each([kind for kind in MULTICLASS if "warm_start" in make(kind).get_params()])
@pytest.mark.parametrize(("before", "after"), [("bd", "abcd"), ("abd", "bcd"), ("abc", "ab")])
def test_classes_can_come_and_go(kind, before, after):
    labels = np.array(list("abcdefghij"))[y[:300]]
    first, second = (np.isin(labels, list(classes)) for classes in (before, after))
    warm = make(kind, mu=3, warm_start=True).fit(X[:300][first], labels[first])
    warm.fit(X[:300][second], labels[second])
    cold = clone(warm).fit(X[:300][second], labels[second])
    assert list(warm.classes_) == list(after)
    assert abs(objective(warm) - objective(cold)) <= warm.gap_ + cold.gap_


def test_completion_of_noise_does_not_keep_the_mu_of_a_signal():
    rng = np.random.default_rng(0)
    rows, cols = np.nonzero(rng.random((150, 64)) < 0.2)
    values = (rng.standard_normal((150, 3)) @ rng.standard_normal((3, 64)))[rows, cols]
    warm = Completion(warm_start=True, random_state=0).fit_entries(rows, cols, values)
    noise = rows, cols, rng.permutation(values)
    assert warm.fit_entries(*noise).mu_ == pytest.approx(clone(warm).fit_entries(*noise).mu_)
