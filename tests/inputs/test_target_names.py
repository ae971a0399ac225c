"""The column names of y."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from everyone import each, make

import dfwlearn
from dfwlearn import TraceNormMultiTaskRegressor as Regressor

X = np.random.default_rng(0).standard_normal((40, 3))
Y = pd.DataFrame(1.0 * (X > 0), columns=["red", "green", "blue"])
WARM = [Regressor, dfwlearn.TraceNormMultiLabelClassifier, dfwlearn.DecentralizedMultiTaskRegressor]
KINDS = [*WARM, dfwlearn.TraceNormMultiTaskRegressorCV, dfwlearn.TraceNormMultiLabelClassifierCV]
FRAMES = {
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=2),
}
REORDERED = "same order.*Column 1 of y is 'blue', where fit had 'green'"


def quick(kind, **options):
    return make(kind, mu=2.0, max_iter=2, tol=0, **options)


@each(KINDS)
def test_names_are_kept_checked_and_dropped(kind):
    model = quick(kind).fit(X, Y)
    assert model.target_names_in_.tolist() == ["red", "green", "blue"]
    assert model.score(X, Y) == pytest.approx(model.score(X, Y.to_numpy()))
    with pytest.raises(ValueError, match=REORDERED):
        model.score(X, Y[["red", "blue", "green"]])
    with pytest.raises(ValueError, match=r"unseen in fit: \['pink'\].*missing: \['red'\]"):
        model.score(X, Y.rename(columns={"red": "pink"}))
    model.fit(X, Y.to_numpy()).score(X, Y)
    assert not hasattr(model, "target_names_in_")


@each(WARM[:2])
@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_every_kind_of_frame_has_names(kind, frame):
    model = quick(kind).fit(X, frame(Y))
    assert model.target_names_in_.tolist() == ["red", "green", "blue"]
    with pytest.raises(ValueError, match=REORDERED):
        model.score(X, frame(Y[["red", "blue", "green"]]))


@each(WARM)
def test_a_warm_start_learns_names_keeps_them_and_checks_them(kind):
    model = quick(kind, warm_start=True).fit(X, Y.to_numpy()).fit(X, Y).fit(X, Y.to_numpy())
    history = model.history_
    with pytest.raises(ValueError, match=REORDERED):
        model.fit(X, Y[["red", "blue", "green"]])
    assert model.history_ is history
    assert model.target_names_in_.tolist() == ["red", "green", "blue"]


@pytest.mark.parametrize(
    "y", [Y.set_axis([0, 1, 2], axis=1), Y.set_axis([0, "a", 2], axis=1), Y.red]
)
def test_only_a_frame_whose_labels_are_all_strings_has_names(y):
    assert not hasattr(quick(Regressor).fit(X, y), "target_names_in_")


def test_a_failed_fit_keeps_the_names_and_a_path_has_them():
    model = quick(Regressor).fit(X, Y)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X * np.nan, Y.add_prefix("dark "))
    for fitted in [model, *dfwlearn.trace_norm_path(model, X, Y, mus=[1, 2])]:
        assert fitted.target_names_in_.tolist() == ["red", "green", "blue"]


def test_a_fit_from_agents_drops_the_names():
    model = quick(dfwlearn.DecentralizedMultiTaskRegressor).fit(X, Y)
    assert not hasattr(model.fit_agents([(X, Y.red), (X, Y.blue)]), "target_names_in_")
