"""Exported models: in scikit-learn, in ONNX, and in a process without this package."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from everyone import KINDS, make
from expected import table_of_ids
from numpy.testing import assert_allclose, assert_array_equal
from onnx_graphs import onnx_session
from sklearn.base import is_classifier
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from tables import raw_table, targets_of

import dfwlearn as dfw
from dfwlearn import TableEncoder, to_sklearn
from dfwlearn import TraceNormMultiLabelClassifier as Tagger
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

rng = np.random.default_rng(0)
X = rng.standard_normal((90, 4)) + 1
Z = X @ rng.standard_normal((4, 3)) / 3
COUNTS, LABELS = rng.poisson(np.exp(Z)), np.array(["a", "b", "c", "d"])[X.argmax(axis=1)]
CASES = {
    "targets": (Regressor(standardize=True, standardize_targets=True), Z),
    "one target": (Regressor(1, loss="huber"), Z[:, 0]),
    "one column": (dfw.TraceNormMultiTaskRegressorCV(2, cv=2), Z[:, :1]),
    "counts": (Regressor(1, loss="poisson"), COUNTS),
    "one amount": (Regressor(1, loss="tweedie"), COUNTS[:, 0]),
    "classes": (Classifier(3), LABELS),
    "two classes": (Classifier(3), X[:, 0] > 1),
    "tags": (Tagger(3), Z > 0),
    "two tags": (Tagger(3), Z[:, :2] > 0),
    "against the rest": (Tagger(3), LABELS),
    "lasso": (dfw.FrankWolfeLasso(1), Z[:, 0]),
    "sparse classes": (dfw.FrankWolfeLogisticRegression(2), LABELS),
    "agents": (dfw.DecentralizedMultiTaskRegressor(tol=0, max_iter=3), Z),
}


def assert_same(twin, model, X):
    for method in "predict", "predict_proba", "decision_function":
        if hasattr(model, method):
            found, expected = getattr(twin, method)(X), getattr(model, method)(X)
            assert found.shape == expected.shape
            if expected.dtype.kind == "f":
                assert_allclose(found, expected, atol=1e-9)
            else:
                assert_array_equal(found, expected)


def assert_same_in_onnx(twin, model, X):
    options = {id(twin[-1]): {"zipmap": False}} if is_classifier(twin) else None
    session = onnx_session(twin, X, options)
    feed = {name: X[[name]].to_numpy() for name in X} if hasattr(X, "iloc") else {"X": X}
    expected = model.predict_proba(X) if is_classifier(twin) else model.predict(X)
    assert_allclose(session.run(None, feed)[-1].reshape(expected.shape), expected, 1e-4, 1e-4)


@pytest.mark.filterwarnings("error::UserWarning:sklearn")
@pytest.mark.parametrize("case", CASES)
def test_a_model_predicts_the_same_alone_in_a_pipeline_and_in_onnx(case):
    model, y = CASES[case]
    frame = pd.DataFrame(X, columns=list("wxyz"))
    assert_same(to_sklearn(model.fit(frame, y)), model, frame)
    with pytest.raises(ValueError, match="feature names"):
        to_sklearn(model).predict(frame[list("zyxw")])
    pipeline = make_pipeline(StandardScaler(), model).fit(X, y)
    assert_same(to_sklearn(pipeline), pipeline, X)
    assert_same_in_onnx(to_sklearn(pipeline), pipeline, X.astype(np.float32))


def later_table():
    new = raw_table(seed=1)
    return new.assign(shop=new.shop.replace("east", "unseen"), units=new.units.mask(new.index < 9))


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t,
        lambda t: t.assign(day=t.day.dt.tz_localize("Asia/Tokyo"), wait=t.day - t.day.min()),
        lambda t: t.assign(day=t.day.dt.strftime("%Y-%m-%dT%H:%M:%SZ"), empty=np.nan),
        lambda t: t.assign(code=t.code.mask(t.index < 30), shop=t.shop.replace(np.nan, None)),
        lambda t: t.convert_dtypes(),
        lambda t: t.assign(day=t.day.dt.tz_localize("Asia/Tokyo")).convert_dtypes(
            dtype_backend="pyarrow"
        ),
    ],
)
def test_a_table_encoder_goes_along(change):
    table, new = change(raw_table()), change(later_table())
    Y = targets_of(raw_table()) + 5 * raw_table().shop.isna().to_numpy()[:, None]
    for model, y in (Regressor(), Y), (Regressor(), Y.a), (Classifier(3), Y.a.round() % 3):
        pipeline = make_pipeline(TableEncoder(["code"], min_frequency=9), model).fit(table, y)
        assert_same(to_sklearn(pipeline), pipeline, new)


def test_a_table_without_dates_goes_on_to_onnx():
    columns, singles = ["price", "shop", "code", "on_offer"], {"price": np.float32}
    table, new = (each[columns].astype(singles) for each in (raw_table(), later_table()))
    pipeline = make_pipeline(TableEncoder(["code"]), Regressor()).fit(
        table, targets_of(raw_table())
    )
    assert_same_in_onnx(
        to_sklearn(pipeline), pipeline, new.dropna(subset="shop").astype({"on_offer": int})
    )


def run(script, path, content):
    path.write_bytes(pickle.dumps(content))
    start = f"import pickle, sys, numpy as np\nfile = open({str(path)!r}, 'rb')\n"
    subprocess.run([sys.executable, "-c", start + script], check=True)


def test_it_is_served_without_this_package_and_without_dask(tmp_path):
    table = raw_table()
    pipeline = make_pipeline(TableEncoder(), Regressor()).fit(table, targets_of(table))
    fits = [(pipeline, table), *((model.fit(X, y), X) for model, y in CASES.values())]
    script = """
