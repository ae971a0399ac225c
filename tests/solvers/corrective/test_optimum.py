"""The default solver reaches the optimum, and its gap is true."""

import numpy as np
import pytest
import scipy.sparse as sp
from expected import unequal_scales
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import AWKWARD, ESTIMATORS, awkward, make
from reference import Audit, accuracy_of, cvxpy_optimum
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem

each_kind = pytest.mark.parametrize("kind", ESTIMATORS)
each_representation = pytest.mark.parametrize("representation", ["auto", "low_rank"])


@each_kind
@pytest.mark.parametrize("form", [{"mu": 1.5}, {"alpha": 8.0}], ids=str)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_both_forms_match_cvxpy(kind, form, fit_intercept):
    X, y = make(kind, n=40, d=5, m=4)
    w = np.random.default_rng(1).uniform(0, 2, 40)
    common = {"fit_intercept": fit_intercept, **form}
    best = cvxpy_optimum(X, y, softmax=kind is Classifier, w=w, **common)
    for options in (
        {"representation": "dense"},
        {"representation": "low_rank"},
        {"oracle": "exact"},
    ):
        model = kind(tol=1e-8, random_state=0, **common, **options).fit(X, y, w)
        assert Audit(model, X, y, w).objective == pytest.approx(best, rel=1e-6)
    slow = kind(solver="vanilla", tol=1e-2, max_iter=3000, random_state=0, **common).fit(X, y, w)
    audit = Audit(slow, X, y, w)
    assert -1e-5 <= audit.objective - best <= slow.gap_ <= 1e-2 * audit.at_zero


@each_kind
@each_representation
@pytest.mark.parametrize("name", AWKWARD)
@unequal_scales
def test_awkward_data_is_certified_without_a_warning(kind, representation, name):
    X, y = awkward(kind, name)
    for mu in (1e-8, 1e-2, 1, 30, 1e3, "auto"):
        model = kind(mu, representation=representation, random_state=0).fit(X, y)
        audit = Audit(model, X, y)
        assert audit.gap <= 1e-4 * audit.at_zero, mu
        assert audit.gap <= model.gap_ + 1e-6 * audit.at_zero, mu
        assert audit.norm <= model.mu_ * (1 + 1e-9), mu


@pytest.mark.parametrize(
    ("name", "seed", "mu"), [("rare", 0, 1e3), ("correlated", 4, 1e3), ("outlier", 5, 300)]
)
def test_a_norm_that_overshoots_the_path_does_not_stall_the_fit(name, seed, mu):
    X, y = awkward(Classifier, name, seed)
    audit = Audit(Classifier(mu, random_state=seed).fit(X, y), X, y)
    assert audit.gap <= 1e-4 * audit.at_zero


def test_a_shift_of_all_classes_alike_does_not_use_up_the_norm(monkeypatch):
    """Rounding can leave such a shift in a model that a large penalty has all but emptied."""
    X, y = make(Classifier, n=200, d=5, m=4)
    model, original = Classifier(1.5, warm_start=True, random_state=0).fit(X, y), Problem.iterate_of

    def shifted(*arguments):
        at = original(*arguments)
        return Iterate.from_factors(at.U * at.s, at.V + 0.2, at.b)

    monkeypatch.setattr(Problem, "iterate_of", shifted)
    audit = Audit(model.set_params(max_iter=5).fit(X, y), X, y)
    assert audit.gap <= 1e-4 * audit.at_zero
    assert_allclose(model.coef_.sum(axis=0), 0, atol=1e-6)


@pytest.mark.parametrize("name", AWKWARD)
@unequal_scales
def test_a_slack_bound_gives_ordinary_least_squares(name):
    X, Y = awkward(Regressor, name)
    audit = Audit(Regressor(mu=1e10, random_state=0).fit(X, Y), X, Y)
    Z = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-9)
    solution = np.linalg.lstsq(Z, Y - Y.mean(axis=0), rcond=1e-9)[0]
    least = 0.5 * ((Z @ solution - Y + Y.mean(axis=0)) ** 2).sum()
    assert audit.loss - least <= 1e-4 * audit.at_zero


