"""Workers that die, join and retire, and Ctrl-C: all with real processes and signals."""

import gc
import os
import signal
import threading
import time

import dask
import dask.array as da
import pytest
from clusters import eventually, held, local_cluster
from distributed import Client
from expected import large_graph
from numpy.testing import assert_allclose
from problems import make
from reference import Audit, cvxpy_optimum

from dfwlearn import (
    DecentralizedMultiTaskRegressor,
    FrankWolfeBoostingClassifier,
    FrankWolfeKernelSVC,
    FrankWolfeLasso,
    TraceNormMatrixCompletion,
    TraceNormMetricLearner,
)
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.engine.base import Engine
from dfwlearn.engine.cluster.engine import ClusterEngine
from dfwlearn.solvers.corrective.tall import SampledRun

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals"),
    pytest.mark.usefixtures("in_rounds"),
]

OPTIONS = {
    "corrective": {"mu": 2, "tol": 1e-7, "random_state": 0},
    "vanilla": {"mu": 2, "solver": "vanilla", "tol": 0, "max_iter": 6, "random_state": 0},
}


@pytest.fixture(scope="module")
def expendable():
    with local_cluster() as cluster:
        yield cluster


@pytest.fixture
def client(expendable):
    expendable.scale(2)
    with Client(expendable) as client:
        if not eventually(lambda: len(client.nthreads()) == 2):  # a killed one has not come back
            expendable.scale(0)
            eventually(lambda: not client.nthreads())
            expendable.scale(2)
        assert eventually(lambda: len(client.nthreads()) == 2, 60)
        yield client


def undisturbed(kind, solver, X, y):
    with dask.config.set(scheduler="threads"):
        return kind(**OPTIONS[solver]).fit(X, y)


def before_round(monkeypatch, number, action):
    """Run `action` once, just before that round; return a list that shows whether it ran."""
    total, done = Engine.sum, []

    def disturbed(self, *args, **options):
        if self.rounds == number and not done:
            done.append(action())
        return total(self, *args, **options)

    monkeypatch.setattr(Engine, "sum", disturbed)
    return done


def kill_a_worker(client, delay=0.0):
    stored = client.has_what()
    pid = client.run(os.getpid)[max(stored, key=lambda worker: len(stored[worker]))]
    threading.Timer(delay, os.kill, (pid, signal.SIGKILL)).start()


@pytest.mark.parametrize(
    ("kind", "solver", "in_memory", "number", "delay"),
    [
        (Regressor, "corrective", False, 0, 0),
        (Regressor, "corrective", True, 1, 0),
        (Classifier, "corrective", False, 9, 0.01),
        (Classifier, "corrective", True, 5, 0.02),
        (Regressor, "vanilla", False, 6, 0.01),
        (Regressor, "vanilla", True, 7, 0),
        (Classifier, "vanilla", False, 12, 0),
        (Classifier, "vanilla", True, 14, 0.01),
    ],
)
def test_a_killed_worker_changes_nothing(
    client, monkeypatch, kind, solver, in_memory, number, delay
):
    X, y = make(kind)
    expected, workers = undisturbed(kind, solver, X, y), set(client.nthreads())
    done = before_round(monkeypatch, number, lambda: kill_a_worker(client, delay))
    model = kind(**OPTIONS[solver]).fit(X if in_memory else da.from_array(X, (30, 8)), y)
    assert done
    assert not workers <= set(client.nthreads())
    assert_allclose(model.coef_, expected.coef_, atol=1e-7)
    assert eventually(lambda: not held(client))


def before_call(monkeypatch, owner, name, number, action):
    """Run `action` just before that call of a method; return the list of its calls."""
    method, calls = getattr(owner, name), []

    def disturbed(*args):
        calls.append(action() if len(calls) + 1 == number else None)
        return method(*args)

    monkeypatch.setattr(owner, name, disturbed)
    return calls


