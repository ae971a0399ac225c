"""Fits on a corrected sample must reach the optimum of all the rows, in a few passes."""

import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from clusters import eventually, full_passes, held
from numpy.testing import assert_allclose
from problems import make
from reference import Audit
from scipy.special import expit
from sklearn.base import clone
from sklearn.model_selection import KFold

from dfwlearn import TraceNormMultiLabelClassifier as MultiLabelClassifier
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultinomialClassifierCV as ClassifierCV
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn import TraceNormMultiTaskRegressorCV as RegressorCV
from dfwlearn.kernels import importance, passes
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.losses.likelihoods import Softmax
from dfwlearn.kernels.matrix import Centre
from dfwlearn.models.linear import representation
from dfwlearn.objectives import sampled

N_ROWS = 60_000


@pytest.fixture
def sample_sizes(monkeypatch):
    """The rows asked for in each epoch that worked on a sample."""
    sizes, original = [], sampled.SampledObjective.of

    def watched(whole, size):
        sizes.append(size)
        return original(whole, size)

    monkeypatch.setattr(sampled.SampledObjective, "of", watched)
    return sizes


def tall_problem(name):
    X, y = make(Classifier, n=N_ROWS)
    rng, w = np.random.default_rng(1), None
    if name == "sorted":
        order = np.lexsort([X[:, 0], y])
        X, y = X[order], y[order]
    elif name == "rare class":
        y[-3:], X[-3:, 0] = 99, 6.0
    elif name == "rare feature":
        X[:, 0] = 0
        X[np.flatnonzero(y == 0)[:5], 0] = 50
    elif name == "weights":
        w = rng.lognormal(0, 2, N_ROWS) * (np.arange(N_ROWS) > N_ROWS // 10)
    elif name == "heavy tails":
        X *= rng.lognormal(0, 1, (N_ROWS, 1))
    elif name == "sparse":
        X = sp.csr_matrix(X * (np.abs(X) > 1.5))
    return X, y, w


def assert_optimal(model, X, y, w=None):
    audit = Audit(model, X, y, w)
    assert audit.gap <= 1.01 * model.gap_ <= 1.01 * model.tol * audit.at_zero
    assert model.history_["objective"][-1] == pytest.approx(audit.objective)


@pytest.mark.parametrize(
    "name", ["plain", "sorted", "rare class", "rare feature", "weights", "heavy tails", "sparse"]
)
def test_the_optimum_is_that_of_all_the_rows(sample_sizes, name):
    X, y, w = tall_problem(name)
    model = Classifier(5, random_state=0).fit(X, y, sample_weight=w)
    assert_optimal(model, X, y, w)
    assert sample_sizes
    assert model.history_["passes"][-1] < 0.5 * model.history_["rounds"][-1]


@pytest.mark.parametrize(
    "options", [{"alpha": 300.0}, {"mu": 1e3}, {"mu": 5, "tol": 1e-8}, {"fit_intercept": False}]
)
def test_other_settings(sample_sizes, options):
    X, y, _ = tall_problem("plain")
    assert_optimal(Classifier(random_state=0, **options).fit(X, y), X, y)
    assert sample_sizes


def test_many_labels(sample_sizes):
    X, _, _ = tall_problem("plain")
    Y = X[:, :4] + np.random.default_rng(1).logistic(size=(N_ROWS, 4)) > [0, 1, 3, 9]
    model = MultiLabelClassifier(2, random_state=0).fit(X, Y)
    G = (X - X.mean(axis=0)).T @ (expit(model.decision_function(X)) - Y)
    assert np.vdot(G, model.coef_.T) + 2 * np.linalg.norm(G, 2) <= 1.01 * model.gap_ < 20
    assert sample_sizes


def default_fit(name):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150_000, 8), np.float32)
    scores = X @ rng.standard_normal((8, 2)) @ rng.standard_normal((2, 5))
    noisy = scores * (0.01 if name == "faint" else 0.5) + rng.gumbel(size=scores.shape)
    if name == "gaps":
        noisy[rng.random(noisy.shape) < [0.1, 0.5, 0.5, 0.9, 0.999]] = np.nan
        return Regressor(missing_targets="ignore", random_state=0), X, noisy
    if name == "tags":
        return MultiLabelClassifier(random_state=0), X, noisy > 2
    return Classifier(random_state=0), X, noisy[:, : 2 if name == "binary" else 5].argmax(axis=1)


