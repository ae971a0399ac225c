"""`gap_` is a bound on hostile data too, in every estimator."""

import pickle
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pytest
import witnesses
from everyone import new
from expected import distinct_ids, unequal_scales
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from reference import Audit
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import scale

import dfwlearn as dfw


def labels(Z):
    return (Z[:, 0] > np.median(Z[:, 0])).astype(int)


def classes(Z):
    return np.append([0, 1, 2], Z[3:].argmax(axis=1))


def with_gaps(Z):
    return np.where(np.arange(Z.size).reshape(Z.shape) % 4 == 1, np.nan, Z)


def linear(loss, groups=None):
    return partial(witnesses.Linear, loss=loss, groups=groups)


SINGLES, PAIRS = [[0], [1], [2], [3]], [[0, 1], [2, 3]]
Regressor, Classifier = dfw.TraceNormMultiTaskRegressor, dfw.TraceNormMultinomialClassifier
# The model, the parameter that is varied, its targets, and its objective.
CASES = {
    "regressor": (Regressor(), "mu", np.copy, linear("squares")),
    "low rank": (Regressor(representation="low_rank"), "mu", np.copy, linear("squares")),
    "gaps": (Regressor(missing_targets="ignore"), "mu", with_gaps, linear("squares")),
    "penalised": (Regressor(), "alpha", np.copy, linear("squares")),
    "classifier": (Classifier(), "mu", classes, linear("softmax")),
    "penalised classifier": (Classifier(), "alpha", classes, linear("softmax")),
    "vanilla": (Classifier(solver="vanilla", tol=0.05), "mu", classes, linear("softmax")),
    "multi-label": (
        dfw.TraceNormMultiLabelClassifier(),
        "mu",
        lambda Z: Z > 0.5,
        linear("logistic"),
    ),
    "agents": (dfw.DecentralizedMultiTaskRegressor(), "alpha", np.copy, linear("squares")),
    "lasso": (dfw.FrankWolfeLasso(), "mu", lambda Z: Z[:, 0], linear("squares", SINGLES)),
    "groups": (
        dfw.FrankWolfeLasso(groups=PAIRS),
        "mu",
        lambda Z: Z[:, 0],
        linear("squares", PAIRS),
    ),
    "logistic": (dfw.FrankWolfeLogisticRegression(), "mu", labels, linear("logistic", SINGLES)),
    "boosting": (dfw.FrankWolfeBoostingClassifier(), "mu", labels, witnesses.Boosting),
    "svm": (dfw.FrankWolfeKernelSVC(kernel="linear"), "C", labels, witnesses.LinearSVM),
    "completion": (dfw.TraceNormMatrixCompletion(), "mu", np.copy, witnesses.Completion),
    "metric": (dfw.TraceNormMetricLearner(), "mu", classes, None),
}


def hostile(rng, Z, spread, offset, dtype):
    """Return the columns at scales within `spread` decades of 1, up to `offset` decades off 0."""
    shifts = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-1, offset, 4)
    return ((Z + shifts) * 10 ** rng.uniform(-spread, spread, 4)).astype(dtype)


def check_bound(name, seed, spread, offset, exponent, warm, dtype):
    model, parameter, make_targets, objective = CASES[name]
    rng = np.random.default_rng(seed)
    Z = rng.standard_normal((30, 4))
    y = make_targets(Z @ rng.standard_normal((4, 3)) + rng.standard_normal((30, 3)))
    offset = min(offset, 3) if dtype == np.float32 else offset  # more leaves no digits
    before, X = (hostile(rng, Z, spread, offset, dtype) for _ in range(2))
    before, X = (with_gaps(before.T).T, with_gaps(X.T).T) if name == "completion" else (before, X)
    epochs = 6 if name == "boosting" else 30  # at a huge mu its epochs are slow, and never end
    options = {parameter: 10.0**exponent, "warm_start": warm, "max_iter": epochs, "random_state": 0}
    model = clone(model)
    model.set_params(**{key: options[key] for key in options.keys() & model.get_params()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            (model.fit(before, y) if warm else model).fit(X, y)
        except ValueError as refusal:
            assert name == "svm" and "Standardise" in str(refusal)
            return
        if objective is None:  # the metric's loss is held to cvxpy's in its own tests
            rival = clone(model).set_params(tol=1e-9, max_iter=60).fit(X, y)
            value, least = model.history_["objective"][-1], rival.history_["objective"][-1]
        else:
            problem = objective(model, X, y)
            try:
                value, least = problem.of(model), problem.witness()
            except witnesses.NoWitnessError:
                reject()  # another example is drawn, and too many rejections fail the test
    smoothing = model.alpha * 4 * model.epsilon_**0.5 if name == "agents" else 0.0
    assert 0 <= model.gap_ < np.inf
    assert value - least <= model.gap_ + smoothing + 1e-12 * abs(value)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**16),
    spread=st.sampled_from([6, 3, 0]),
    offset=st.sampled_from([6, 2, 0]),
    exponent=st.sampled_from([1, 3, 6, 12, 0, -3, -8]),
    warm=st.booleans(),
    dtype=st.sampled_from([np.float64, np.float32]),
)
@unequal_scales
def test_the_gap_is_a_bound(name, seed, spread, offset, exponent, warm, dtype):
    check_bound(name, seed, spread, offset, exponent, warm, dtype)


