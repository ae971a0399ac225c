"""Matrix completion."""

import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from expected import equal_entries, repeated_entries
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from user_tasks import cvxpy_least

from dfwlearn import TraceNormMatrixCompletion as Completion


def ratings(n=40, m=15, share=0.6, seed=0):
    """Return a matrix with gaps, and the whole one without its noise."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((n, 2)) @ rng.standard_normal((2, m))
    truth += 3 + rng.standard_normal((n, 1)) + rng.standard_normal(m)
    noisy = truth + 0.2 * rng.standard_normal((n, m))
    return np.where(rng.random((n, m)) < share, noisy, np.nan), truth


def stored(X):
    seen = np.nonzero(~np.isnan(X))
    return sp.csr_matrix((X[seen], seen), X.shape)


def parts(model):
    offsets = model.intercept_ + model.row_offsets_[:, None] + model.column_offsets_
    return offsets, (model.loadings_ * model.singular_values_) @ model.components_


def whole(model):
    return model.predict_entries(*np.ogrid[: len(model.loadings_), : model.n_features_in_])


@pytest.mark.parametrize("form", [{"mu": 10}, {"mu": 40}, {"alpha": 1}], ids=str)
@pytest.mark.parametrize("offsets", ["both", None])
def test_the_optimum_matches_cvxpy(offsets, form):
    X, _ = ratings(14, 8)
    model = Completion(offsets=offsets, tol=1e-7, random_state=0, **form).fit(X)
    rest, seen = np.nan_to_num(X - parts(model)[0]), ~np.isnan(X)

    def loss(cp, W):
        return 0.5 * cp.sum_squares(cp.multiply(seen, W - rest))

    value = 0.5 * np.nansum((whole(model) - X) ** 2) + form.get("alpha", 0) * model.mu_
    assert value == pytest.approx(cvxpy_least(loss, X.shape, "general", **form), abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"oracle": "exact"},
        {"oracle": "lanczos"},
        *({"solver": solver} for solver in ("vanilla", "away", "pairwise")),
        *({"solver": "vanilla", "oracle": oracle} for oracle in ("exact", "average", "lanczos")),
    ],
    ids=str,
)
@pytest.mark.parametrize("share", [0.1, 0.7])
def test_the_gap_is_true(share, options):
    X, _ = ratings(90, 50, share)
    model = Completion(30, tol=0, max_iter=8, random_state=0, **options).fit(X)
    offsets, W = parts(model)
    G, at_zero = np.nan_to_num(offsets + W - X), 0.5 * np.nansum((X - offsets) ** 2)
    gap = np.vdot(G, W) + 30 * np.linalg.norm(G, 2)
    assert gap - 1e-9 <= model.gap_ <= 1.02 * gap + 1e-6 * at_zero
    assert model.history_["objective"][-1] == pytest.approx(0.5 * (G**2).sum())
    assert 0.5 * (G**2).sum() < 0.85 * at_zero


@pytest.mark.parametrize("kind", ["both", "rows", "columns"])
def test_offsets_are_a_ridge_fit_with_the_shrinkage_of_the_true_variances(kind):
    rng = np.random.default_rng(0)
    by_row, by_column = kind != "columns", kind != "rows"
    X = 5 + by_row * rng.normal(0, 0.5, (400, 1)) + by_column * rng.normal(0, 1 / 3, 300)
    X = np.where(rng.random(X.shape) < 0.05, X + rng.standard_normal(X.shape), np.nan)
    model, (rows, cols) = Completion(1e-9, offsets=kind).fit(X), np.nonzero(~np.isnan(X))
    design = [sp.identity(400, format="csr")[rows] / 2, sp.identity(300, format="csr")[cols] / 3]
    design = sp.hstack([design[0] * by_row, design[1] * by_column])
    wanted = Ridge(1, tol=1e-9).fit(design, X[rows, cols]).predict(design)
    np.testing.assert_allclose(model.predict_entries(rows, cols), wanted, atol=0.08)
    assert (model.row_offsets_.any(), model.column_offsets_.any()) == (by_row, by_column)


def test_the_defaults_recover_the_gaps_also_in_new_rows():
    X, truth = ratings(400, 40, 0.5)
    model = Completion(random_state=0).fit(X[:300])
    errors = model.transform(X) - truth
    for rows in (slice(300), slice(300, None)):
        assert np.sqrt(np.mean(errors[rows][np.isnan(X[rows])] ** 2)) < 0.25


@given(st.integers(0, 10**6), st.floats(0.15, 1), st.sampled_from(["both", "rows", None]))
@pytest.mark.filterwarnings("ignore:The columns of X have very unequal")  # by chance, if few
def test_transform_keeps_what_is_observed_and_agrees_with_the_fit(seed, share, offsets):
    X, _ = ratings(12, 7, share, seed)
    before, seen = X.copy(), ~np.isnan(X)
    model = Completion(alpha=0.5, offsets=offsets, tol=1e-10, random_state=0).fit(X)
    filled = model.transform(X)
    np.testing.assert_array_equal(X, before)
    np.testing.assert_array_equal(filled[seen], X[seen])
    np.testing.assert_allclose(filled[~seen], whole(model)[~seen], atol=1e-3)


def test_empty_rows_and_columns_fall_back_on_the_offsets():
    X, _ = ratings()
    X[3], X[:, 5] = np.nan, np.nan
    model = Completion(20).fit(X)
    for filled in (whole(model), model.transform(X)):
        np.testing.assert_allclose(filled[3], model.intercept_ + model.column_offsets_, atol=1e-4)
        np.testing.assert_allclose(filled[:, 5], model.intercept_ + model.row_offsets_, atol=1e-4)


def test_the_score_hides_each_entry_in_turn():
    X, _ = ratings()
    model, new, errors = Completion(30).fit(X[:30]), X[30:], []
    new[0, np.flatnonzero(~np.isnan(new[0]))[1:]] = np.nan
    for i, j in np.argwhere(~np.isnan(new)):
        row = np.where(np.arange(15) == j, np.nan, new[i])
        errors.append(model.transform(row[None])[0, j] - new[i, j])
    assert model.score(new) == pytest.approx(-np.sqrt(np.mean(np.square(errors))))
    search = GridSearchCV(Completion(), {"mu": [1, 10, 70]}, cv=3).fit(stored(ratings(90)[0]))
    assert search.best_params_ == {"mu": 70}


def test_every_container_gives_the_same_model(scheduler):
    X, _ = ratings()
    X[::3, ::2] = 0  # observed, also where they are stored in a sparse matrix
    wanted = Completion(20, tol=1e-9, random_state=0).fit(X)
    blocks = da.from_array(X, (13, -1)).map_blocks(stored, meta=sp.csr_matrix((0, 0)))
    with_nan = sp.csr_matrix((X.ravel(), tuple(np.indices(X.shape).reshape(2, -1))))
    frame = dd.from_pandas(pd.DataFrame(X).astype("Float64"), 3)
    local = [stored(X).tocoo(), stored(X).tocsc(), with_nan, frame, da.from_array(X, 9)]
    for data in [blocks] if scheduler else [blocks, *local]:
        model = Completion(20, tol=1e-9, random_state=0).fit(data)
        np.testing.assert_allclose(whole(model), whole(wanted), atol=1e-4)
        filled = model.transform(data)
        assert isinstance(filled, np.ndarray) == sp.issparse(data)
        np.testing.assert_allclose(np.asarray(filled), wanted.transform(X), atol=1e-4)
        assert model.score(data) == pytest.approx(wanted.score(X), abs=1e-4)


@repeated_entries
@pytest.mark.slow
def test_memory_follows_the_entries():
    rng, side = np.random.default_rng(0), 30_000  # the whole matrix would take 7.2 GB
    rows, cols = rng.integers(side, size=(2, 60_000))
    X = sp.coo_matrix((rng.standard_normal(60_000), (rows, cols)), (side, side))
    tracemalloc.start()
    model = Completion(5, tol=1e-2, random_state=0).fit(X)
    guesses, peak = model.predict_entries(rows, cols), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert guesses.shape == rows.shape
    assert peak < 5e8


@equal_entries
def test_warm_start_and_constant_matrices():
    X, _ = ratings()
    model = Completion(20, warm_start=True, tol=1e-6).fit(X)
    assert model.set_params(tol=1e-4).fit(X).n_iter_ == 1
    with pytest.raises(ValueError, match="40 rows"):
        model.fit(X[:20])
    constant = Completion().fit(np.where(np.isnan(X), np.nan, 7.0))
    np.testing.assert_allclose(constant.transform(np.full((1, 15), np.nan)), 7)


@equal_entries
def test_mistakes_are_named():
    X, _ = ratings()
    model = Completion(5).fit(X)
    infinite = np.where(np.arange(15) == 4, np.inf, X)
    for call, message in [
        (lambda: Completion().fit(X * np.nan), "no observed entry"),
        (lambda: Completion().fit(infinite), "infinity in column 4"),
        (lambda: Completion(offsets=True).fit(X), "'offsets'"),
        (lambda: model.transform(infinite), "infinity in column 4"),
        (lambda: model.score(X * np.nan), "no observed entry"),
        (lambda: model.predict_entries([40], [0]), "rows 0 to 39.*transform"),
        (lambda: model.predict_entries([0], [-1]), "cols holds -1"),
        (lambda: model.predict_entries([0.5], [0]), "integers"),
        (lambda: model.predict_entries([0, 1], [0, 1, 2]), "shape"),
        (lambda: Completion(oracle="exact").fit(sp.identity(10**6)), "oracle='power'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
