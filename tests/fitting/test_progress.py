"""Callbacks, the progress bar, and the shared features."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import tqdm
import tqdm.auto
from numpy.testing import assert_allclose, assert_array_equal
from problems import ESTIMATORS, make
from reference import Audit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

import dfwlearn
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn import TraceNormMultiTaskRegressorCV


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("solver", ["corrective", "vanilla", "pairwise"])
def test_a_callback_sees_each_epoch_and_can_stop(kind, solver):
    (X, y), seen = make(kind), []

    def callback(epoch):
        seen.append((epoch.number, epoch.objective, Audit(epoch.model(), X, y).loss))
        return epoch.number == 2

    model = kind(3, solver=solver, tol=1e-12, callback=callback).fit(X, y)  # and no warning
    numbers, objectives, losses = np.array(seen).T
    assert_array_equal(numbers, [1, 2])
    assert_allclose(objectives, losses)
    assert model.n_iter_ == 2
    assert model.gap_ == pytest.approx(Audit(model, X, y).gap, rel=0.02, abs=1e-8)


def test_a_callback_that_raises_leaves_the_model_unfitted():
    model = Regressor(callback=lambda epoch: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        model.fit(*make(Regressor))
    assert not [name for name in vars(model) if name.endswith("_")]


@pytest.mark.parametrize("model", [Regressor(), TraceNormMultiTaskRegressorCV(3, cv=2)], ids=str)
def test_verbose_shows_one_bar_and_the_default_nothing(model, capsys):
    model.fit(*make(Regressor))
    assert capsys.readouterr() == ("", "")
    model.set_params(verbose=True).fit(*make(Regressor))
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    last, steps = shown.split("\r")[-1], 7 if hasattr(model, "cv") else model.n_iter_
    for part in ("100%", f"{steps}/{steps}", "objective=", f"gap={model.gap_:.3g}", "rank="):
        assert part in last


def test_transform_gives_the_features_behind_the_predictions():
    X, Y = make(Regressor)
    model = Regressor(1).fit(X, Y)
    lazy = model.transform(da.from_array(X, (50, 8)))
    assert lazy.shape == (120, model.rank_)
    scores = lazy.compute() * model.singular_values_ @ model.loadings_.T + model.intercept_
    assert_allclose(scores, model.predict(X))


def test_a_supervised_reducer_in_a_pipeline():
    X, y = make(Classifier, n=600, d=60)
    pipeline = make_pipeline(Classifier(2), KNeighborsClassifier()).set_output(transform="pandas")
    plain = KNeighborsClassifier().fit(X[:400], y[:400]).score(X[400:], y[400:])
    assert pipeline.fit(X[:400], y[:400]).score(X[400:], y[400:]) > plain + 0.05
    assert pipeline[0].transform(X).columns[0] == "tracenormmultinomialclassifier0"


@pytest.mark.parametrize(("mu", "task"), [("auto", "choosing mu"), (2.0, "summarising")])
def test_loading_choosing_and_solving_each_show_progress(scheduler, monkeypatch, capsys, mu, task):
    monkeypatch.setattr("tqdm.auto.tqdm", partial(tqdm.tqdm, mininterval=0))
    X = np.random.default_rng(0).standard_normal((120, 5))
    model = dfwlearn.TraceNormMultinomialClassifier(mu, verbose=True)
    model.fit(da.from_array(X, (30, 5)), X[:, :3].argmax(axis=1))
    shown = capsys.readouterr().err
    stages = "part 4/4", f"{task}: 1 passes", f"epoch {model.n_iter_}/{model.n_iter_}"
    places = [shown.index(stage) for stage in stages]
    assert places == sorted(places)