@pytest.mark.parametrize("change", [lambda X: X + 10, lambda X: 1e4 * X, lambda X: -X - 1e5])
@pytest.mark.parametrize(
    "kind", [Classifier, dfw.TraceNormMultiLabelClassifier, dfw.FrankWolfeLogisticRegression]
)
def test_a_warm_start_on_changed_data_reaches_the_optimum(kind, change):
    X, y = load_wine(return_X_y=True)
    X = scale(X)
    warm = kind(5, warm_start=True, random_state=0).fit(X, y).fit(change(X), y)
    cold = kind(5, random_state=0).fit(change(X), y)
    assert warm.history_["objective"][-1] <= cold.history_["objective"][-1] + 0.05
    assert warm.score(change(X), y) > 0.97


def test_an_intercept_that_is_not_optimised_gives_no_small_gap(monkeypatch):
    X, y = load_wine(return_X_y=True)
    model = Classifier(5, warm_start=True)
    best = Audit(model.fit(scale(X), y), scale(X), y).loss
    model.intercept_ += [30, 0, 0]
    monkeypatch.setattr("dfwlearn.solvers.certificate._INTERCEPT_RUNS", 0)
    model.set_params(solver="vanilla", step=1e-9, max_iter=1, tol=0).fit(scale(X), y)
    assert model.gap_ >= Audit(model, scale(X), y).loss - best > 10


def test_an_unfinished_lanczos_run_certifies_nothing(monkeypatch):
    monkeypatch.setattr("dfwlearn.oracles.spectral._MAX_STEPS", 1)
    X, Y = np.random.default_rng(0).standard_normal((2, 300, 120))
    with pytest.warns(ConvergenceWarning):
        model = Regressor(1, representation="low_rank", max_iter=15, random_state=0).fit(X, Y)
    assert model.gap_ == pytest.approx(model.history_["objective"][-1])


def test_a_kernel_that_rounding_swamps_gets_a_warning():
    rng = np.random.default_rng(2)
    X = rng.standard_normal((100, 10))
    y = X[:, 0] + rng.standard_normal(100) > 0
    with pytest.warns(ConvergenceWarning, match="Standardise"):
        dfw.FrankWolfeKernelSVC(1e4, kernel="linear", random_state=0).fit(X + 1e4, y)


@unequal_scales
def test_unscaled_data_converges_in_few_epochs():
    X, y = load_breast_cancer(return_X_y=True)
    assert dfw.FrankWolfeLogisticRegression(groups=list(np.arange(30) // 10)).fit(X, y).n_iter_ < 10
    for rows in (scale(X[:50]), X):
        assert dfw.DecentralizedMultiTaskRegressor().fit(rows[:, 2:], rows[:, :2]).n_iter_ < 50


@unequal_scales
def test_large_heavy_tailed_columns_take_few_rounds():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((200, 50))
    Y = Z @ rng.standard_normal((50, 10)) / 7 + rng.logistic(size=(200, 10)) > 3
    X = np.c_[0.05 * Z[:, :40], np.exp(2 * Z[:, 40:]) * (Z[:, :1] > 0) * np.logspace(0, 3, 10)]
    model = dfw.TraceNormMultiLabelClassifier(252, random_state=0).fit(X, Y)
    assert model.history_["rounds"][-1] < 700


RESUME = """
import pickle
X, y, models = pickle.load(open("saved", "rb"))
for model in models:
    print(model.set_params(warm_start=True).fit(X, y).history_["objective"][-1])
"""


@distinct_ids
def test_an_epochs_model_has_a_true_gap_and_resumes_in_another_process(tmp_path):
    X, y = load_breast_cancer(return_X_y=True)
    X, y, checkpoints, optima = scale(X[::4, :6]), y[::4], [], []
    for name in dfw.__all__:
        kind, epochs = getattr(dfw, name), []
        if hasattr(kind, "fit") and not name.endswith(("CV", "Encoder")):
            model = new(kind, callback=lambda epoch, epochs=epochs: epochs.append(epoch))
            optima.append(model.fit(X, y).history_["objective"][-1])
            checkpoints.append(first := epochs[0].model())
            assert first.n_iter_ == 1
            assert first.history_["objective"][-1] - optima[-1] <= first.gap_
    (tmp_path / "saved").write_bytes(pickle.dumps((X, y, checkpoints)))
    printed = subprocess.check_output([sys.executable, "-c", RESUME], cwd=tmp_path, text=True)
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), optima, rtol=1e-3, atol=0.01)
