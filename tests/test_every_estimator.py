"""Degenerate and untidy input, for every estimator."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp

import dfwlearn

KINDS = [
    kind
    for name in dfwlearn.__all__
    if hasattr(kind := getattr(dfwlearn, name), "fit") and not name.endswith("CV")
]
pytestmark = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)

X = np.random.default_rng(0).integers(1, 20, (40, 3)).astype(float)
y = (X[:, 0] + X[:, 1] / 2 + np.random.default_rng(1).normal(0, 3, 40) > 15).astype(int)
COLUMNS = ["a", "b", "c"]


def make(kind, **options):
    model = kind()
    known = {"random_state": 0} | options
    return model.set_params(**{k: v for k, v in known.items() if k in model.get_params()})


def answer(model, X):
    name = next(n for n in ("decision_function", "predict", "transform") if hasattr(model, n))
    return np.asarray(getattr(model, name)(X))


def filtered():
    table = pd.DataFrame(np.vstack([-np.ones((20, 3)), X]), columns=COLUMNS)
    frame = dd.from_pandas(table.assign(y=np.append(np.zeros(20, int), y)), 6)
    frame = frame[frame["a"] > 0]
    return frame[COLUMNS], frame["y"]


FORMS = {
    "integers": lambda: (X.astype(np.uint8), y.tolist()),
    "polars": lambda: (pl.DataFrame(X, schema=COLUMNS), pl.Series(y)),
    "sparse array": lambda: (sp.csc_array(X), y),
    "one chunk": lambda: (da.from_array(X), da.from_array(y, 7)),
    "empty partitions": filtered,
    "unknown sizes": lambda: tuple(part.values for part in filtered()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_data_gives_the_same_answers(kind, form):
    (data, labels), options = FORMS[form](), {"tol": 1e-7, "max_iter": 1000}
    wanted = answer(make(kind, **options).fit(X, y), X)
    np.testing.assert_allclose(
        answer(make(kind, **options).fit(data, labels), data), wanted, atol=1e-2
    )


@pytest.mark.parametrize(
    "data",
    [
        np.zeros((40, 3)),
        np.full((40, 3), 7.0),
        X[:, :1],
        1e-30 * X,
        1e30 * X,
        X[[0] * 20 + [1] * 20],
    ],
    ids=["zeros", "constant", "one column", "tiny", "huge", "two distinct rows"],
)
def test_degenerate_features_give_a_finite_model(kind, data):
    model = make(kind).fit(data, y)
    assert np.isfinite(answer(model, data)).all()
    assert 0 <= model.gap_ < np.inf


def test_a_failed_refit_changes_nothing(kind):
    model = make(kind).fit(X, y)
    before = answer(model, X)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(np.full((40, 5), np.inf), y + 1)
    np.testing.assert_array_equal(answer(model, X), before)