def test_a_fit_in_tasks_survives_the_worker_that_runs_it(client, monkeypatch):
    X, y = make(Classifier)
    expected, workers = undisturbed(Classifier, "corrective", X, y), set(client.nthreads())
    monkeypatch.setattr("dfwlearn.solvers.corrective.remote._TASK_SECONDS", 0)
    before_call(monkeypatch, ClusterEngine, "in_tasks", 2, lambda: kill_a_worker(client))
    with dask.config.set({"dfwlearn.task-limit": "1MB"}):
        model = Classifier(**OPTIONS["corrective"]).fit(da.from_array(X, (30, 8)), y)
    assert not workers <= set(client.nthreads())
    assert_allclose(model.coef_, expected.coef_, atol=1e-7)


def test_ctrl_c_keeps_the_last_epoch_of_a_fit_in_tasks(client, monkeypatch):
    X, y = make(Classifier)
    monkeypatch.setattr("dfwlearn.solvers.corrective.remote._TASK_SECONDS", 0)
    before_call(
        monkeypatch, ClusterEngine, "in_tasks", 3, lambda: signal.raise_signal(signal.SIGINT)
    )
    model = Classifier(5, tol=0, max_iter=50, warm_start=True, random_state=0)
    with dask.config.set({"dfwlearn.task-limit": "1MB"}), pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert model.n_iter_ == 2
    assert model.history_["objective"][-1] == pytest.approx(Audit(model, X, y).loss)
    assert eventually(lambda: not held(client))


def test_a_sample_that_is_lost_with_its_worker_is_drawn_again(client, monkeypatch, request):
    gc.disable()  # the old sample must be freed without its help
    request.addfinalizer(gc.enable)
    X, y = make(Classifier, n=60_000)
    expected, workers = undisturbed(Classifier, "corrective", X, y), set(client.nthreads())
    before_call(monkeypatch, SampledRun, "_step", 2, lambda: kill_a_worker(client))
    model = Classifier(**OPTIONS["corrective"]).fit(da.from_array(X, (15_000, 8)), y)
    assert not workers <= set(client.nthreads())
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    assert eventually(lambda: not held(client))


def die_once(flag, block):
    if not flag.exists():
        flag.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return block


def test_a_worker_killed_while_loading(client, tmp_path):
    X, Y = make(Regressor)
    parts = [dask.delayed(die_once)(tmp_path / "flag", X[i : i + 60]) for i in (0, 60)]
    lazy = da.concatenate([da.from_delayed(part, (60, 8), float) for part in parts])
    model = Regressor(**OPTIONS["corrective"]).fit(lazy, Y)
    assert_allclose(model.coef_, undisturbed(Regressor, "corrective", X, Y).coef_, atol=1e-7)


@large_graph
def test_a_worker_that_joins_takes_a_share_and_one_that_retires_is_not_missed(client, monkeypatch):
    X, y = make(Classifier, n=24_000, d=100)
    expected, first = undisturbed(Classifier, "vanilla", X, y), set(client.nthreads())

    def join():
        client.cluster.scale(3)
        client.wait_for_workers(3)
        time.sleep(1.1)  # the engine looks for new workers once a second

    def retire():
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
        client.retire_workers([min(first)], close_workers=True)
        return [count for worker, count in executed.items() if worker not in first]

    before_round(monkeypatch, 3, join)
    newcomers = before_round(monkeypatch, 15, retire)
    model = Classifier(**OPTIONS["vanilla"]).fit(da.from_array(X, (6000, 100)), y)
    assert newcomers[0][0] >= 10
    assert_allclose(model.coef_, expected.coef_, atol=1e-7)


def test_data_that_cannot_be_recomputed(client, monkeypatch):
    X, y = make(Classifier)
    parts = client.scatter([X[:60], X[60:]])
    lazy = da.concatenate([da.from_delayed(part, (60, 8), float) for part in parts])
    pids = client.run(os.getpid).values()
    before_round(monkeypatch, 3, lambda: [os.kill(pid, signal.SIGKILL) for pid in pids])
    with pytest.raises(RuntimeError, match="lost with a worker and cannot be recomputed"):
        Classifier(mu=2).fit(lazy, y)


