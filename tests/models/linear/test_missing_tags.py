"""Tags that nobody annotated are left out of the loss and of every score."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.metrics import f1_score, log_loss
from sklearn.model_selection import KFold

from dfwlearn import TraceNormMultiLabelClassifier, TraceNormMultiLabelClassifierCV


def tagger(*args, **options):
    return TraceNormMultiLabelClassifier(*args, missing_targets="ignore", **options)


def problem(n, d=5, m=4, share=0.4):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d)) + 1
    P = expit((X - 1) @ rng.standard_normal((d, 2)) @ rng.standard_normal((2, m)) / 2 - 1)
    Y = (rng.random(P.shape) < P).astype(float)
    return X, np.where(rng.random(P.shape) < share, np.nan, Y), Y


X, GAPPY, WHOLE = problem(120)
SEEN = ~np.isnan(GAPPY)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("options", [{"tol": 1e-7}, {"tol": 0, "max_iter": 2, "solver": "vanilla"}])
def test_the_gap_bounds_the_distance_from_cvxpys_optimum(fit_intercept, options):
    w = np.arange(120.0) % 3
    W, b = cp.Variable((5, 4)), cp.Variable((1, 4))
    scores = X @ W + fit_intercept * np.ones((120, 1)) @ b
    losses = cp.logistic(scores) - cp.multiply(WHOLE, scores)
    total = cp.sum(cp.multiply(SEEN * w[:, None], losses))
    best = cp.Problem(cp.Minimize(total), [cp.normNuc(W) <= 2]).solve(solver="CLARABEL")
    model = tagger(2, fit_intercept=fit_intercept, **options).fit(X, GAPPY, w)
    Z = model.decision_function(X)
    found = w @ (SEEN * (np.logaddexp(0, Z) - WHOLE * Z)).sum(axis=1)
    assert -1e-5 <= found - best <= model.gap_ + 1e-5
    assert model.gap_ < 1e-4 or not options["tol"]


def test_without_gaps_nothing_changes():
    plain = TraceNormMultiLabelClassifier(random_state=0).fit(X, WHOLE)
    assert_allclose(tagger(random_state=0).fit(X, WHOLE).coef_, plain.coef_, atol=1e-6)


def test_the_automatic_fit_is_calibrated_where_zeros_in_the_gaps_are_not():
    X, gappy, whole = problem(4000, 20, 12, share=0.7)

    def loss(model):
        return log_loss(whole[2000:].ravel(), model.predict_proba(X[2000:]).ravel())

    found = loss(tagger().fit(X[:2000], gappy[:2000]))
    best = min(loss(tagger(mu).fit(X[:2000], gappy[:2000])) for mu in (6, 8, 10, 13, 16))
    assert found < best + 0.005
    assert found < loss(tagger().fit(X[:2000], np.nan_to_num(gappy[:2000]))) - 0.1


def test_nullable_columns_and_dask_input_give_the_same(scheduler):
    expected = tagger(2, tol=1e-9).fit(X, GAPPY).coef_
    for y in pd.DataFrame(GAPPY).astype("boolean"), da.from_array(GAPPY, (50, 4)):
        model = tagger(2, tol=1e-9).fit(da.from_array(X, (31, 5)), y)
        assert_allclose(model.coef_, expected, atol=1e-3)


def test_score_counts_the_annotated_tags_of_the_rows_that_have_any():
    model = tagger(2).fit(X, GAPPY)
    is_right = ((model.predict(X) == GAPPY) | ~SEEN).all(axis=1)
    assert not SEEN.any(axis=1).all()
    assert model.score(X, GAPPY) == pytest.approx(is_right[SEEN.any(axis=1)].mean())


@pytest.mark.parametrize("scoring", [None, "f1_macro", "f1_micro"])
def test_folds_are_scored_on_the_annotated_entries(scoring):
    options = {"cv": KFold(2), "scoring": scoring, "missing_targets": "ignore", "tol": 1e-12}
    found = TraceNormMultiLabelClassifierCV([2], **options).fit(X, GAPPY).cv_scores_[0, 0]
    model = tagger(2, tol=1e-12).fit(X[60:], GAPPY[60:])
    tags, truth, seen = model.predict(X[:60]), WHOLE[:60], SEEN[:60]
    expected = {
        None: -log_loss(truth[seen], model.predict_proba(X[:60])[seen], normalize=False) / 60,
        "f1_micro": f1_score(truth[seen], tags[seen]),
        "f1_macro": np.mean([f1_score(truth[s, j], tags[s, j]) for j, s in enumerate(seen.T)]),
    }
    assert found == pytest.approx(expected[scoring], abs=1e-3)


def test_a_tag_that_a_fold_lacks_does_no_harm():
    y = GAPPY.copy()
    y[10:, 0] = np.nan
    search = TraceNormMultiLabelClassifierCV(4, cv=KFold(3), missing_targets="ignore").fit(X, y)
    assert np.isfinite(search.cv_scores_).all()
    assert search.rank_ > 0


def test_refusals():
    with pytest.raises(ValueError, match=r"NaN.*missing_targets='ignore'"):
        TraceNormMultiLabelClassifier().fit(X, GAPPY)
    with pytest.raises(ValueError, match="Column 1 of y is annotated in no row"):
        tagger().fit(X, GAPPY * [1, np.nan, 1, 1])
    with pytest.raises(ValueError, match="only 0 and 1"):
        tagger().fit(X, np.nan_to_num(GAPPY, nan=-1))
    with pytest.raises(ValueError, match="cannot skip the tags"):
        TraceNormMultiLabelClassifierCV(scoring="accuracy", missing_targets="ignore").fit(X, GAPPY)
