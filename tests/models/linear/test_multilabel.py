"""The multi-label classifier."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from expected import unequal_scales
from numpy.testing import assert_allclose, assert_array_equal
from problems import AWKWARD, awkward, make
from reference import accuracy_of
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score
from sklearn.multiclass import OneVsRestClassifier

from dfwlearn import TraceNormMultiLabelClassifier as MultiLabel
from dfwlearn import TraceNormMultinomialClassifier, TraceNormMultiTaskRegressor


def problem(**sizes):
    X, Y = make(TraceNormMultiTaskRegressor, **sizes)
    return X, (Y > 0.5).astype(int)


def audit(model, X, Y):
    """Return the loss, the gap from a dense SVD, and the loss of the empty model."""
    mean, W = X.mean(axis=0), model.coef_.T
    scores = (X - mean) @ W + (model.intercept_ + mean @ W)
    G, shares = (X - mean).T @ (expit(scores) - Y), Y.mean(axis=0).clip(1e-300, 1 - 1e-16)
    empty = -(Y * np.log(shares) + (1 - Y) * np.log1p(-shares)).sum()
    gap = np.vdot(G, W) + model.mu_ * np.linalg.norm(G, 2)
    return (np.logaddexp(0, scores) - Y * scores).sum(), gap, empty


@pytest.mark.parametrize(("solver", "tol"), [("corrective", 1e-7), ("vanilla", 3e-3)])
def test_the_optimum_is_cvxpys(solver, tol):
    X, Y = problem(n=60, d=5, m=4)
    W, b = cp.Variable((5, 4)), cp.Variable((1, 4))
    scores = X @ W + np.ones((60, 1)) @ b
    loss = cp.sum(cp.logistic(scores) - cp.multiply(Y, scores))
    best = cp.Problem(cp.Minimize(loss), [cp.normNuc(W) <= 2]).solve(solver=cp.CLARABEL)
    model = MultiLabel(2, solver=solver, tol=tol, max_iter=2000, random_state=0).fit(X, Y)
    value, _, empty = audit(model, X, Y)
    assert value == pytest.approx(best, abs=max(tol, 1e-6) * empty)
    assert model.history_["objective"][-1] == pytest.approx(value)


@pytest.mark.parametrize("name", AWKWARD)
@unequal_scales
def test_awkward_data_with_labels_that_never_and_always_apply(name):
    X, Y = awkward(TraceNormMultiTaskRegressor, name)
    Y = np.column_stack([Y > 0.5, np.zeros(len(X)), np.ones(len(X))])
    model = MultiLabel(random_state=0).fit(X, Y)
    value, gap, empty = audit(model, X, Y)
    assert min(gap, value) <= 1.02e-4 * empty
    assert_array_equal(model.predict(X)[:, -2:], Y[:, -2:])


@pytest.mark.parametrize("one_class_a_row", [False, True])
def test_a_slack_bound_gives_one_vs_rest_logistic_regression(one_class_a_row):
    X, y = make(TraceNormMultinomialClassifier, n=400) if one_class_a_row else problem(n=400)
    peer = OneVsRestClassifier(LogisticRegression(C=1e12, tol=1e-10, max_iter=9999)).fit(X, y)
    model = MultiLabel(1e3, tol=1e-7).fit(X, y)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-4)
    assert_array_equal(model.predict(X), peer.predict(X))


def lazy_sparse(Y):
    return da.from_array(Y, (35, -1)).map_blocks(sp.csr_matrix)


@pytest.mark.parametrize("form", [sp.csc_matrix, lambda Y: Y > 0, np.ndarray.tolist, lazy_sparse])
def test_every_form_of_y(form):
    (X, Y), w = problem(), np.arange(120) % 3
    expected = MultiLabel(3, tol=1e-9).fit(X.repeat(w, axis=0), Y.repeat(w, axis=0))
    model = MultiLabel(3, tol=1e-9).fit(X, form(Y), w)
    assert_allclose(model.coef_, expected.coef_, atol=accuracy_of(model))
    assert model.score(X, form(Y)) == pytest.approx(accuracy_score(Y, model.predict(X)))


def test_on_a_cluster(client):
    X, Y = problem()
    lazy = da.from_array(X, (50, 8))
    model = MultiLabel(1, tol=1e-3).fit(lazy, lazy_sparse(Y))
    _, gap, empty = audit(model, X, Y)
    assert gap <= 1e-3 * empty
    assert_array_equal(model.predict(lazy).compute(), model.predict_proba(X) > 0.5)


@pytest.mark.parametrize(("value", "message"), [(2, "column 3 holds 2"), (np.nan, "NaN")])
def test_a_table_of_other_values_is_refused(value, message):
    X, Y = problem()
    Y = Y.astype(float)
    Y[100, 3] = value
    with pytest.raises(ValueError, match=message):
        MultiLabel().fit(X, Y)
