"""unlisted="zero" against a dense SVD, and recommendations for new rows."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from everyone import objective
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

from dfwlearn import TraceNormMatrixCompletion as Completion

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def clicks(n=200, m=120, seed=0):
    """Each user has one of six tastes, and the first items are popular with all."""
    rng = np.random.default_rng(seed)
    chances = (
        0.01 + 0.35 * (np.arange(n)[:, None] % 6 == np.arange(m) % 6) + 0.2 * (np.arange(m) < 5)
    )
    return 1.0 * (rng.random((n, m)) < chances)


def optimum(X, mu=None, alpha=None):
    """Return the scales, the normalised matrix, the solution and its objective."""
    counts = X != 0
    scales = np.outer((counts.sum(axis=1) + 1) ** 0.5, (counts.sum(axis=0) + 1) ** 0.25)
    U, s, Vt = np.linalg.svd(A := X / scales, full_matrices=False)
    cut = alpha or (s.sum() > mu and brentq(lambda t: np.maximum(s - t, 0).sum() - mu, 0, s[0]))
    kept = np.maximum(s - cut, 0)
    return scales, A, U * kept @ Vt, ((s - kept) ** 2).sum() / 2 + (alpha or 0) * kept.sum()


@settings(max_examples=60)
@given(
    shape=st.sampled_from([(200, 120), (60, 150), (7, 3), (1, 40)]),
    size=st.sampled_from(
        [{}, {"mu": 0.01}, {"mu": 5}, {"mu": 20}, {"mu": 1e6}, {"alpha": 0.4}, {"alpha": 99}]
    ),
    stop=st.sampled_from([{}, {"tol": 1e-9}, {"tol": 0, "max_iter": 1}, {"tol": 0, "max_iter": 3}]),
    seed=st.integers(0, 9),
)
def test_the_gap_is_true(shape, size, stop, seed):
    X = clicks(*shape, seed) * np.random.default_rng(seed).integers(1, 2 + seed % 3, shape)
    X[0, 0] = 1
    model = Completion(unlisted="zero", random_state=seed, **size, **stop).fit(sp.csr_matrix(X))
    _, A, _, least = optimum(X, model.mu_, model.alpha)
    W = model.loadings_ * model.singular_values_ @ model.components_
    value = ((W - A) ** 2).sum() / 2 + (model.alpha or 0) * np.linalg.norm(W, "nuc")
    assert np.linalg.norm(W, "nuc") <= model.mu_ * (1 + 1e-9)
    assert value == pytest.approx(objective(model), abs=1e-9)
    assert value - least <= model.gap_
    assert not model.tol or model.gap_ <= model.tol * (A**2).sum() / 2


def test_every_form_of_input_gives_the_estimates_of_the_svd(scheduler):
    X = clicks()
    rows, cols = np.nonzero(X)
    scales, _, W, _ = optimum(X, 5)
    frame = pd.DataFrame({"user": np.append(rows, rows[:9]), "item": np.append(cols, cols[:9])})
    lazy = dd.from_pandas(frame, npartitions=3)
    model = Completion(5, unlisted="zero", tol=1e-10, random_state=0)
    for table in frame, lazy:
        model.fit_entries(table.user, table.item)
        assert_allclose(model.predict_entries(*np.indices(X.shape)), W * scales, atol=1e-3)
    for matrix in X, np.where(X, X, np.nan):
        assert_allclose(model.fit(matrix).transform(matrix), np.where(X, X, W * scales), atol=1e-3)


def test_the_automatic_model_finds_the_tastes_and_scores_above_a_poor_one():
    X, new = clicks(), clicks(seed=1)
    model = Completion(unlisted="zero", random_state=0).fit(X)
    lists = model.recommend(np.arange(200), 3, exclude=np.nonzero(X))
    assert np.mean((lists % 6 == np.arange(200)[:, None] % 6) | (lists < 5)) > 0.95
    assert 1 > model.score(new) > 0.05 + Completion(1e-3, unlisted="zero").fit(X).score(new) > 0
    assert model.score(new[::-1]) == pytest.approx(model.score(new))


def test_memory_follows_the_entries():
    rows, cols = np.random.default_rng(0).integers(30_000, size=(2, 90_000))
    tracemalloc.start()
    Completion(0.05, unlisted="zero", tol=1e-2).fit_entries(rows, cols // (1 + cols % 99))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # the matrix would take 1.2 GB


@pytest.mark.parametrize("unlisted", ["zero", "missing"])
def test_a_new_row_gets_what_the_same_row_of_the_fit_gets(unlisted):
    rows, cols = np.nonzero(clicks())
    values = None if unlisted == "zero" else 1.0 + (rows % 6 == cols % 6) + np.sin(rows * cols) / 3
    items = np.char.add("item ", cols.astype(str))
    model = Completion(5, unlisted=unlisted, offsets=None, tol=1e-9).fit_entries(
        rows, items, values
    )
    lists, scores = model.recommend(np.arange(200), 4, (rows, items), return_scores=True)
    assert_allclose(scores, model.predict_entries(np.arange(200)[:, None], lists))
    users, new_lists, new_scores = model.recommend_new(rows + 500, items, values, 4, True)
    assert_array_equal(users, np.arange(500, 700))
    assert_allclose(new_scores, scores, atol=1e-3)
    assert np.mean(new_lists == lists) > 0.98


def test_strangers_get_the_popular_items_and_a_short_list_is_padded():
    rows, cols = np.nonzero(X := clicks())
    model = Completion(unlisted="zero").fit_entries(rows, cols)
    popular = np.argsort(-X.sum(axis=0), kind="stable")[:3]
    assert_array_equal(model.recommend([0, 999], 3)[1], popular)
    seen = np.append(np.arange(119), 777)
    users, lists, scores = model.recommend_new([*"a" * 119, "b"], seen, n=3, return_scores=True)
    assert users.tolist() == ["a", "b"]
    assert lists.tolist() == [[119, None, None], popular.tolist()]
    assert_array_equal(np.isnan(scores), [[0, 1, 1], [0, 0, 0]])
    assert model.recommend([0, 1], 2, exclude=(0, seen[:-1]))[0].tolist() == [119, None]


def test_a_warm_start_follows_the_ids():
    rows, cols = np.nonzero(clicks())
    model = Completion(9, unlisted="zero", warm_start=True, random_state=0)
    cold = model.fit_entries(rows[50:], cols[50:]).n_iter_
    assert model.fit_entries(rows, cols).n_iter_ < cold


@pytest.mark.parametrize(
    "option", [{"solver": "vanilla"}, {"standardize": True}, {"offsets": "rows"}]
)
def test_what_has_no_meaning_is_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.*unlisted='zero'"):
        Completion(unlisted="zero", **option).fit(clicks())


def test_a_matrix_of_zeros_is_refused_and_equal_values_are_fitted():
    with pytest.raises(ValueError, match="no entry is other than 0"):
        Completion(unlisted="zero").fit(np.zeros((3, 3)))
    model = Completion(unlisted="zero").fit(np.eye(40))
    assert objective(model) - optimum(np.eye(40), model.mu_)[-1] <= model.gap_ < 1e-3


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_the_unit_of_the_values_only_scales_mu(unit):
    mus = [Completion(unlisted="zero").fit(clicks() * each).mu_ for each in (1, unit)]
    assert mus[1] / unit == pytest.approx(mus[0])


def shown_and_clicked():
    rng = np.random.default_rng(0)
    user, item = np.nonzero(rng.random((100, 30)) < 0.5)
    return user, item, (rng.random(len(user)) < item / 40) & (user != 7)


def test_a_user_with_only_zeros_is_served_as_a_stranger():
    user, item, clicked = shown_and_clicked()
    model = Completion(unlisted="zero", random_state=0).fit_entries(user, item, clicked)
    popularity = np.bincount(item, clicked) / 100
    assert_allclose(model.predict_entries([[7], [999]], np.arange(30)), [popularity] * 2)
    best = np.argsort(-popularity, kind="stable")[:3].tolist()
    assert model.recommend([7, 999], n=3).tolist() == [best] * 2
    assert model.recommend_new(["new"], [0], [0], n=3)[1].tolist() == [best]
    assert_allclose(model.transform(np.zeros((1, 30))), [popularity])


@pytest.mark.parametrize("unlisted", ["zero", "missing"])
def test_only_the_given_items_are_offered_in_their_usual_order(unlisted):
    user, item, clicked = shown_and_clicked()
    model = Completion(9, unlisted=unlisted).fit_entries(user, item.astype(str), clicked)
    stock, seen = {"3", "17", "29", "8", "discontinued"}, ([0], ["17"])
    for recommend in [
        lambda **options: model.recommend([0], exclude=seen, **options)[0],
        lambda **options: model.recommend_new(*seen, [1], **options)[1][0],
    ]:
        expected = [name for name in recommend(n=29) if name in stock]
        assert recommend(n=4, items=stock).tolist() == [*expected, None]
        assert recommend(n=1, items=[]).tolist() == [None]


def test_two_items_to_exclude_and_a_log_as_a_matrix_get_a_warning():
    user, item, _ = shown_and_clicked()
    model = Completion(1, unlisted="zero").fit_entries(user, item)
    for exclude in [4, 8], (4, 8):
        with pytest.warns(UserWarning, match="not as two columns"):
            model.recommend([0], exclude=exclude)
    assert 8 not in model.recommend([4], n=29, exclude=(4, 8))
    with pytest.warns(UserWarning, match="fit_entries"):
        model.fit(np.column_stack([user, item]))
    model.fit(np.column_stack([user % 2, item % 2, user % 3 == 0]))


def test_a_mask_swapped_pairs_and_a_strangers_id_as_text():
    user, item, _ = shown_and_clicked()
    model = Completion(1, unlisted="zero").fit_entries(user + 25, item)
    with pytest.raises(ValueError, match="items is a mask"):
        model.recommend([30], items=np.arange(30) < 9)
    with pytest.warns(UserWarning, match="other way round"):
        model.recommend([99], exclude=(item, user + 25))
    with pytest.warns(UserWarning, match="no id that was seen"):
        assert_array_equal(model.recommend(["9999"]), model.recommend([9999]))
