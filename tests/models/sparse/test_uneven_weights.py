"""The automatic mu of the Lasso and sparse logistic regression, where it needs real folds."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.metrics import log_loss

from dfwlearn import FrankWolfeLasso, FrankWolfeLogisticRegression


def problem(n, d):
    """Return n training rows with lognormal weights, and test rows."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n + 2000, d))
    y = 2 * X[:, :8].sum(axis=1) + rng.standard_normal(len(X))
    return X[:n], y[:n], rng.lognormal(0, 3, n), X[n:], y[n:]


def test_a_weighted_lasso_is_as_good_as_a_cross_validated_one():
    X, y, w, *test = problem(200, 60)
    peer = LassoCV(max_iter=10**5).fit(X, y, sample_weight=w)
    assert FrankWolfeLasso().fit(X, y, w).score(*test) > peer.score(*test) - 0.02


def test_a_few_heavy_rows_do_not_empty_the_classifier():
    X, y, w, X_test, y_test = problem(600, 100)
    ours, peer = (
        log_loss(y_test > 0, model.fit(X, y > 0, w).predict_proba(X_test))
        for model in (FrankWolfeLogisticRegression(), LogisticRegression(max_iter=1000))
    )
    assert ours < peer


def test_a_stray_label_does_not_empty_a_balanced_classifier():
    X, y, _, X_test, y_test = problem(400, 30)
    labels = np.r_[2, y[1:] > 0]
    ours, peer = (
        kind(class_weight="balanced").fit(X, labels).score(X_test, y_test > 0)
        for kind in (FrankWolfeLogisticRegression, LogisticRegression)
    )
    assert ours > peer - 0.04


def test_whole_weights_are_repeated_rows_in_the_folds():
    X, y, *_ = problem(120, 10)
    counts, labels = np.arange(120) % 4, y > 5
    model = FrankWolfeLogisticRegression(class_weight={False: 1, True: 8})
    repeated = model.fit(X.repeat(counts, axis=0), labels.repeat(counts)).mu_
    assert model.fit(X, labels, counts).mu_ == pytest.approx(repeated)


def test_the_folds_depend_on_neither_order_nor_partition(scheduler, unmerged):
    X, y, w, *_ = problem(120, 10)
    wanted = FrankWolfeLasso().fit(X, y, w).mu_
    X, y, w = X[::-1], y[::-1], w[::-1]
    for rows in sp.csr_matrix(X), da.from_array(X, (50, 7)):
        assert FrankWolfeLasso().fit(rows, y, w).mu_ == pytest.approx(wanted)
