"""A fit leaves nothing behind: no work, no change to the global generator, no blocked thread."""

import signal
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from clusters import eventually, local_cluster
from distributed import Client, Event
from numpy.testing import assert_allclose
from problems import make

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultinomialClassifierCV as ClassifierCV
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn import TraceNormMultiTaskRegressorCV as RegressorCV
from dfwlearn.engine.local import LocalEngine

ENDLESS = {"mus": [3.0], "cv": 2, "tol": 0, "max_iter": 10**8}


def interrupt_main_thread():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@pytest.mark.parametrize(("kind", "search"), [(Regressor, RegressorCV), (Classifier, ClassifierCV)])
def test_ctrl_c_stops_the_threads_of_the_folds(monkeypatch, kind, search):
    in_lane, started, stopped = LocalEngine._in_lane, threading.Barrier(2), []

    def watched(engine, call):
        if started.wait(60) == 0:
            threading.Timer(0.2, interrupt_main_thread).start()
        with pytest.raises(CancelledError):
            in_lane(engine, call)
        stopped.append(True)

    monkeypatch.setattr(LocalEngine, "_in_lane", watched)
    monkeypatch.setattr("dfwlearn.engine.local._GIL_FLOPS", 0)
    with dask.config.set(num_workers=2, scheduler="threads"), pytest.raises(KeyboardInterrupt):
        search(**ENDLESS).fit(*make(kind))
    assert eventually(lambda: len(stopped) == 2)


@pytest.mark.parametrize(("kind", "search"), [(Regressor, RegressorCV), (Classifier, ClassifierCV)])
def test_ctrl_c_frees_the_workers_from_the_folds(client, kind, search):
    solving = Event("solving")
    solving.clear()
    waiter = threading.Thread(target=lambda: solving.wait(60) and interrupt_main_thread())
    waiter.start()

    def schedule(epoch):
        if epoch == 3:
            Event("solving").set()
        return 1

    with pytest.raises(KeyboardInterrupt):
        search(power_iter=schedule, **ENDLESS).fit(*make(kind))
    waiter.join()

    def executing(dask_worker):
        return dask_worker.state.executing_count

    assert eventually(lambda: not any(client.run(executing).values()))


@pytest.mark.parametrize("is_global", [True, False])
def test_a_generator_is_never_rewound(client, is_global):
    rng, drawn = np.random.mtrand._rand if is_global else np.random.RandomState(0), []

    def draw(_=None):
        drawn.extend(rng.random_sample(50))

    model = Classifier(2, tol=1e-7, callback=draw, random_state=None if is_global else rng)
    model.fit(*make(Classifier))
    draw()
    assert len(set(drawn)) == len(drawn) > 50


@pytest.mark.parametrize("model", [Classifier(2), ClassifierCV([2.0], cv=2)], ids=["one", "folds"])
def test_a_schedule_that_cannot_be_pickled_stays_on_the_driver(client, model):
    lock = threading.Lock()

    def schedule(epoch):
        with lock:
            return 2

    fitted = model.set_params(power_iter=schedule).fit(*make(Classifier))
    assert set(fitted.history_["power_iter"]) == {2}


@pytest.mark.cluster
def test_threads_that_a_task_starts_do_not_wait_for_its_place():
    X, y = make(Classifier)
    model = Classifier(2, tol=1e-9, random_state=0)

    def in_threads():
        model.fit(da.from_array(X, 50), y)  # after which the worker has a default client
        with ThreadPoolExecutor(1) as pool:
            return [pool.submit(model.fit, A, y).result().coef_ for A in (X, da.from_array(X, 50))]

    with local_cluster(n_workers=1) as cluster, Client(cluster) as client:
        results = client.submit(in_threads).result(timeout=120)
    for coef in results:
        assert_allclose(coef, model.fit(X, y).coef_, atol=1e-4)