@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.cluster
@pytest.mark.slow
def test_no_worker_left(monkeypatch, in_memory):
    X, y = make(Classifier)
    with local_cluster(1) as cluster, Client(cluster) as client:
        before_round(
            monkeypatch, 3, lambda: cluster.scale(0) or eventually(lambda: not client.nthreads())
        )
        with (
            dask.config.set({"dfwlearn.worker-timeout": "1s"}),
            pytest.raises(RuntimeError, match="no worker for 1 seconds"),
        ):
            Classifier(mu=2).fit(X if in_memory else da.from_array(X, (30, 8)), y)
        assert eventually(lambda: not held(client))


@pytest.mark.parametrize("solver", ["corrective", "vanilla"])
@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_ctrl_c_keeps_the_last_epoch(request, monkeypatch, solver, where):
    client = request.getfixturevalue("client") if where == "cluster" else None
    X, y = make(Classifier)
    interrupt = threading.Timer(0.005, os.kill, (os.getpid(), signal.SIGINT))
    before_round(monkeypatch, 20, interrupt.start)
    before_round(monkeypatch, 28, interrupt.join)  # later, only rounding would be left to gain
    model = Classifier(5, solver=solver, tol=0, max_iter=10**6, warm_start=True, random_state=0)
    with pytest.raises(KeyboardInterrupt):
        model.fit(da.from_array(X, (30, 8)), y)
    assert client is None or eventually(lambda: not held(client), 2)
    audit = Audit(model, X, y)
    assert model.history_["objective"][-1] == pytest.approx(audit.loss)
    assert audit.loss < audit.at_zero
    assert audit.loss - cvxpy_optimum(X, y, softmax=True, mu=5) - 1e-6 <= model.gap_ < audit.at_zero
    assert model.history_["rounds"][-1] < 30  # the interrupt ended the fit, and did so at once
    assert model.set_params(max_iter=1).fit(X, y).history_["objective"][0] <= audit.loss


@pytest.mark.parametrize("kind", [TraceNormMatrixCompletion, TraceNormMetricLearner])
@pytest.mark.parametrize("in_memory", [False, True])
def test_completion_and_metric_learning_survive_a_killed_worker(
    client, monkeypatch, kind, in_memory
):
    X, y = make(Classifier, n=2100, d=5)
    if kind is TraceNormMatrixCompletion:
        X[X > 1] = float("nan")
    with dask.config.set(scheduler="threads"):
        expected = kind(2, tol=1e-7, random_state=0).fit(X, y)
    number = expected.history_["rounds"][0] - 2
    done = before_round(monkeypatch, number, lambda: kill_a_worker(client))
    model = kind(2, tol=1e-7, random_state=0).fit(X if in_memory else da.from_array(X, 600), y)
    assert done
    assert_allclose(model.transform(X), expected.transform(X), atol=1e-2)
    assert eventually(lambda: not held(client))


@pytest.mark.parametrize(
    ("kind", "solver", "number"),
    [
        (FrankWolfeLasso, "vanilla", 4),
        (FrankWolfeKernelSVC, "vanilla", 5),
        (FrankWolfeKernelSVC, "corrective", 2),
        (FrankWolfeBoostingClassifier, "corrective", 3),
    ],
)
def test_the_sparse_models_survive_a_killed_worker(client, monkeypatch, kind, solver, number):
    X, y = make(Classifier, m=2)
    model = kind(solver=solver, tol=0, max_iter=5, random_state=0)
    with dask.config.set(scheduler="threads"):
        expected = model.fit(X, y).history_["objective"]
    done = before_round(monkeypatch, number, lambda: kill_a_worker(client))
    assert_allclose(model.fit(da.from_array(X, (30, 8)), y).history_["objective"], expected, 1e-6)
    assert done
    assert eventually(lambda: not held(client))


def test_agents_survive_a_killed_worker(client):
    def kill(epoch):
        if epoch.number == 2:
            kill_a_worker(client, 0.01)

    X, Y = make(Regressor)
    model, workers = DecentralizedMultiTaskRegressor(tol=0, max_iter=6), set(client.nthreads())
    with dask.config.set(scheduler="threads"):
        expected = model.fit(X, Y).coef_
    assert_allclose(model.set_params(callback=kill).fit(X, Y).coef_, expected, atol=1e-8)
    assert not workers <= set(client.nthreads())
    assert eventually(lambda: not held(client))
