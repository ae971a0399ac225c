"""The paper's generators."""

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import kstest

from dfwlearn import TraceNormMultiTaskRegressor
from dfwlearn.datasets import make_low_rank_classification, make_low_rank_regression

GENERATORS = [make_low_rank_regression, make_low_rank_classification]


def test_the_defaults_are_the_papers():
    X, Y, W = make_low_rank_regression(coef=True, random_state=0)
    assert np.linalg.matrix_rank(W) == 10
    assert np.linalg.norm(W, "nuc") == pytest.approx(1)
    assert kstest(X.ravel(), "norm").pvalue > 0.01
    assert len(np.unique(X, axis=0)) == len(X)
    assert_allclose(Y, X @ W, atol=1e-14)
    assert_allclose(TraceNormMultiTaskRegressor(1, tol=1e-8).fit(X, Y).coef_.T, W, atol=1e-6)


def test_noise():
    X, Y, W = make_low_rank_regression(noise=0.3, coef=True, random_state=0)
    assert (Y - X @ W).std() == pytest.approx(0.3, rel=0.02)
    assert abs(np.corrcoef((Y - X @ W).ravel(), X.ravel())[0, 1]) < 0.02


@given(make=st.sampled_from(GENERATORS), n=st.integers(1, 700), chunks=st.integers(30, 800))
def test_dask_arrays_hold_the_same_values(make, n, chunks):
    options = {"rank": 2, "noise": 0.1, "random_state": 5}
    lazy = make(n, 4, 3, chunks=chunks, **options)
    for array, got, expected in zip(
        lazy, dask.compute(*lazy), make(n, 4, 3, **options), strict=True
    ):
        assert (array.shape, array.dtype) == (expected.shape, expected.dtype)
        assert_allclose(got, expected, atol=1e-14)


@pytest.mark.parametrize("make", GENERATORS)
@pytest.mark.parametrize("bad", [{"n_samples": 0}, {"rank": 500}, {"chunks": 0}, {"noise": -1}])
def test_bad_sizes_are_named(make, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        make(**bad)
