"""Bad input gets an error that names its cause, and nothing is lost."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from problems import ESTIMATORS, make
from sklearn.exceptions import NotFittedError

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

each_kind = pytest.mark.parametrize("kind", ESTIMATORS)


@pytest.fixture(params=["numpy", "dask", "dask of unknown length"])
def wrap(request):
    def wrap(A):
        if request.param == "numpy":
            return A
        lazy = da.from_array(A, chunks=(25, *A.shape[1:]))
        return lazy if request.param == "dask" else lazy[da.ones(len(A), dtype=bool, chunks=25)]

    return wrap


def never_computed(shape):
    return da.from_delayed(dask.delayed(lambda: 1 / 0)(), shape, float)


@each_kind
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_values_that_are_not_finite(kind, wrap, value, word):
    X, y = make(kind)
    bad_X, bad_y, bad_w = X.copy(), y.astype(float), np.ones(120)
    bad_X[-1, 5] = bad_y[-1] = bad_w[-1] = value
    with pytest.raises(ValueError, match=f"X contains {word}.* in column 5"):
        kind().fit(wrap(bad_X), wrap(y), np.arange(120) < 100)
    with pytest.raises(ValueError, match=f"y contains {word}"):
        kind().fit(wrap(X), wrap(bad_y))
    with pytest.raises(ValueError, match=f"sample_weight contains {word}"):
        kind().fit(wrap(X), wrap(y), wrap(bad_w))
    with pytest.raises(ValueError, match=f"X contains {word}.* in column 5"):
        np.asarray(kind().fit(X, y).predict(wrap(bad_X)))


@each_kind
def test_lengths(kind, wrap):
    X, y = make(kind)
    with pytest.raises(ValueError, match="X has 120 rows, y has 119 rows"):
        kind().fit(wrap(X), wrap(y[1:]))
    with pytest.raises(ValueError, match="sample_weight has 7 rows"):
        kind().fit(wrap(X), wrap(y), wrap(np.ones(7)))
    with pytest.raises(ValueError, match="no rows"):
        kind().fit(wrap(X[:0]), wrap(y[:0]))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.full(120, "a"), "only one class: 'a'"),
        (np.linspace(0, 1, 120), "continuous"),
        (np.array(["a", None] * 60, dtype=object), "label is missing"),
        (np.array(["a", pd.NA] * 60, dtype=object), "label is missing"),
        (np.array(["a"] * 100 + [1] * 20, dtype=object), "cannot be sorted"),
        (np.zeros((120, 2)), "1d array"),
    ],
)
def test_labels(wrap, y, message):
    with pytest.raises(ValueError, match=message):
        Classifier().fit(wrap(make(Classifier)[0]), wrap(y))


@each_kind
@pytest.mark.parametrize(("weight", "message"), [(-1.0, "negative"), (0.0, "non-zero")])
def test_weights(kind, wrap, weight, message):
    X, y = make(kind)
    with pytest.raises(ValueError, match=message):
        kind().fit(wrap(X), y, wrap(np.full(120, weight)))


@pytest.mark.parametrize(
    ("class_weight", "message"),
    [({0: -1}, "non-negative"), ({"cat": 2}, "'cat'"), ("even", "even")],
)
def test_class_weights(class_weight, message):
    with pytest.raises(ValueError, match=f"class_weight.*{message}"):
        Classifier(class_weight=class_weight).fit(*make(Classifier))


@each_kind
@pytest.mark.parametrize(
    "options",
    [
        *({"mu": value} for value in (0, -1, np.nan, np.inf, "big", None, True)),
        *({"power_iter": value} for value in (0, 1.5, "sqrt", lambda t: 0, lambda t: 0.5)),
        *({"step": value} for value in (0, 1.5, "fast")),
        *({name: "unknown"} for name in Regressor().get_params() if not name.endswith("_targets")),
        {"alpha": 0},
        {"max_iter": 0},
        {"tol": -1},
        {"mu": 1, "alpha": 1},
        {"step": 0.1, "solver": "corrective"},
        {"oracle": "exact", "representation": "low_rank"},
        {"oracle": "exact", "power_iter": 2},
    ],
    ids=lambda options: "-".join(options),
)
def test_parameters_are_refused_by_name_before_any_work(kind, options):
    kind = kind if options.keys() <= kind().get_params().keys() else Regressor
    with pytest.raises(ValueError, match=".*".join(options)):
        kind(**options).fit(never_computed((10, 3)), never_computed((10,)))


@pytest.mark.parametrize("options", [{"representation": "dense"}, {"oracle": "exact"}], ids=str)
def test_a_forced_option_that_cannot_fit_is_refused_at_once(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.*10,000,000 x.*iB.*low_rank"):
        Regressor(**options).fit(never_computed((10, 10**7)), never_computed((10, 10**6)))


def test_vanilla_refuses_scores_that_cannot_fit():
    n = 1_000_000
    with pytest.raises(ValueError, match=r"1,000,000 x 500,000 scores.*iB.*corrective"):
        Classifier(solver="vanilla").fit(np.arange(n)[:, None], np.arange(n) // 2)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, lambda c: dd.from_dict(c, 3)])
def test_frames_name_the_column(frame):
    X, y = make(Classifier, d=3)
    columns = dict(zip(["age", "height", "size"], X.T, strict=True))
    with pytest.raises(ValueError, match="Column 'city' of X is not numeric"):
        Classifier().fit(frame(columns | {"city": ["Lille"] * 120}), y)
    with pytest.raises(ValueError, match="Column 'day' of X is not numeric"):
        Classifier().fit(frame(columns | {"day": np.arange(120).astype("M8[ms]")}), y)
    with pytest.raises(ValueError, match="Column 'city' of y is not numeric"):
        Regressor().fit(X, frame(columns | {"city": ["Lille"] * 120}))
    with pytest.raises(ValueError, match=r"NaN.* in column 'height'"):
        Classifier().fit(frame(columns | {"height": [1.0] * 119 + [None]}), y)
    model = Classifier().fit(frame(columns), y)
    with pytest.raises(ValueError, match=r"(?s)same order.*Column 0 is 'size'.*'age'"):
        model.predict(frame(dict(reversed(columns.items()))))
    columns["width"] = columns.pop("size")
    with pytest.raises(ValueError, match=r"(?s)unseen at fit time.*width.*missing.*size"):
        model.predict(frame(columns))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.array([[1.0, "a"]] * 4, dtype=object), "Column 1 of X is not numeric"),
        (da.from_array(np.array([["a"]] * 4)), "Column 0 of X is not numeric"),
        (np.ma.masked_equal(np.eye(4), 1), "NaN"),
        (sp.csr_matrix(np.diag([1, 1, np.nan, 1])), "NaN.* column 2"),
        (np.diag([1, 1e200, 1, 1]), "too large.* column 1"),
        (pd.DataFrame({"a": pd.array([1, 2, None, 4], dtype="Int64")}), "NaN.* column 'a'"),
        (da.ones(4), "Reshape your data"),
        (da.ones((4, 2, 2)), "3 dimensions"),
        (da.ones((4, 2))[:, da.ones(2) > 0], "unknown number of columns"),
        (dask.delayed(np.eye)(4), "Dask Delayed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_features(X, message):
    with pytest.raises(ValueError, match=message):
        Regressor().fit(X, np.arange(4))


def test_a_missing_value_on_a_worker_is_reported(client):
    X, y = make(Classifier)
    X[-1, 2] = np.nan
    with pytest.raises(ValueError, match=r"NaN.* column 2"):
        Classifier().fit(da.from_array(X, chunks=(30, 8)), y)


@each_kind
def test_a_failed_fit_changes_nothing(kind):
    X, y = make(kind)
    model = kind(mu=1)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X * np.nan, y)
    with pytest.raises(NotFittedError):
        model.predict(X)
    assert vars(model) == vars(kind(mu=1))
    before = pickle.dumps(model.fit(X, y))
    with pytest.raises(ValueError, match="gave 0 for epoch 3"):
        model.set_params(power_iter=lambda t: int(t < 3), tol=0).fit(X[:, :4], y)
    assert pickle.dumps(model.set_params(power_iter="log", tol=1e-4)) == before


@each_kind
def test_a_warm_start_refuses_another_shape(kind):
    model = kind(warm_start=True).fit(*make(kind))
    if kind is not Classifier:  # which takes new classes
        with pytest.raises(ValueError, match="warm_start"):
            model.fit(*make(kind, m=4))
    with pytest.raises(ValueError, match="features"):
        model.fit(*make(kind, d=4))


@each_kind
@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
def test_inputs_are_not_modified(kind, solver):
    X, y = make(kind)
    w = np.linspace(0, 2, 120)
    for A in (X, y, w):
        A.setflags(write=False)
    options = {"mu": 1, "solver": solver, "tol": 0, "max_iter": 3, "random_state": 0}
    expected = kind(**options).fit(X, y, w)
    # Every entry is stored as two halves, in descending order of column.
    columns = np.tile(np.arange(8)[::-1].repeat(2), 120)
    parts = X[:, ::-1].repeat(2, axis=1).ravel() / 2, columns, np.arange(121) * 16
    untidy = sp.csr_matrix(parts, copy=True)
    np.testing.assert_allclose(kind(**options).fit(untidy, y, w).coef_, expected.coef_, atol=1e-6)
    for now, before in zip((untidy.data, untidy.indices, untidy.indptr), parts, strict=True):
        assert_array_equal(now, before)
