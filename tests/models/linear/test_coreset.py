"""A few targets with gaps, from one reading, against the fit of the rows themselves."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from everyone import objective

from dfwlearn import TraceNormMultiTaskRegressor as Regressor

pytestmark = pytest.mark.filterwarnings("ignore:The columns of")

rng = np.random.default_rng(0)
N = 24_000
X = np.column_stack(
    [np.eye(4)[rng.integers(4, size=N)], rng.standard_normal((N, 3)) + 5, np.ones(N)]
)
Y = X[:, 3:6] @ rng.standard_normal((3, 3)) / 20 + rng.standard_normal((N, 3))
Y[rng.random(Y.shape) < 0.2 + 0.3 * (X[:, 4:5] > 5)] = np.nan
W = rng.random(N) * (np.arange(N) % 7 > 0)


def lazy(A):
    return da.from_array(A, (N // 8, -1)[: A.ndim], asarray=False)


def compare(options, form):
    options = options | {"missing_targets": "ignore", "random_state": 0}
    model = Regressor(**options).fit(lazy(form(X)), lazy(Y), lazy(W))
    assert model.history_["passes"][-1] == 1
    if not options.keys() & {"mu", "alpha"}:
        assert model.mu_ == pytest.approx(Regressor(**options).fit(X, Y, W).mu_, rel=0.05)
        options["mu"] = model.mu_
    best = Regressor(tol=1e-8, **options).fit(X, Y, W)
    value = W @ np.nansum((model.predict(X) - Y) ** 2, axis=1) / 2
    value += (model.alpha or 0) * np.linalg.norm(model.coef_, "nuc")
    assert value == pytest.approx(objective(model), rel=1e-9)
    assert abs(value - objective(best)) <= model.gap_ + best.gap_


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize(
    "options",
    [{}, {"mu": 1e3}, {"alpha": 50.0}, {"mu": 0.1, "fit_intercept": False}, {"standardize": True}],
    ids=str,
)
def test_one_reading_gives_the_model_of_the_rows(options, form):
    compare(options, form)


def test_on_a_cluster(client):
    compare({"mu": 0.1}, np.asarray)


def test_a_target_without_values_is_still_refused():
    with pytest.raises(ValueError, match="Column 1 of y has no observed value"):
        Regressor(missing_targets="ignore").fit(lazy(X), lazy(Y * [1, np.nan, 1]))
