"""A regressor that only sums its lazy rows up must equal one that holds them."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from clusters import eventually, held
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import make
from reference import Audit

from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.engine import session
from dfwlearn.kernels.comoments import Comoments
from dfwlearn.kernels.moments import column_moments

N_ROWS = 24_000


def lazy(*arrays):
    return [da.from_array(A, (2500, *A.shape[1:])) for A in arrays]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 39), unique=True, max_size=5), st.sampled_from([0, 1e7]))
def test_pooled_comoments_are_the_covariance(cuts, offset):
    rng = np.random.default_rng(0)
    A, w = rng.standard_normal((40, 5)) + offset, rng.random(40) * (np.arange(40) > 7)
    total = None
    for rows in np.split(np.arange(40), sorted(cuts)):
        X, Y = A[rows, :3], A[rows, 3:]
        part = Comoments.of(X, Y, w[rows], column_moments(X, w[rows]), column_moments(Y, w[rows]))
        total = part if total is None else total + part
    assert_allclose(total.products, w.sum() * np.cov(A.T, aweights=w, ddof=0), atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fit_intercept": False},
        {"standardize": True, "standardize_targets": True},
        {"alpha": 9},
    ],
)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
def test_it_equals_the_fit_in_memory(options, form):
    X, Y = make(Regressor, n=N_ROWS)
    X[:, 0], X[:, 1] = 3.0, np.sort(X[:, 1]) + 10
    w = np.random.default_rng(0).integers(3, size=N_ROWS) * (np.arange(N_ROWS) > 3000.0)
    pieces, *rest = lazy(X, Y, w)
    model = Regressor(tol=1e-9, **options).fit(pieces.map_blocks(form), *rest)
    expected = Regressor(tol=1e-9, **options).fit(X, Y, w)
    assert model.history_["passes"][-1] == 1
    assert model.mu_ == pytest.approx(expected.mu_, rel=1e-4)
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-3)


@pytest.mark.parametrize("n", [200, N_ROWS])
def test_a_frame_of_unknown_length_is_computed_once(n):
    (X, Y), reads = make(Regressor, n=n), []
    frame = dd.from_pandas(pd.DataFrame(np.hstack([X, Y])).rename(columns=str), npartitions=8)
    frame = frame.map_partitions(lambda part: (reads.append(1), part)[1], meta=frame._meta)
    model = Regressor().fit(frame[list(frame.columns[:8])], frame[list(frame.columns[8:])])
    assert len(reads) == 8
    assert_allclose(model.coef_, Regressor().fit(X, Y).coef_, atol=1e-3)


def test_weights_that_leave_few_observations_make_it_hold_the_rows_after_all():
    X, Y = make(Regressor, n=N_ROWS)
    w = np.where(np.arange(N_ROWS) < 12, 1.0, 1e-9)
    assert Regressor().fit(*lazy(X, Y, w)).mu_ == pytest.approx(Regressor().fit(X, Y, w).mu_)


def test_a_gap_is_named():
    X, Y = make(Regressor, n=N_ROWS)
    X[-1, 2] = np.nan
    with pytest.raises(ValueError, match=r"X contains NaN .* column 2"):
        Regressor().fit(*lazy(X, Y))


def test_it_reports_its_progress(capsys):
    Regressor(verbose=True).fit(*lazy(*make(Regressor, n=N_ROWS)))
    assert "loading" in capsys.readouterr().err


def test_on_a_cluster_nothing_is_held_or_written(client):
    X, Y = make(Regressor, n=N_ROWS)
    is_empty = []

    def look(_):
        is_empty.append(eventually(lambda: not held(client)))

    model = Regressor(verbose=True, callback=look).fit(*lazy(X, Y))
    assert is_empty[0]
    audit = Audit(model, X, Y)
    assert model.history_["passes"][-1] == 1
    assert audit.gap <= 1.01 * model.gap_ <= 1.01 * model.tol * audit.at_zero


def test_the_sums_are_not_trusted_after_a_worker_was_lost(client, monkeypatch):
    gathered = session._gathered

    def with_a_loss(*args):
        results = gathered(*args)
        client.restart_workers(list(client.nthreads())[:1])
        return results

    monkeypatch.setattr(session, "_gathered", with_a_loss)
    X, Y = make(Regressor, n=N_ROWS)
    model = Regressor().fit(*lazy(X, Y))
    assert model.history_["passes"][-1] == 2
    assert_allclose(model.coef_, Regressor().fit(X, Y).coef_, atol=1e-3)