@pytest.mark.parametrize("name", ["wine", "scales", "redundant", "offset", "wide", "rare"])
@unequal_scales
def test_a_slack_bound_gives_unpenalised_logistic_regression(name):
    X, y = awkward(Classifier, name, seed=1)
    audit = Audit(Classifier(mu=1e9, random_state=0).fit(X, y), X, y)
    Z = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-9)
    peer = LogisticRegression(C=1e8, tol=1e-9, max_iter=20000).fit(Z, y)
    assert audit.loss - log_loss(y, peer.predict_proba(Z), normalize=False) <= 1e-4 * audit.at_zero


@each_representation
def test_digits(representation):
    X, y = load_digits(return_X_y=True)
    model = Classifier(mu=50, representation=representation, random_state=0).fit(X / 16, y)
    audit = Audit(model, X / 16, y)
    assert model.gap_ == pytest.approx(audit.gap, abs=0.05 * model.tol * audit.at_zero)
    assert audit.gap <= model.tol * audit.at_zero
    assert audit.intercept_slope < 1e-7


@given(
    kind=st.sampled_from(ESTIMATORS),
    n=st.integers(8, 60),
    d=st.integers(1, 30),
    m=st.integers(2, 8),
    form=st.sampled_from(["mu", "alpha"]),
    size=st.floats(-2, 2),
    solver=st.sampled_from(["corrective", "vanilla"]),
    representation=st.sampled_from(["dense", "low_rank"]),
    epochs=st.integers(1, 6),
)
def test_the_gap_is_true_wherever_a_fit_ends(
    kind, n, d, m, form, size, solver, representation, epochs
):
    X, y = make(kind, n, d, m, seed=n)
    options = {"solver": solver, "representation": representation, form: 10**size}
    model = kind(max_iter=epochs, tol=0, random_state=0, **options).fit(X, y)
    audit, slack = Audit(model, X, y), 1e-8 * Audit(model, X, y).at_zero
    assert model.n_iter_ == epochs
    assert audit.gap - slack <= model.gap_ <= 1.02 * audit.gap + slack
    assert model.history_["objective"][-1] == pytest.approx(audit.objective, abs=slack)
    assert (np.diff(model.history_["objective"]) <= slack).all()


@each_kind
@given(scale=st.floats(-8, 8), shift=st.floats(-1e3, 1e3))
def test_automatic_mu_follows_the_scale_of_the_features(kind, scale, shift):
    X, y = make(kind)
    base, moved = (kind(tol=1e-7).fit(Z, y) for Z in (X, (X + shift) * 10**scale))
    assert_allclose(moved.coef_ * 10**scale, base.coef_, atol=1e-3)


@each_kind
@each_representation
@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
def test_sparse_rows_give_the_dense_model(kind, representation, solver, monkeypatch):
    X, y = make(kind, d=30)
    X[np.abs(X) < 1] = 0
    X[:, 3] += 1e6
    options = {"solver": solver, "representation": representation, "tol": 0, "max_iter": 12}
    expected = kind(2, random_state=0, **options).fit(X, y)
    model = kind(2, random_state=0, **options).fit(sp.csc_array(X), y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert model.score(sp.coo_matrix(X), y) == pytest.approx(expected.score(X, y))


@each_kind
def test_sparse_rows_are_never_densified(kind):
    n, d, rng = 100_000, 100_000, np.random.default_rng(0)  # 80 GB as an array
    y = rng.integers(3, size=n)
    columns = np.column_stack([y, rng.integers(3, d, size=n)]).ravel()
    X = sp.csr_matrix((np.ones(2 * n), columns, np.arange(0, 2 * n + 1, 2)), shape=(n, d))
    y = y if kind is Classifier else np.eye(3)[y] + 5
    assert kind(mu=2, random_state=0).fit(X, y).score(X, y) > 0.99


@each_kind
def test_a_weight_counts_as_repeated_rows(kind):
    X, y = make(kind)
    w = np.arange(120) % 3 + (np.arange(120) < 5)
    weighted = kind(tol=1e-10).fit(X, y, w)
    repeated = kind(tol=1e-10).fit(X.repeat(w, axis=0), y.repeat(w, axis=0))
    assert_allclose(weighted.coef_, repeated.coef_, atol=accuracy_of(weighted))


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3.0, 2: 0.5}])
def test_class_weights_are_scikit_learns(class_weight):
    X, y = make(Classifier, n=300, d=3, m=3)
    model = Classifier(mu=1e3, class_weight=class_weight, tol=1e-9).fit(X, y)
    peer = LogisticRegression(C=1e12, class_weight=class_weight, tol=1e-10).fit(X, y)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=accuracy_of(model))


