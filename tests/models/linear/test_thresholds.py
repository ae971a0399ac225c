"""The probabilities above which the tagger gives its tags."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.metrics import accuracy_score, f1_score
from sklearn.model_selection import KFold

from dfwlearn import TraceNormMultiLabelClassifier as Tagger
from dfwlearn import TraceNormMultiLabelClassifierCV as TaggerCV
from dfwlearn import to_sklearn, trace_norm_path

rng = np.random.default_rng(0)
ALL_X = rng.standard_normal((3000, 6))
SCORES = ALL_X @ rng.standard_normal((6, 2)) @ rng.standard_normal((2, 5)) / 2 - np.arange(1, 6)
ALL_Y = (rng.random(SCORES.shape) < expit(SCORES)).astype(int)
X, Y, X_TEST, Y_TEST = ALL_X[:600], ALL_Y[:600], ALL_X[600:], ALL_Y[600:]
TAGS = list("abcde")
RULES = ["macro_f1", "micro_f1"]


def half_the_best_f1(p, w=None):
    w = np.ones(len(p)) if w is None else w
    order = np.argsort(-p)
    hits = np.cumsum((w * p)[order])
    return np.max(hits / np.maximum(np.cumsum(w[order]) + hits[-1], 1e-300))


def by_sorting(rule, P, w):
    if rule == "macro_f1":
        return [half_the_best_f1(p, w) for p in P.T]
    return [half_the_best_f1(P.ravel(), np.repeat(w, P.shape[1]))] * P.shape[1]


@pytest.mark.parametrize("threshold", [0, 0.2, 1, [0.1, 0.9, 0.3, 0.05, 0.5]])
def test_predict_and_score_cut_the_probabilities_there(threshold):
    model = Tagger(3, threshold=threshold).fit(X, Y)
    expected = model.predict_proba(X_TEST) > threshold
    assert_array_equal(model.thresholds_, np.zeros(5) + threshold)
    assert_array_equal(model.predict(X_TEST), expected)
    assert model.score(X_TEST, Y_TEST) == pytest.approx(accuracy_score(Y_TEST, expected))


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_named_thresholds_go_by_name(form):
    named = form(dict(zip(TAGS[::-1], [0.1, 0.2, 0.3, 0.4, 0.6], strict=True)))
    model = Tagger(3, threshold=named).fit(X, pd.DataFrame(Y, columns=TAGS))
    assert model.thresholds_.tolist() == [0.6, 0.4, 0.3, 0.2, 0.1]
    with pytest.raises(ValueError, match="different tags, such as 'e'"):
        model.fit(X, pd.DataFrame(Y, columns=list("abcdx")))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_chosen_thresholds_are_those_of_the_sorted_probabilities(rule, form):
    w = np.arange(600.0) % 4
    wide = form(np.hstack([np.zeros((600, 40)), X]))  # columns of zeros are left out of the fit
    model = Tagger(3, threshold=rule).fit(wide, Y, w)
    assert_allclose(model.thresholds_, by_sorting(rule, model.predict_proba(wide), w), rtol=3e-3)


@pytest.mark.parametrize("average", ["macro", "micro"])
def test_they_raise_the_f1_of_new_rows(average):
    chosen, even = (
        f1_score(Y_TEST, Tagger(threshold=each).fit(X, Y).predict(X_TEST), average=average)
        for each in (f"{average}_f1", 0.5)
    )
    assert chosen > even + 0.03


def test_dask_input_gives_the_same(scheduler):
    model = Tagger(3, threshold="macro_f1", tol=1e-8)
    expected = model.fit(X, Y).thresholds_
    lazy = da.from_array(X, (170, 6))
    assert_allclose(model.fit(lazy, da.from_array(Y, (250, 5))).thresholds_, expected, rtol=1e-3)
    assert_array_equal(model.predict(lazy).compute(), model.predict(X))


def test_a_tag_that_never_occurred_is_never_given():
    model = Tagger(3, threshold="macro_f1").fit(X, Y * [1, 1, 0, 1, 1])
    assert not model.predict(X_TEST)[:, 2].any()


def test_they_can_be_assigned_after_the_fit():
    model = Tagger(3).fit(X, pd.DataFrame(Y, columns=TAGS))
    model.thresholds_ = pd.Series([0.1, 0.2, 0.3, 0.4, 0.6], TAGS[::-1])
    expected = model.predict_proba(X) > [0.6, 0.4, 0.3, 0.2, 0.1]
    assert_array_equal(model.predict(X), expected)
    assert_array_equal(to_sklearn(model).predict(X), expected)


def test_each_model_of_a_path_has_its_own():
    for model in trace_norm_path(Tagger(threshold="macro_f1"), X, Y, mus=[0.5, 4]):
        expected = by_sorting("macro_f1", model.predict_proba(X), np.ones(600))
        assert_allclose(model.thresholds_, expected, rtol=3e-3)


def test_a_fold_is_scored_with_the_thresholds_of_its_training_rows():
    options = {"threshold": "macro_f1", "tol": 1e-12}
    search = TaggerCV([3], cv=KFold(2), scoring="f1_macro", **options).fit(X, Y)
    for score, (train, test) in zip(search.cv_scores_[0], KFold(2).split(X), strict=True):
        tags = Tagger(3, **options).fit(X[train], Y[train]).predict(X[test])
        assert score == pytest.approx(f1_score(Y[test], tags, average="macro"), abs=0.005)
    assert_allclose(search.thresholds_, Tagger(3, **options).fit(X, Y).thresholds_, rtol=1e-3)


@pytest.mark.parametrize("n_tags", [2, 5])
@pytest.mark.parametrize("threshold", [0.5, 0.1, "macro_f1"])
def test_the_export_has_them(threshold, n_tags):
    table, new = (pd.DataFrame(rows, columns=list("uvwxyz")) for rows in (X, X_TEST))
    model = Tagger(3, threshold=threshold).fit(table, Y[:, :n_tags])
    twin = pickle.loads(pickle.dumps(to_sklearn(model)))
    assert_array_equal(twin.predict(new), model.predict(new))
    assert_allclose(twin.decision_function(new), model.decision_function(new), atol=1e-12)


@pytest.mark.parametrize(
    ("threshold", "y", "message"),
    [
        (1.5, Y, "from 0 to 1"),
        ([0.5, np.nan, 0.5, 0.5, 0.5], Y, "from 0 to 1"),
        ("f1", Y, "'macro_f1' or 'micro_f1'"),
        ([0.5, 0.5], Y, "2 values, but y has 5 tags"),
        (0.3, Y[:, 0], "FixedThresholdClassifier"),
    ],
)
def test_refusals(threshold, y, message):
    with pytest.raises(ValueError, match=message):
        Tagger(threshold=threshold).fit(X, y)


def test_a_warm_start_takes_new_tags_by_name():
    table = pd.DataFrame(Y, columns=TAGS)
    model = Tagger(3, tol=1e-9, warm_start=True).fit(X, table[["d", "b", "a", "c"]])
    before = model.decision_function(X)
    expected = Tagger(3, tol=1e-9).fit(X, table)
    start = pickle.loads(pickle.dumps(model)).set_params(
        max_iter=1, tol=0, solver="vanilla", step=1e-9
    )
    assert_allclose(start.fit(X, table).decision_function(X)[:, [3, 1, 0, 2]], before, atol=1e-2)
    assert model.fit(X, table).target_names_in_.tolist() == TAGS
    assert_allclose(model.coef_, expected.coef_, atol=1e-3)
    with pytest.raises(ValueError, match=r"now missing: \['e'\]"):
        model.fit(X, table.rename(columns={"e": "E"}))
