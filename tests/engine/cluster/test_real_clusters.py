"""Clusters as they really are: paused, restricted, queued, adaptive, and losing workers."""

import threading
import time

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
from clusters import eventually, held, local_cluster
from distributed import Client, Status, get_task_stream, get_worker
from expected import large_graph
from numpy.testing import assert_allclose
from problems import make

import dfwlearn as dfw
from dfwlearn import TraceNormMultinomialClassifier as Classifier

pytestmark = pytest.mark.usefixtures("in_rounds")

X, y = make(Classifier, m=2)
FEW = {"tol": 0, "max_iter": 3, "random_state": 0}


def on_threads(model, *data):
    with dask.config.set(scheduler="threads"):
        return model.fit(*data).history_["objective"]


@pytest.fixture(scope="module")
def own_cluster():
    with local_cluster(memory_limit=0) as cluster:  # without a limit, nothing resumes a worker
        yield cluster


@pytest.fixture
def client(own_cluster):
    with Client(own_cluster) as client:
        client.wait_for_workers(2)
        yield client
        set_status(client, Status.running, list(client.nthreads()))


def set_status(client, status, workers):
    client.run(lambda dask_worker: setattr(dask_worker, "status", status), workers=workers)


@pytest.mark.parametrize("when", ["before", "during"])
@pytest.mark.slow
def test_a_paused_worker_is_gone_round(client, when):
    def pause(epoch=None):
        set_status(client, Status.paused, [min(client.nthreads())])

    wanted = on_threads(Classifier(2, **FEW), X, y)
    if when == "before":
        pause()
        time.sleep(0.2)
    model = Classifier(2, callback=pause, **FEW).fit(X, y)
    assert_allclose(model.history_["objective"], wanted)


def test_a_task_that_is_queued_on_a_paused_worker_is_sent_elsewhere(client, monkeypatch):
    def pause_unknown_to_the_scheduler(dask_worker):
        dask_worker.state.running = False

    def tell_the_scheduler():
        set_status(client, Status.paused, [worker])

    monkeypatch.setattr("dfwlearn.engine.cluster.engine._PAUSE_SECONDS", 0.5)
    worker, wanted = min(client.nthreads()), on_threads(Classifier(2, **FEW), X, y)

    def pause(epoch):
        if epoch.number == 1:
            client.run(pause_unknown_to_the_scheduler, workers=[worker])
            threading.Timer(0.3, tell_the_scheduler).start()

    assert_allclose(Classifier(2, callback=pause, **FEW).fit(X, y).history_["objective"], wanted)


async def give_resource(dask_worker):
    await dask_worker.set_resources(R=1)


@pytest.mark.parametrize(
    "kind", [Classifier, dfw.FrankWolfeLasso, dfw.DecentralizedMultiTaskRegressor]
)
@pytest.mark.parametrize("by", ["resources", "workers"])
@pytest.mark.slow
def test_annotations_around_a_fit_are_obeyed(client, kind, by):
    only = max(client.nthreads())
    client.run(give_resource, workers=[only])
    with (
        get_task_stream() as stream,
        dask.annotate(**{by: {"R": 1} if by == "resources" else [only]}),
    ):
        kind(tol=0, max_iter=2).fit(X, da.from_array(y, 50))
    assert {task["worker"] for task in stream.data} == {only}


def only_on(block, worker):
    assert get_worker().address == worker
    time.sleep(0.02)
    return block


@pytest.mark.parametrize("kind", [Classifier, dfw.FrankWolfeLasso])
@pytest.mark.slow
def test_the_annotations_of_an_input_are_kept(client, kind):
    worker, rows = min(client.nthreads()), da.from_array(X, (10, 8))
    with dask.annotate(workers=[worker]):
        rows = rows.map_blocks(only_on, worker, meta=X[:0, :0])
    assert kind(2, **FEW).fit(rows, y).score(rows, y) > 0.5


@pytest.mark.parametrize("lazy", ["X", "y", "neither"])
def test_the_scheduler_holds_no_rows(client, lazy):
    def size(dask_scheduler):
        return sum(len(cloudpickle.dumps(task.run_spec)) for task in dask_scheduler.tasks.values())

    rng, sizes = da.random.default_rng(0), []
    A, B = (rng.standard_normal((20_000, 5), chunks=10_000) for _ in range(2))
    A, B = (part if name == lazy else part.compute() for name, part in (("X", A), ("y", B)))
    options = {"callback": lambda _: sizes.append(client.run_on_scheduler(size)), "max_iter": 1}
    dfw.TraceNormMultiTaskRegressor(1, tol=0, **options).fit(A, B)
    if lazy == "neither":
        dfw.DecentralizedMultiTaskRegressor(tol=0, **options).fit_agents([(A, B[:, 0])] * 2)
    assert max(sizes) < 50_000  # either input has 800,000 bytes


@large_graph
def test_agents_rows_stay_on_a_busy_worker(client):
    home, rng, pairs = min(client.nthreads()), np.random.default_rng(0), []
    for i in range(30):
        rows = rng.standard_normal((1500, 150))
        pairs += client.scatter({f"rows-{i}": (rows, rows[:, 0])}, workers=[home]).values()
    dfw.DecentralizedMultiTaskRegressor(max_iter=1, tol=0).fit_agents(pairs)
    logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
    moved = [key for log in logs.values() for entry in log for key in entry["keys"]]
    assert not [key for key in moved if str(key).startswith("rows")]


@pytest.mark.cluster
@pytest.mark.slow
def test_a_fit_waits_for_the_first_worker_and_says_so_and_the_cluster_then_adapts(monkeypatch):
    monkeypatch.setattr("dfwlearn.engine.cluster.connection._QUIET_SECONDS", 0.1)
    monkeypatch.setattr("dfwlearn.engine.settings._LOST_WORKER_WAIT", "0.1s")
    rows, counts = np.random.default_rng(0).standard_normal((200_000, 8)), []

    def until_two(epoch):
        counts.append(len(client.nthreads()))
        return counts[-1] > 1

    with local_cluster(0) as cluster, Client(cluster) as client:
        limits = {"maximum": 2, "interval": "100ms", "target_duration": "1ms", "wait_count": 99}
        threading.Timer(1.5, cluster.adapt, kwargs=limits).start()
        with pytest.warns(UserWarning, match="Waiting for a worker"):
            Classifier(5, solver="vanilla", tol=0, callback=until_two).fit(
                rows, rows.argmax(axis=1)
            )
    assert counts[-1] == 2


@pytest.mark.parametrize("kind", [Classifier, dfw.FrankWolfeKernelSVC, dfw.FrankWolfeLasso])
def test_rows_that_come_back_in_another_order_stop_the_fit(client, kind):
    def forget_the_blocks(dask_scheduler):
        for task in [
            t for t in dask_scheduler.tasks.values() if "block" in str(t.key) and t.who_has
        ]:
            for worker in list(task.who_has):
                dask_scheduler.release_worker_data(task.key, worker.address, "lost")
                dask_scheduler.stream_comms[worker.address].send(
                    {"op": "free-keys", "keys": [task.key], "stimulus_id": "lost"}
                )

    def shuffled(block):
        return np.random.default_rng().permutation(block)

    table = da.from_array(np.c_[X, y], (30, 9)).map_blocks(shuffled, meta=X[:0, :0])
    model = kind(callback=lambda _: client.run_on_scheduler(forget_the_blocks), **FEW)
    with pytest.raises(RuntimeError, match="rows that Dask computed again differ"):
        model.fit(table[:, :8], table[:, 8])
    assert eventually(lambda: not held(client))
