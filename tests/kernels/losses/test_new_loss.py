"""A new loss is one class: the example of CONTRIBUTING.md, against cvxpy."""

import re
from pathlib import Path

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest

GUIDE = (Path(__file__).parents[3] / "CONTRIBUTING.md").read_text()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"representation": "low_rank"},
        {"fit_intercept": False},
        {"solver": "pairwise", "tol": 1e-2},
    ],
    ids=str,
)
def test_the_guides_loss_reaches_the_optimum(options):
    names = {}
    exec(re.search(r"```python\n(.*?)```", GUIDE, re.S)[1], names)
    rng = np.random.default_rng(0)
    X, w = rng.standard_normal((80, 5)) + 0.3, rng.random(80) + 0.5
    Y = np.outer(X[:, 0] - X[:, 1], rng.standard_normal(4)) + rng.standard_t(2, (80, 4))
    model = names["SmoothRegressor"](0.7, random_state=0, **options).fit(da.from_array(X, 30), Y, w)

    W, b = cp.Variable((5, 4)), cp.Variable((1, 4))
    Z = X @ W + model.fit_intercept * np.ones((80, 1)) @ b
    roots = cp.norm(cp.vstack([cp.vec(Z - Y, order="C"), np.ones(Y.size)]), axis=0)
    loss = np.repeat(w, 4) @ (roots - 1)
    least = cp.Problem(cp.Minimize(loss), [cp.normNuc(W) <= 0.7]).solve(solver=cp.CLARABEL)
    W.value, b.value = model.coef_.T, model.intercept_[None]
    assert model.history_["objective"][-1] == pytest.approx(loss.value)
    assert abs(loss.value - least) <= model.gap_ + 1e-7 * least  # cvxpy's own accuracy
