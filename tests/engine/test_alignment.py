"""Rows stay with their targets, in every estimator."""

import gc
import warnings
import weakref
from functools import cache

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine
from everyone import KINDS, SCORED, SUPERVISED, answer, each, make, objective
from expected import distinct_ids
from numpy.testing import assert_allclose

import dfwlearn as dfw

COLUMNS = list("abc")
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(rng.standard_normal((240, 3)), columns=COLUMNS)
TABLE = TABLE.assign(y=1 * (TABLE.a > TABLE.b), w=rng.random(240), key=np.arange(240) % 12)
KEYS = pd.DataFrame({"key": range(12), "other": 1.0})

REORDERINGS = {
    "merge": lambda frame: frame.merge(dd.from_pandas(KEYS, 4), on="key", broadcast=False),
    "shuffle": lambda frame: frame.shuffle("key"),
    "set_index": lambda frame: frame.set_index("key"),
    "sample": lambda frame: frame.map_partitions(lambda part: part.sample(frac=1), meta=TABLE),
}


def lazy(how=None):
    frame = dd.from_pandas(TABLE, 4)
    return REORDERINGS[how](frame) if how else frame


@cache
def fitted_in_memory(kind, weighted):
    with dask.config.set(scheduler="threads"):
        return make(kind).fit(TABLE[COLUMNS], TABLE.y, *[TABLE.w] * weighted)


def check_fit_after(how, kind):
    frame, weighted = lazy(how), kind is not dfw.TraceNormMetricLearner
    wanted = fitted_in_memory(kind, weighted)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", ".* its own group")  # column "a" stands in for the ids
        model = make(kind).fit(frame[COLUMNS], frame.y, *[frame.w] * weighted)
        if weighted:
            score = wanted.score(TABLE[COLUMNS], TABLE.y, TABLE.w)
            assert wanted.score(frame[COLUMNS], frame.y, frame.w) == pytest.approx(score)
    assert objective(model) == pytest.approx(objective(wanted), rel=0.01)


@each(SUPERVISED)
@pytest.mark.parametrize("how", REORDERINGS)
@distinct_ids
def test_a_reordered_frame_gives_the_same_model(kind, how):
    check_fit_after(how, kind)


@each([dfw.TraceNormMultiTaskRegressor, dfw.FrankWolfeLasso])
@pytest.mark.parametrize("how", REORDERINGS)
def test_a_reordered_frame_gives_the_same_model_on_a_cluster(client, kind, how):
    check_fit_after(how, kind)


def test_an_agents_lazy_pair_is_computed_together_and_matched_by_name(scheduler):
    frame, model = lazy("sample"), dfw.DecentralizedMultiTaskRegressor(warm_start=True)
    wanted = make(type(model)).fit_agents([(TABLE[COLUMNS], TABLE.y)] * 2).coef_
    model.fit_agents([(frame[COLUMNS], frame.y), (TABLE[COLUMNS[::-1]], TABLE.y)])
    assert_allclose(model.coef_, wanted, atol=1e-6)
    assert_allclose(
        model.fit_agents([(TABLE[COLUMNS[::-1]], TABLE.y)] * 2).coef_, wanted, atol=1e-3
    )
    with pytest.raises(ValueError, match=r"warm_start.*columns"):
        model.fit_agents([(TABLE[["a", "b", "w"]], TABLE.y)] * 2)
    with pytest.warns(UserWarning, match="agent 1.*same index labels"):
        model.fit_agents([(TABLE[COLUMNS], TABLE.y), (TABLE[COLUMNS], TABLE.y[::-1])])


