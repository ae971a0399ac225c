"""Targets with holes."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from expected import best_at_an_end, unequal_scales
from numpy.testing import assert_allclose
from problems import AWKWARD, awkward, make
from reference import Audit, accuracy_of, cvxpy_optimum
from sklearn.metrics import r2_score

from dfwlearn import TraceNormMultiTaskRegressor, TraceNormMultiTaskRegressorCV


def regressor(*args, **options):
    return TraceNormMultiTaskRegressor(*args, missing_targets="ignore", random_state=0, **options)


def punched(Y, observed):
    seen = np.random.default_rng(1).random(Y.shape) < observed
    seen[np.arange(Y.shape[1]) % len(Y), np.arange(Y.shape[1])] = True
    return np.where(seen, Y, np.nan)


def problem(observed=0.5, **sizes):
    X, Y = make(TraceNormMultiTaskRegressor, **sizes)
    return X, punched(Y.round(1), observed)  # rounding makes some observed values zero


@pytest.mark.parametrize("form", [{"mu": 1.0}, {"alpha": 10.0}], ids=str)
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("solver", "tol"), [("corrective", 1e-7), ("vanilla", 3e-3)])
def test_the_optimum_is_cvxpys(form, fit_intercept, solver, tol):
    (X, Y), w = problem(n=60, d=5, m=4), np.arange(60) % 3 + 0.5
    options = {"fit_intercept": fit_intercept, "solver": solver, "tol": tol, "max_iter": 3000}
    audit = Audit(regressor(**form, **options, power_iter=3).fit(X, Y, w), X, Y, w)
    best = cvxpy_optimum(X, Y, softmax=False, fit_intercept=fit_intercept, w=w, **form)
    assert audit.objective == pytest.approx(best, abs=max(tol, 1e-6) * audit.at_zero)


@pytest.mark.parametrize("observed", [0.01, 0.1, 0.9])
@pytest.mark.parametrize("representation", ["dense", "low_rank"])
def test_every_density_is_certified(observed, representation):
    X, Y = problem(observed, n=3000, d=20, m=150)
    model = regressor(2, representation=representation).fit(X, Y)
    audit = Audit(model, X, Y)
    assert audit.gap <= 1.02 * model.gap_ + 1e-7 * audit.at_zero <= 1.03e-4 * audit.at_zero


@pytest.mark.parametrize("name", AWKWARD)
@unequal_scales
def test_awkward_data(name):
    X, Y = awkward(TraceNormMultiTaskRegressor, name)
    Y = punched(Y, 0.6) * 1e-5
    audit = Audit(regressor().fit(X, Y), X, Y)
    assert audit.gap <= 1.02e-4 * audit.at_zero


def test_complete_targets_give_the_usual_model():
    X, Y = problem(1.0)
    usual = TraceNormMultiTaskRegressor(1, tol=1e-10).fit(X, Y)
    assert_allclose(
        regressor(1, tol=1e-10).fit(X, Y).predict(X), usual.predict(X), atol=accuracy_of(usual)
    )


def test_score_is_each_tasks_r2_over_its_observed_rows(scheduler):
    (X, Y), w = problem(), np.arange(120) % 3
    lazy = da.from_array(X, (50, 8)), da.from_array(Y, (35, 5))
    model = regressor(1, tol=1e-3).fit(*lazy)
    seen, guess = ~np.isnan(Y.T), model.predict(X).T
    each = [
        r2_score(y[s], g[s], sample_weight=w[s]) for y, g, s in zip(Y.T, guess, seen, strict=True)
    ]
    assert model.score(*lazy, w) == pytest.approx(np.mean(each))
    Y = Y.copy()
    Y[:, 0] = np.nan
    assert model.score(X, Y, w) == pytest.approx(np.mean(each[1:]))


@unequal_scales
def test_memory_follows_the_observed_entries():
    X, Y = problem(0.002, n=10_000, d=10, m=2000)
    tracemalloc.start()
    regressor(3, tol=1e-2).fit(X, Y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Y.nbytes / 8


@best_at_an_end
def test_cross_validation_with_a_task_that_one_fold_lacks():
    X, Y = problem()
    Y[10:, 0] = np.nan
    model = TraceNormMultiTaskRegressorCV([1e-3, 2], cv=3, missing_targets="ignore").fit(X, Y)
    assert model.mu_ == 2
    cold = regressor(2).fit(X[np.r_[:80]], Y[np.r_[:80]])
    assert model.cv_scores_[1, 2] == pytest.approx(cold.score(X[80:], Y[80:]), abs=5e-3)


def test_messages():
    X, Y = problem()
    with pytest.raises(ValueError, match=r"NaN.*missing_targets='ignore'"):
        TraceNormMultiTaskRegressor().fit(X, Y)
    with pytest.raises(ValueError, match="'missing_targets' parameter"):
        TraceNormMultiTaskRegressor(missing_targets="drop").fit(X, Y)
    frame = pd.DataFrame(Y, columns=list("abcde")).astype("Float64")
    with pytest.raises(ValueError, match="Column 'c' of y has no observed value"):
        regressor().fit(X, frame.assign(c=np.nan))
    with pytest.raises(ValueError, match="infinity in column 'd'"):
        regressor().fit(X, frame.assign(d=np.inf))


@pytest.mark.parametrize("loss", ["squared_error", "huber", "poisson"])
@pytest.mark.parametrize(
    ("n", "wrap"), [(150, np.asarray), (24_000, lambda A: da.from_array(A, (3000, -1)))]
)
def test_ignoring_gaps_changes_nothing_if_there_are_none(loss, n, wrap):
    X, Y = make(TraceNormMultiTaskRegressor, n=n, m=3)
    X, Y = wrap(X), wrap(np.abs(Y))
    plain = TraceNormMultiTaskRegressor(loss=loss, random_state=0).fit(X, Y)
    ignoring = TraceNormMultiTaskRegressor(loss=loss, missing_targets="ignore", random_state=0).fit(
        X, Y
    )
    assert ignoring.route_ == plain.route_
    assert ignoring.mu_ == pytest.approx(plain.mu_, rel=1e-6)