def test_a_class_of_zero_weight_is_never_predicted():
    X, y = make(Classifier)
    model = Classifier(mu=3, tol=1e-8).fit(X, y, y != 2)
    without = Classifier(mu=3, tol=1e-8).fit(X[y != 2], y[y != 2])
    assert_allclose(
        np.delete(model.predict_proba(X), 2, 1), without.predict_proba(X), atol=accuracy_of(model)
    )


def test_nothing_to_learn_gives_the_mean():
    X, Y = make(Regressor)
    for features, targets in ((np.ones_like(X), Y), (X, np.full_like(Y, 2.5)), (X[:1], Y[:1])):
        model = Regressor().fit(features, targets)
        assert (model.rank_, model.gap_) == (0, 0)
        assert_allclose(model.intercept_, targets.mean(axis=0))


@each_kind
@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
def test_a_large_penalty_gives_zero(kind, solver):
    X, y = make(kind)
    model = kind(alpha=1e6, solver=solver).fit(X, y)
    assert (model.rank_, model.mu_, model.coef_.any()) == (0, 0, False)


def test_a_slack_bound_on_wide_data_gives_the_shortest_solution():
    X, Y = make(Regressor, n=12, d=30)
    model = Regressor(50, tol=1e-10).fit(X, Y[:, 0])
    assert_allclose(model.coef_, np.linalg.pinv(X - X.mean(0), 1e-10) @ Y[:, 0], atol=1e-8)


def test_exact_targets_are_recovered():
    X, rng = make(Regressor, n=200, d=30)[0], np.random.default_rng(0)
    Y = X @ rng.standard_normal((30, 2)) @ rng.standard_normal((2, 9))
    truth = LinearRegression().fit(X, Y).coef_
    model = Regressor(np.linalg.norm(truth, "nuc"), tol=1e-9).fit(X, Y)
    assert_allclose(model.coef_, truth, atol=accuracy_of(model))


@each_kind
@pytest.mark.parametrize("m", [2, 6])
def test_warm_start_carries_on_and_respects_a_smaller_bound(kind, m):
    X, y = make(kind, d=20, m=m)
    model = kind(mu=4, tol=1e-8, warm_start=True, random_state=0).fit(X + 50, y)
    assert model.set_params(max_iter=1).fit(X + 50, y).n_iter_ == 1
    model.set_params(mu=0.5, max_iter=100).fit(X + 50, y)
    assert_allclose(model.coef_, kind(mu=0.5, tol=1e-8).fit(X, y).coef_, atol=2e-4)


@each_kind
@pytest.mark.parametrize(
    ("solver", "advice"), [("corrective", "Raise max_iter"), ("vanilla", "solver='corrective'")]
)
def test_max_iter_warns_with_advice(kind, solver, advice):
    X, y = make(kind)
    with pytest.warns(ConvergenceWarning, match=f"max_iter=1.*{advice}") as caught:
        kind(mu=5, max_iter=1, tol=1e-9, solver=solver).fit(X, y)
    assert caught[0].filename == __file__


@each_kind
def test_a_failing_correction_falls_back_on_frank_wolfe(kind, monkeypatch):
    monkeypatch.setattr(
        "dfwlearn.solvers.corrective.block_step.BlockStep.accepts", lambda *_: False
    )
    X, y = make(kind)
    model = kind(mu=1, tol=1e-2, fit_intercept=False, max_iter=500, random_state=0).fit(X, y)
    audit = Audit(model, X, y)
    assert audit.gap <= 1e-2 * audit.at_zero
