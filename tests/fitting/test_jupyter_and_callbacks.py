"""What newer versions of scikit-learn offer: help in the HTML view, and `set_callbacks`."""

import html
import importlib
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from everyone import KINDS, each, make
from expected import distinct_ids
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr

import dfwlearn
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

X = np.random.default_rng(0).standard_normal((60, 4))
y = X[:, :3].argmax(axis=1)
HAS_HELP = "Inverse of regularization strength" in estimator_html_repr(LogisticRegression())
HAS_CALLBACKS = hasattr(LogisticRegression, "set_callbacks")
needs_callbacks = pytest.mark.skipif(not HAS_CALLBACKS, reason="scikit-learn has no callbacks")
callback = importlib.import_module("sklearn.callback") if HAS_CALLBACKS else None
FitCallback = getattr(callback, "FitCallback", object)


@each(KINDS)
@distinct_ids
def test_the_html_view_has_the_help_of_the_parameters(kind):
    model = make(kind, max_iter=1, tol=0)
    for shown in (estimator_html_repr(model), estimator_html_repr(make_pipeline(model))):
        assert ("The largest number of epochs." in shown) == HAS_HELP
        assert not HAS_HELP or shown.count('class="param-doc-link"') >= len(model.get_params())
    shown = html.unescape(estimator_html_repr(model.fit(X, y > 0)))
    assert ("The number of epochs." in shown) == hasattr(
        LogisticRegression, "_get_fitted_attr_html"
    )


def test_set_callbacks_is_there_if_scikit_learn_has_it():
    assert hasattr(Regressor, "set_callbacks") == hasattr(Classifier, "set_callbacks")
    assert hasattr(Regressor, "set_callbacks") == HAS_CALLBACKS


class Recorder(FitCallback):
    def __init__(self, after_epoch=lambda number: False):
        self.events, self.models, self.after_epoch = [], [], after_epoch

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(f"begin {context.task_name}")

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.events.append(f"end {context.task_name}")
        self.models.append(fitted_estimator)
        return context.task_name == "epoch" and self.after_epoch(context.task_id + 1)


@needs_callbacks
@each([Regressor, Classifier, dfwlearn.TraceNormMultinomialClassifierCV])
def test_callbacks_see_each_epoch_and_change_nothing(kind):
    recorder, plain = Recorder(), make(kind).fit(X, y)
    model = make(kind).set_callbacks(recorder).fit(X, y)
    epochs = ["begin epoch", "end epoch"] * model.n_iter_
    assert recorder.events == ["setup", "begin fit", *epochs, "end fit", "teardown"]
    assert [seen.n_iter_ for seen in recorder.models] == [
        *range(1, model.n_iter_ + 1),
        model.n_iter_,
    ]
    np.testing.assert_array_equal(model.coef_, plain.coef_)
    np.testing.assert_array_equal(recorder.models[-1].coef_, plain.coef_)
    assert vars(model.set_callbacks()).keys() == vars(plain).keys()


@needs_callbacks
def test_a_callback_can_stop_the_fit_and_a_warning_names_the_users_line():
    model = Classifier(5, solver="vanilla", max_iter=4)
    assert model.set_callbacks(Recorder(lambda number: number == 2)).fit(X, y).n_iter_ == 2
    with pytest.warns(ConvergenceWarning) as caught:
        model.set_callbacks(Recorder()).fit(X, y)
    assert caught[0].filename == __file__


@needs_callbacks
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_callbacks_are_torn_down_when_a_fit_ends_early(error):
    def fail(number):
        raise error

    recorder = Recorder(fail)
    model = Classifier(5).set_callbacks(recorder)
    with pytest.raises(error):
        model.fit(X, y)
    assert recorder.events[-1] == "teardown"
    assert hasattr(model, "coef_") == (error is KeyboardInterrupt)
    assert b"sklearn.callback" not in pickle.dumps(model.set_callbacks())


@needs_callbacks
def test_scikit_learns_own_monitor_and_a_checkpoint_without_it():
    # Version 1.10 scores the training rows and validation rows apart.
    is_split = "scoring_train" in inspect.signature(callback.ScoringMonitor).parameters
    monitor = callback.ScoringMonitor(**{"scoring_train" if is_split else "scoring": "accuracy"})
    checkpoints = []
    model = Classifier(5, callback=lambda epoch: checkpoints.append(pickle.dumps(epoch.model())))
    model.set_callbacks(monitor).fit(X, y)
    rows = monitor.get_logs().train_scores if is_split else monitor.get_logs().data
    scores = [row["accuracy"] for row in rows if row["task_name"] == "epoch"]
    assert scores == [pickle.loads(saved).score(X, y) for saved in checkpoints]
    assert b"sklearn.callback" not in checkpoints[0]


@needs_callbacks
def test_callbacks_reach_the_model_from_a_search():
    class Propagated(Recorder, getattr(callback, "AutoPropagatedCallbackMixin", object)):
        max_propagation_depth = None

    recorder = Propagated()
    pipeline = make_pipeline(StandardScaler(), Classifier(max_iter=2, tol=0))
    search = GridSearchCV(pipeline, {"tracenormmultinomialclassifier__mu": [5]}, cv=2)
    search.set_callbacks(recorder).fit(X, y)
    assert recorder.events.count("end epoch") == 3 * 2
    assert recorder.events.count("setup") == recorder.events.count("teardown") == 1
    assert b"Recorder" not in pickle.dumps(search.best_estimator_[-1])


@needs_callbacks
def test_a_callbacks_model_has_nothing_of_an_earlier_fit():
    recorder, named = Recorder(), pd.DataFrame(X).rename(columns=str)
    make(Classifier).fit(named, y).set_callbacks(recorder).fit(X[:, :2], y)
    assert recorder.models
    assert not any(hasattr(model, "feature_names_in_") for model in recorder.models)


@needs_callbacks
@each([Regressor, Classifier, dfwlearn.TraceNormMultinomialClassifierCV])
def test_callbacks_work_with_weights_under_metadata_routing(kind):
    recorder, w = Recorder(), np.arange(len(y)) / 7
    with sklearn.config_context(enable_metadata_routing=True):
        model = make(kind).set_callbacks(recorder).fit(X, y, sample_weight=w)
    assert recorder.events[-2:] == ["end fit", "teardown"]
    np.testing.assert_allclose(model.coef_, make(kind).fit(X, y, w).coef_)
