"""What travels, what stays, and what is left, on worker processes."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import joblib
import numpy as np
import pytest
from clusters import eventually, held, local_cluster
from distributed import Client, get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from problems import ESTIMATORS, make
from reference import Audit
from sklearn.model_selection import GridSearchCV

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.engine.base import Engine
from dfwlearn.engine.layout import Chunked
from dfwlearn.engine.partition import Source
from dfwlearn.engine.session import open_engine

pytestmark = pytest.mark.usefixtures("in_rounds")

each_kind = pytest.mark.parametrize("kind", ESTIMATORS)


def lazy(*arrays, size=30):
    return [da.from_array(A, chunks=(size, *A.shape[1:])) for A in arrays]


@each_kind
@pytest.mark.parametrize("representation", ["auto", "low_rank"])
def test_a_cluster_reaches_the_optimum_and_keeps_nothing(client, kind, representation):
    X, y = make(kind)
    model = kind(mu=1, representation=representation, random_state=0).fit(*lazy(X, y))
    audit = Audit(model, X, y)
    assert audit.gap <= 1e-4 * audit.at_zero
    assert eventually(lambda: not held(client), 2)


def test_a_failed_fit_leaves_only_the_users_data(client):
    X, y = dask.persist(*lazy(*make(Classifier)))
    X.sum().compute()
    theirs = {*(key for row in X.__dask_keys__() for key in row), *y.__dask_keys__()}
    with pytest.raises(ValueError, match="epoch 2") as kept:  # its traceback holds the engine
        Classifier(mu=1, power_iter=lambda t: 2 - t).fit(X, y)
    assert eventually(lambda: held(client) == theirs, 2), kept


@each_kind
def test_no_row_reaches_the_driver(client, kind, monkeypatch):
    X = da.random.default_rng(0).standard_normal((40_000, 5), chunks=(7000, 5))
    y = X[:, :3] if kind is Regressor else X[:, :3].argmax(axis=1)
    sizes, gather = [], client._gather

    async def measured(*args, **kwargs):
        result = await gather(*args, **kwargs)
        sizes.append(len(pickle.dumps(result)))
        return result

    monkeypatch.setattr(client, "_gather", measured)
    model = kind(mu=3, tol=1e-2).fit(X, y)
    assert model.score(X, y) > 0.9
    if kind is Regressor:
        assert abs(model.predict(X) - y).mean().compute() < 0.05
    else:
        assert (model.predict(X) == y).mean().compute() == pytest.approx(model.score(X, y))
    assert len(sizes) > 5
    # The state of a run on a sample comes back. One column of one chunk has 56,000 bytes.
    assert max(sizes) < 20_000


@pytest.mark.parametrize("power_iter", [1, 3])
@pytest.mark.parametrize("step", ["diminishing", "line_search"])
def test_vanilla_traffic_is_table_1(client, power_iter, step):
    N, d, m, K = 2, 40, 30, power_iter
    options = {"solver": "vanilla", "step": step, "power_iter": K, "tol": 0, "max_iter": 5}
    history = Regressor(1, **options).fit(*lazy(*make(Regressor, d=d, m=m))).history_
    searches = step == "line_search"  # one more round: two numbers out and two back
    # The loss and <G, W> ride back with a product, and the step's two numbers ride out. The last
    # entry also has the certificate. Workers are sent the random start, which the table omits.
    floats = 2 * N * K * (d + m) + N * (m + 4 + 4 * searches)
    assert_array_equal(np.diff(history["rounds"])[1:-1], 2 * K + searches)
    assert_array_equal(np.diff(history["floats_sent"])[1:-1], floats)


def test_naive_traffic_is_table_1(client):
    N, d, m = 2, 40, 30
    options = {"solver": "vanilla", "step": "diminishing", "oracle": "exact", "tol": 0}
    history = Regressor(1, max_iter=5, **options).fit(*make(Regressor, d=d, m=m)).history_
    assert_array_equal(np.diff(history["rounds"])[1:-1], 1)
    assert_array_equal(np.diff(history["floats_sent"])[1:-1], N * d * m + N * (d + m + 4))


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from arrays_in(item)
    elif hasattr(value, "__dict__") and not isinstance(value, type):
        yield from arrays_in(list(vars(value).values()))


@each_kind
@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
def test_low_rank_messages_are_smaller_than_the_gradient(kind, solver, monkeypatch):
    d, m, sizes, total = 300, 200, [], Engine.sum

    def measured(self, function, *args, **options):
        result = total(self, function, *args, **options)
        sizes.extend(array.size for array in arrays_in([args, result]))
        return result

    monkeypatch.setattr(Engine, "sum", measured)
    options = {"solver": solver, "representation": "low_rank", "tol": 0, "max_iter": 4}
    kind(0.5, **options).fit(*make(kind, n=400, d=d, m=m))
    assert d < max(sizes) <= d * m / 2


@pytest.mark.cluster
def test_partial_sums_are_combined_on_each_worker_and_then_in_a_tree():
    X = da.ones((600, 3), chunks=(50, 3))
    with (
        local_cluster(3, threads_per_worker=2) as cluster,
        Client(cluster),
        dask.config.set({"dfwlearn.fan-in": 2}),
        open_engine([Source("X", X, np.asarray)], Chunked) as engine,
    ):
        with get_task_stream() as stream:
            assert_array_equal(engine.sum(np.sum, 0), [600] * 3)
        assert engine.floats_sent == 3 * 3  # one sum leaves each worker, for twelve chunks
    sums = [task for task in stream.data if task["key"].startswith("dfwlearn-sum")]
    assert len(sums) == 3 + 1  # one on each worker, and one that brings three down to two


def test_concurrent_fits_do_not_interfere(client):
    X, y = make(Classifier)
    options = {"solver": "vanilla", "step": 0.2, "tol": 0, "max_iter": 4, "random_state": 0}
    data, mus = dask.persist(*lazy(X, y)), [0.5, 1, 2]
    with ThreadPoolExecutor(3) as pool:
        models = list(pool.map(lambda mu: Classifier(mu, **options).fit(*data), mus))
    with dask.config.set(scheduler="threads"):
        for mu, model in zip(mus, models, strict=True):
            assert_allclose(model.coef_, Classifier(mu, **options).fit(X, y).coef_, atol=1e-9)


@pytest.mark.parametrize("wrap", [lambda *arrays: arrays, lazy], ids=["numpy", "dask"])
def test_grid_search_under_joblibs_dask_backend(client, wrap):
    X, Y = make(Regressor)
    search = GridSearchCV(Regressor(), {"mu": [0.01, 0.1, 5]}, cv=2, n_jobs=-1, error_score="raise")
    with joblib.parallel_config(backend="dask"):
        assert search.fit(*wrap(X, Y)).best_params_ == {"mu": 5}


@pytest.mark.parametrize("in_memory", [True, False])
def test_fits_inside_tasks_that_fill_every_thread(client, in_memory):
    X, Y = make(Regressor)

    def fit(mu):
        data = (X, Y) if in_memory else (da.from_array(X, (30, 8)), Y)
        return Regressor(mu).fit(*data).singular_values_.sum()

    assert_allclose(client.gather(client.map(fit, [0.1, 0.2, 0.3])), [0.1, 0.2, 0.3], rtol=1e-3)


def test_a_model_from_a_cluster_predicts_without_one(client, tmp_path):
    X, y = make(Classifier)
    model = Classifier(mu=1, tol=1e-2).fit(*lazy(X, y))
    (tmp_path / "saved").write_bytes(pickle.dumps((model, X, model.predict(X))))
    check = "import pickle; m, X, y = pickle.load(open('saved', 'rb')); print(all(m.predict(X)==y))"
    output = subprocess.check_output([sys.executable, "-c", check], cwd=tmp_path, text=True)
    assert output.strip() == "True"