@pytest.mark.parametrize("name", ["classes", "binary", "faint", "tags", "gaps"])
def test_a_default_fit_reads_the_rows_eight_times_and_chooses_as_they_all_would(name):
    model, X, y = default_fit(name)
    with full_passes(len(X)) as made:
        chosen = model.fit(X, y).mu_
    assert 3 <= len(made) <= 8, made
    if name in ("classes", "faint", "gaps"):
        assert_optimal(model, X, y)
    with dask.config.set({"dfwlearn.shortcuts": False}):
        model.fit(X, y)
    assert model.mu_ == pytest.approx(chosen, rel=0.2 if name == "faint" else 0.03)


def test_wide_least_squares_is_sampled_too(sample_sizes, monkeypatch):
    monkeypatch.setattr(representation, "_for_corrective", lambda *_: (True, False))
    X, Y = make(Regressor, n=N_ROWS)
    assert_optimal(Regressor(1, random_state=0).fit(X, Y), X, Y)
    assert sample_sizes


def test_a_sample_that_misleads_is_enlarged(sample_sizes, monkeypatch):
    monkeypatch.setattr(sampled, "_LEAST_ROWS", 1)
    monkeypatch.setattr(sampled, "_FREE_SHARE", 0)
    X, y, _ = tall_problem("plain")
    model = Classifier(20, random_state=0).fit(X, y)
    assert_optimal(model, X, y)
    assert sample_sizes[0] < 100 < 400 < sample_sizes[-1]
    assert (np.diff(model.history_["objective"]) < 1).all()


def test_few_rows_are_not_sampled(sample_sizes):
    history = Classifier(5, random_state=0).fit(*make(Classifier, n=5000)).history_
    assert not sample_sizes
    assert_allclose(history["passes"], history["rounds"])


def test_a_sample_is_unbiased_and_has_the_rare_class():
    X, y = make(Classifier, n=20_000)
    y[-4:] = 5
    w = np.random.default_rng(0).exponential(size=len(y))
    w[-4:] = 1
    chunk = Chunk(X, y, w, Softmax(), 6, Centre(None, np.zeros(8)))
    at = Point(np.eye(8, 6), np.eye(6), np.zeros(6))
    curvatures = passes.row_curvature(chunk, at, float)
    totals, sums = np.bincount(y, w), []
    for seed in range(40):
        plan = importance.Plan(seed, 1000, w.sum(), totals, np.eye(8))
        (drawn,) = importance.draw(chunk, curvatures, plan, float)
        assert 850 < len(drawn.y) < 1150
        sums.append(np.bincount(drawn.y, drawn.w))
        assert sums[-1][5] == 4
    errors = np.std(sums, axis=0) / np.sqrt(len(sums))
    assert (np.abs(np.mean(sums, axis=0) - totals) <= 4 * errors).all()


def test_on_a_cluster_an_epoch_is_two_rounds(client, sample_sizes):
    X, y, _ = tall_problem("sorted")
    model = Classifier(5, random_state=0).fit(da.from_array(X, (15_000, 8)), y)
    assert_optimal(model, X, y)
    assert sample_sizes
    assert model.history_["rounds"][-1] <= 2 * model.n_iter_ + 8
    assert model.history_["floats_sent"][-1] < sample_sizes[0] * 8  # no sample came to the driver
    assert eventually(lambda: not held(client))


@pytest.mark.parametrize("name", ["classes", "gaps"])
def test_folds_on_samples_score_as_on_all_their_rows(scheduler, name):
    plain, X, y = default_fit(name)
    X, y, w = X[:N_ROWS], y[:N_ROWS], 1 + np.arange(N_ROWS) % 3
    X = X * np.linspace(1, 2, N_ROWS, dtype=X.dtype)[:, None]  # so that the folds' scales differ
    options = {"missing_targets": "ignore"} if name == "gaps" else {"class_weight": "balanced"}
    y = y[:, :4] if name == "gaps" else y
    plain.set_params(standardize=True, **options)
    kind = RegressorCV if name == "gaps" else ClassifierCV
    model = kind([0.5, 2, 4], cv=KFold(3), standardize=True, random_state=0, **options)
    with full_passes(N_ROWS) as made, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best of mus")
        model.fit(X, y, w)
    assert scheduler or made.count("_all_held_out") == 1
    train, test = next(KFold(3).split(X))
    with dask.config.set(scheduler="threads"):
        fits = [
            clone(plain).set_params(mu=mu).fit(X[train], y[train], w[train]) for mu in model.mus
        ]
        expected = [fit.score(X[test], y[test], w[test]) for fit in fits]
    assert_allclose(model.cv_scores_[:, 0], expected, atol=5e-3)
