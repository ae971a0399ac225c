"""Small fits and the folds of a search run inside tasks, and give what rounds would give."""

import dask
import dask.array as da
import numpy as np
import pytest
from clusters import eventually, held
from numpy.testing import assert_allclose
from problems import make

from dfwlearn import (
    TraceNormMatrixCompletion,
    TraceNormMetricLearner,
    TraceNormMultinomialClassifierCV,
)
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn.engine import local

IN_ROUNDS = {"dfwlearn.task-limit": 0}


@pytest.mark.parametrize("kind", [Classifier, TraceNormMatrixCompletion, TraceNormMetricLearner])
def test_a_small_fit_takes_few_rounds_and_gives_the_same_model(client, kind):
    X, y = make(Classifier, n=400)
    if kind is TraceNormMatrixCompletion:
        X[X > 1.5] = np.nan
    lazy = da.from_array(X, (100, 8))
    model = kind(2, tol=1e-7, random_state=0).fit(lazy, y)
    with dask.config.set(IN_ROUNDS):
        expected = kind(2, tol=1e-7, random_state=0).fit(lazy, y)
    assert_allclose(model.transform(X), expected.transform(X), atol=1e-3)
    assert model.history_["rounds"][-1] <= expected.history_["rounds"][-1] / 2
    assert model.history_["passes"][-1] == pytest.approx(expected.history_["passes"][-1], rel=0.3)
    assert eventually(lambda: not held(client))


def test_a_callback_sees_every_epoch_and_can_stop_the_fit(client):
    seen = []

    def stop_at_the_third(epoch):
        seen.append(epoch.number)
        return len(seen) == 3

    X, y = make(Classifier)
    model = Classifier(5, tol=0, callback=stop_at_the_third, random_state=0).fit(X, y)
    assert seen == [1, 2, 3]
    assert model.n_iter_ == 3


def test_folds_side_by_side_score_as_they_do_in_turn(scheduler, monkeypatch):
    X, y = make(Classifier, n=600)
    model = TraceNormMultinomialClassifierCV([0.5, 2, 8, 1e3], scoring="neg_log_loss", cv=3)
    model.set_params(random_state=0)
    with dask.config.set(scheduler="sync"):
        expected = model.fit(X, y).cv_scores_
    counts, in_tasks = [], local.LocalEngine.in_tasks

    def watched(self, calls):
        counts.append(len(calls))
        return in_tasks(self, calls)

    monkeypatch.setattr(local, "_GIL_FLOPS", 0)
    monkeypatch.setattr(local.LocalEngine, "in_tasks", watched)
    with dask.config.set(num_workers=2):
        assert_allclose(model.fit(X, y).cv_scores_, expected, atol=1e-6)
    if scheduler is None:
        assert counts == [3]
    else:
        assert model.history_["rounds"][-1] < 20
