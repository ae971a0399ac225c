"""Steps on shortlists end at the optimum of the whole loss."""

import itertools

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from everyone import objective
from scipy.special import expit

from dfwlearn import TraceNormMultiLabelClassifier as Tagger
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn.kernels import shortlist
from dfwlearn.objectives.listed import loss_alone


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr("dfwlearn.objectives.listed._FEWEST_OUTPUTS", 50)
    monkeypatch.setattr("dfwlearn.objectives.listed._FEWEST_ROWS", 1000)


def data(kind, n=2500, d=30, m=120):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.4)
    scores = X @ rng.standard_normal((d, 8)) @ rng.standard_normal((8, m)) / 4
    if kind is Tagger:
        return X, rng.random(scores.shape) < expit(scores - 7)
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def assert_plain_answer(model, X, y, w=None):
    with dask.config.set({"dfwlearn.shortcuts": False}):
        plain = type(model)(model.mu_, random_state=0).fit(X, y, w)
    assert "shortlists" in model.route_
    assert "shortlists" not in plain.route_
    assert abs(objective(model) - objective(plain)) <= max(model.gap_, plain.gap_)


@pytest.mark.parametrize("kernels", ["auto", "numpy"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("kind", [Classifier, Tagger])
def test_they_give_the_plain_answer_and_skip_most_outputs(kind, form, kernels):
    X, y = data(kind)
    w = np.random.default_rng(0).integers(0, 3, len(y))
    with dask.config.set({"dfwlearn.kernels": kernels}):
        model = kind(50, tol=1e-5, random_state=0).fit(form(X), y, w)
        assert_plain_answer(model, form(X), y, w)
    assert model.history_["passes"][-1] < 0.8 * model.history_["rounds"][-1]


@pytest.mark.cluster
@pytest.mark.parametrize(("kind", "in_one_task"), [(Classifier, False), (Tagger, True)])
def test_on_a_cluster(kind, in_one_task, client, monkeypatch):
    monkeypatch.setattr("dfwlearn.fitting.trace_norm.TraceNormSolver.is_small", in_one_task)
    X, y = data(kind, 4200, m=300)  # the workers have the real thresholds
    assert_plain_answer(kind(random_state=0).fit(da.from_array(X, (1500, -1)), y), X, y)


@pytest.mark.parametrize("fault", ["lost", "misleading"])
def test_lists_that_are_lost_or_mislead_cost_only_time(fault, monkeypatch):
    calls, evaluate = itertools.count(), shortlist.evaluate_kept

    def faulty(chunk, at, dtype, draw):
        if next(calls) % 5 == 4 and fault == "lost":
            chunk.cache.pop("lists")
        elif fault == "misleading":  # every rival but the label counts for a third
            weights = chunk.cache["lists"][1].y.data
            weights[weights > 1] = np.maximum(weights[weights > 1] / 3, 1)
        return evaluate(chunk, at, dtype, draw)

    monkeypatch.setattr(shortlist, "evaluate_kept", faulty)
    X, y = data(Classifier)
    assert_plain_answer(Classifier(50, random_state=0).fit(X, y), X, y)


@pytest.mark.parametrize("sigma", [0, 2, 3])
def test_rare_classes_and_uneven_weights_cost_few_passes(sigma):
    rng = np.random.default_rng(0)
    X, w = rng.standard_normal((4600, 8)), rng.lognormal(0, sigma, 4600)
    scores = X @ rng.standard_normal((8, 270)) + 2 * rng.standard_normal(270)
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    model = Classifier(60, random_state=0).fit(X, y, w)
    assert_plain_answer(model, X, y, w)
    with dask.config.set({"dfwlearn.shortcuts": False}):
        plain = Classifier(60, random_state=0).fit(X, y, w)
    assert model.history_["passes"][-1] < 1.5 * plain.history_["passes"][-1]


@pytest.mark.parametrize("kernels", ["auto", "numpy"])
@pytest.mark.parametrize("kind", [Classifier, Tagger])
def test_a_block_step_is_tried_on_the_whole_loss(kind, kernels, monkeypatch):
    losses = []

    def watched(whole, at, dtype):
        losses.append((loss_alone(whole, at, dtype), whole.evaluate(at, np.float64)[0]))
        return losses[-1][0]

    monkeypatch.setattr("dfwlearn.solvers.corrective.correction.loss_alone", watched)
    with dask.config.set({"dfwlearn.kernels": kernels}):
        kind(50, random_state=0).fit(*data(kind), np.linspace(0, 2, 2500))
    assert losses
    np.testing.assert_allclose(*np.transpose(losses), rtol=1e-5)
