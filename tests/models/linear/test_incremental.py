"""partial_fit, against fit on all the rows."""

import pickle
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from everyone import objective
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import make

from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn import TraceNormMultiTaskRegressorCV as RegressorCV
from dfwlearn.datasets import make_low_rank_regression

pytestmark = pytest.mark.filterwarnings("ignore:The columns of")

X, Y = make_low_rank_regression(300, 8, 5, rank=2, noise=0.1, random_state=0)
X, Y = X + 50 * (np.arange(8) == 1), Y + 3
X[:40, 0] = 1  # constant in the first batches
W = np.random.default_rng(0).random(300) * (np.arange(300) % 9 != 1)
OPTIONS = [
    {"mu": 0.5},
    {"alpha": 5.0},
    {"mu": 0.5, "fit_intercept": False},
    {"mu": 2, "standardize": True, "standardize_targets": True},
]


@given(
    cuts=st.sets(st.integers(1, 299), min_size=1, max_size=3),
    options=st.sampled_from(OPTIONS),
    first=st.sampled_from(["fit", "partial_fit"]),
    form=st.sampled_from([np.asarray, sp.csr_matrix]),
)
def test_any_batches_give_the_fit_of_all_with_a_true_gap(cuts, options, first, form):
    model = Regressor(random_state=0, **options)
    for number, rows in enumerate(np.split(np.arange(300), sorted(cuts))):
        getattr(model, "partial_fit" if number else first)(form(X[rows]), Y[rows], W[rows])
        model = pickle.loads(pickle.dumps(model))
    best = Regressor(tol=1e-10, **options).fit(X, Y, W)
    scale = np.sqrt(np.cov(Y.T, aweights=W, ddof=0).diagonal()) if model.standardize else 1
    loss = W @ (((model.predict(X) - Y) / scale) ** 2).sum(axis=1) / 2
    loss += (model.alpha or 0) * np.linalg.norm(model.coef_, "nuc")
    assert loss == pytest.approx(objective(model))
    assert abs(loss - objective(best)) <= model.gap_ + best.gap_ + 1e-9


@pytest.mark.filterwarnings("ignore:partial_fit chooses mu from sums")
def test_the_automatic_mu_follows_the_rows_and_no_row_is_kept():
    model, sizes = Regressor(), []
    for rows in np.split(np.arange(300), [1, 3, 20, 100, 200]):
        sizes.append(len(pickle.dumps(model.partial_fit(X[rows], Y[rows])._sums)))
    assert model.mu_ == pytest.approx(Regressor().fit(X, Y).mu_, rel=0.03)
    assert np.ptp(sizes) < 50


@pytest.mark.parametrize("y_chunks", [50, 70, None])
def test_a_batch_can_be_lazy(y_chunks, scheduler):
    y = Y[100:, 0] if y_chunks is None else da.from_array(Y[100:, 0], y_chunks)
    model = Regressor(0.2, tol=1e-9).partial_fit(X[:100], Y[:100, 0])
    model.partial_fit(da.from_array(X[100:], (50, 8)), y)
    assert_allclose(
        model.predict(X), Regressor(0.2, tol=1e-9).fit(X, Y[:, 0]).predict(X), atol=1e-3
    )


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (lambda A, B: (A.assign(c=np.nan), B), "NaN.*'c'"),
        (lambda A, B: (A, B.assign(v=np.inf)), "infinity.*'v'"),
        (lambda A, B: (A[list("hgfedcba")], B), "same order"),
        (lambda A, B: (A, B[list("zyxwv")]), "same order"),
        (lambda A, B: (A, B.to_numpy()[:, :2]), "2 targets.*had 5"),
        (lambda A, B: (A[:0], B[:0]), "no rows"),
        (lambda A, B: (A, ("array-1f", 0)), "Incremental.*Dask DataFrame"),
    ],
)
def test_a_bad_batch_leaves_the_model_as_it_was(batch, message):
    A, B = pd.DataFrame(X, columns=list("abcdefgh")), pd.DataFrame(Y, columns=list("vwxyz"))
    model = Regressor().partial_fit(A, B)
    saved = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(*batch(A, B))
    assert pickle.dumps(model) == saved


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Regressor(loss="huber"), "loss='huber'"),
        (Regressor(missing_targets="ignore"), "missing_targets='ignore'"),
        (Regressor(solver="vanilla"), "solver='vanilla'"),
        (RegressorCV(), "cross-validate"),
    ],
)
def test_it_is_absent_where_sums_do_not_suffice_and_says_why(model, message):
    assert not hasattr(model, "partial_fit")
    with pytest.raises(ValueError, match=message):
        model.partial_fit(X, Y)


def test_fit_forgets_the_batches_and_a_model_without_sums_is_refused():
    model = Regressor(0.5).partial_fit(X, -Y).fit(X[:100], Y[:100]).partial_fit(X[100:], Y[100:])
    assert objective(model) == pytest.approx(objective(Regressor(0.5).fit(X, Y)), rel=1e-3)
    model.set_params(loss="huber").fit(X, Y).set_params(loss="squared_error")
    old_X, old_y, saved = pickle.loads(
        (Path(__file__).parents[2] / "saved/format-2.pickle").read_bytes()
    )
    old = next(each for each, _ in saved if type(each) is Regressor)
    for fitted, data in (model, (X, Y)), (old, (old_X, old_y)):
        with pytest.raises(ValueError, match="no sums of its rows"):
            fitted.partial_fit(*data)


@pytest.mark.parametrize("trouble", ["rows are few", "far from the others", "very uneven", None])
def test_mu_is_chosen_as_by_fit_or_else_there_is_a_warning(trouble):
    X, Y = make(Regressor, n=300, d=250 if trouble == "rows are few" else 10, m=40)
    X[:, 0] = np.arange(300) == 7  # a level with one row, which is no outlier
    X[3, 1] = 80 if trouble == "far from the others" else 0
    w = np.random.default_rng(0).lognormal(0, 2 * (trouble == "very uneven"), 300)
    whole, model = Regressor().fit(X, Y, w), Regressor().partial_fit(X, Y, w)
    assert model.mu_ == pytest.approx(whole.mu_, rel=1e-6)
    for each in whole, model:
        with pytest.warns(UserWarning, match=trouble) if trouble else warnings.catch_warnings():
            warnings.simplefilter("always" if trouble else "error")
            each.partial_fit(X[10:15], Y[10:15])