@each(SUPERVISED)
@pytest.mark.parametrize(
    "wrap", [lambda X: X, lambda X: dd.from_pandas(X, 3)], ids=["pandas", "dask"]
)
@distinct_ids
def test_the_same_labels_in_another_order_get_a_warning(kind, wrap):
    X, y = wrap(TABLE[COLUMNS]), TABLE.y.iloc[[*range(238), 239, 238]]
    with pytest.warns(UserWarning, match="X and y have the same index labels in different orders"):
        model = make(kind).fit(X, y)
    if kind in SCORED:
        with pytest.warns(UserWarning, match="X and sample_weight have the same index"):
            model.score(X, TABLE.y.to_numpy(), TABLE.w[::-1])


def test_labels_that_merely_differ_or_are_cut_otherwise_get_none():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for y in (TABLE.y.set_axis(range(5, 245)), dd.from_pandas(TABLE.y, 7)):
            dfw.FrankWolfeLasso().fit(lazy()[COLUMNS], y)


@pytest.mark.parametrize("how", ["merge", "shuffle", "set_index"])
def test_values_of_a_shuffled_frame_get_a_warning_unless_it_is_persisted(scheduler, how):
    frame, model = lazy(how), dfw.TraceNormMultiTaskRegressor(3)
    with pytest.warns(UserWarning, match="may be misaligned"):
        model.fit(frame[COLUMNS].values, frame.y.values)
    frame = frame.persist()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert (
            model.fit(frame[COLUMNS].values, frame.y.values).score(TABLE[COLUMNS].values, TABLE.y)
            > 0.6
        )


@each(KINDS)
@distinct_ids
def test_parquet_is_read_once_and_only_its_selected_columns(kind, tmp_path, monkeypatch):
    lazy().assign(text="unwanted").to_parquet(tmp_path)
    reads, read = [], ArrowDatasetEngine._read_table

    def spy(*args, **kwargs):
        table = read(*args, **kwargs)
        reads.append(table.column_names)
        return table

    monkeypatch.setattr(ArrowDatasetEngine, "_read_table", spy)
    frame = dd.read_parquet(tmp_path)
    model = make(kind, scoring="r2").fit(frame[COLUMNS], frame.y)
    assert len(reads) == 4
    assert_allclose(answer(model, frame[COLUMNS]), answer(model, TABLE[COLUMNS]))
    assert len(reads) == 8
    assert not {"text", "key"} & set().union(*reads)


@each(KINDS)
@distinct_ids
def test_nothing_keeps_the_input_alive(kind):
    X = da.from_array(TABLE[COLUMNS].to_numpy(), 100).persist()
    chunk = weakref.ref(next(getattr(v, "value", v) for v in X.dask.values()))
    gc.disable()
    try:
        model = make(kind).fit(X, TABLE.y.to_numpy())
        del X
        assert chunk() is None, model
    finally:
        gc.enable()


@each(SCORED)
@pytest.mark.parametrize("lazy_y", [True, False])
@distinct_ids
def test_score_holds_few_chunks_at_a_time(kind, lazy_y):
    X, y, alive, most = TABLE[COLUMNS].to_numpy(), TABLE.y.to_numpy(), [], [0]

    def read(block):
        block = block.copy()
        alive.append(weakref.ref(block))
        most[0] = max(most[0], sum(ref() is not None for ref in alive))
        return block

    model, rows = make(kind).fit(X, y), da.from_array(X, 6).map_blocks(read, meta=X[:0, :0])
    with dask.config.set(scheduler="sync"):
        score = model.score(rows, da.from_array(y, 50) if lazy_y else y)
    assert score == pytest.approx(model.score(X, y))
    assert len(alive) == 40
    assert most[0] <= 4


def test_dasks_callbacks_see_the_load_and_no_round():
    X, graphs = np.random.default_rng(0).standard_normal((40_000, 10)), []
    with dask.config.set(num_workers=2), Callback(start=graphs.append):
        model = dfw.TraceNormMultinomialClassifier(1).fit(da.from_array(X, 10_000), X[:, 0] > 0)
        dfw.DecentralizedMultiTaskRegressor().fit(X, X[:, :3])
    assert model.history_["rounds"][-1] > len(graphs) == 1