sys.modules.update(dict.fromkeys(["dfwlearn", "dask", "distributed"]))
for twin, X, expected in pickle.load(file):
    found = twin.predict(X)
    assert np.allclose(found, expected) if expected.dtype.kind == "f" else (found == expected).all()
"""
    run(script, tmp_path / "saved", [(to_sklearn(fit), A, fit.predict(A)) for fit, A in fits])


@table_of_ids
@pytest.mark.slow
def test_our_own_models_open_and_predict_without_distributed(tmp_path):
    A = np.round(X).clip(0, 2)
    models = [make(kind, max_iter=2, tol=0).fit(A, X[:, 1] > 1) for kind in KINDS]
    script = """
models, X = pickle.load(file)
for model in models:
    assert len((model.predict if hasattr(model, "predict") else model.transform)(X)) == len(X)
assert "distributed" not in sys.modules
"""
    run(script, tmp_path / "saved", ([*models, TableEncoder().fit(A)], A))


@pytest.mark.parametrize(
    ("steps", "name"),
    [
        ([dfw.FrankWolfeKernelSVC()], "FrankWolfeKernelSVC"),
        ([dfw.FrankWolfeBoostingClassifier()], "FrankWolfeBoostingClassifier"),
        ([dfw.TraceNormGroupedRegressor(group_column=0)], "TraceNormGroupedRegressor"),
        ([dfw.TraceNormMatrixCompletion(1), Regressor(1)], "TraceNormMatrixCompletion"),
        ([TableEncoder(), StandardScaler(), Regressor(1)], "TableEncoder"),
        ([make_column_transformer((Regressor(1), [0, 1])), Regressor(1)], "MultiTaskRegressor"),
    ],
)
def test_the_rest_is_refused_by_name(steps, name):
    pipeline = make_pipeline(FunctionTransformer(lambda A: A.round()), *steps).fit(X, X[:, 1] > 1)
    with pytest.raises(ValueError, match=f"cannot convert .*{name}"):
        to_sklearn(pipeline)


def test_it_needs_a_fitted_model_and_shares_nothing_with_it():
    with pytest.raises(NotFittedError):
        to_sklearn(Regressor())
    model = dfw.FrankWolfeLasso(1).fit(X, Z[:, 0])
    to_sklearn(model).coef_[:] = 0
    assert model.coef_.any()
