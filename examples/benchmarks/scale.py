"""Memory, scaling and overhead, on threads and on worker processes on loopback."""

import gc
import tempfile
import time
from functools import partial

import dask
import dask.array as da
import numpy as np
import psutil
import scipy.sparse as sp
from distributed import wait
from timing import PeakMemory, best_time, cluster, row, run_parts

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.datasets import make_low_rank_classification, make_low_rank_regression
from dfwlearn.engine.partition import Source
from dfwlearn.engine.session import open_engine


def gigabytes(size):
    return f"{size / 1e9:.2f} GB"


def larger_than_memory():
    X, Y = make_low_rank_regression(2_000_000, 200, 20, noise=0.1, chunks=10_000, random_state=0)
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"X": X, "Y": Y, "y": Y.argmax(axis=1)}
        dask.compute([A.to_zarr(f"{folder}/{name}", compute=False) for name, A in arrays.items()])
        X, Y, y = (da.from_zarr(f"{folder}/{name}") for name in arrays)
        fits = [(Regressor(1), Y), (Classifier(3), y)]
        row("X", gigabytes(X.nbytes))
        for model, target in fits:
            with PeakMemory() as memory:
                seconds, _ = best_time(lambda m=model, t=target: m.fit(X, t), 1, [2])
            row("threads", model, seconds, model.history_["rounds"][-1], gigabytes(memory.peak))
        with cluster(2, memory_limit="500MB") as client:
            workers = set(client.nthreads())
            for model, target in fits:
                seconds, _ = best_time(lambda m=model, t=target: m.fit(X, t), 1, [2])
                killed = len(workers - set(client.nthreads()))
                row("2 x 500 MB", model, seconds, model.history_["rounds"][-1], f"{killed} killed")


def huge_sparse():
    n, d, m, topics, each = 200_000, 200_000, 5000, 20, 50
    rng = np.random.default_rng(0)
    y = rng.integers(m, size=n)
    # A fifth of a row's words come from the 100 of its class's topic, and the rest from anywhere.
    words = rng.integers(d, size=(n, each))
    words[:, :10] = 100 * (y % topics)[:, None] + rng.integers(100, size=(n, 10))
    X = sp.csr_matrix(
        (np.ones(words.size), words.ravel(), np.arange(0, words.size + 1, each)), (n, d)
    )
    with PeakMemory() as memory:
        seconds, model = best_time(lambda: Classifier(300, random_state=0).fit(X, y), 1, [2])
        right = np.mean(model.predict(X) % topics == y % topics)
    rounds = model.history_["rounds"][-1]
    row(f"rank {model.rank_}", seconds, rounds, f"topic right {right:.1%}", gigabytes(memory.peak))


def more_rows():
    row("rows", "default fit (s)", "passes", "driver's peak")
    with cluster(2):
        for n in (500_000, 5_000_000):
            X, y = make_low_rank_classification(
                n, 100, 30, noise=0.1, chunks=50_000, random_state=0
            )
            with PeakMemory() as memory:
                seconds, model = best_time(partial(Classifier(random_state=0).fit, X, y), 1, [1])
            row(n, seconds, model.history_["passes"][-1], gigabytes(memory.peak))


def many_epochs():
    X, Y = make_low_rank_regression(2000, 20, 20, noise=1, chunks=1000, random_state=0)
    # The scheduler's logs are rings of 100,000 entries; shorter ones let any leak of ours show.
    rings = {"distributed.admin.low-level-log-length": 100, "distributed.admin.log-length": 100}
    with dask.config.set(rings), cluster(2) as client:
        seen = {}

        def watch(epoch):
            if epoch.number in (200, 1000, 2000):
                gc.collect()
                tasks = len(client.cluster.scheduler.tasks)
                seen[epoch.number] = tasks, psutil.Process().memory_info().rss

        options = {"solver": "vanilla", "step": "diminishing", "power_iter": 1, "callback": watch}
        seconds = np.diff(
            Regressor(1, tol=0, max_iter=2001, **options).fit(X, Y).history_["seconds"]
        )
        row("epoch", "ms per epoch", "scheduler's tasks", "scheduler and driver (MB)")
        for epoch, (tasks, memory) in seen.items():
            row(
                epoch, 1e3 * np.median(seconds[epoch - 190 : epoch - 1]), tasks, round(memory / 1e6)
            )
        row("tasks left", len(client.cluster.scheduler.tasks))


def nothing(*_):
    return 0.0


def milliseconds(*actions):
    """Return the median time of each action, taken in turns."""
    times = np.empty((300, len(actions)))
    for cells in times:
        for index, action in enumerate(actions):
            started = time.perf_counter()
            action()
            cells[index] = time.perf_counter() - started
    return (1e3 * np.median(times, axis=0)).tolist()


def overhead():
    sources = [Source("X", da.random.random((80_000, 100), chunks=(10_000, 100)), np.asarray)]
    with open_engine(sources) as engine:
        row("round on threads (ms)", *milliseconds(lambda: engine.sum(nothing)))
    with cluster(2) as client, open_engine(sources) as engine:
        workers = list(client.nthreads())

        def submit(worker):
            return client.submit(nothing, pure=False, workers=[worker])

        row("round on 2 workers (ms)", "submit and gather on each, in turn", "on both at once")
        row(
            *milliseconds(
                lambda: engine.sum(nothing),
                lambda: [submit(worker).result() for worker in workers],
                lambda: client.gather([submit(worker) for worker in workers]),
            )
        )


def spin(rows):
    A = np.ones((1000, 1000), np.float32)
    return sum((A @ A)[0, 0] for _ in range(rows))


def second_worker():
    row("workers", "fit (s)", "rounds", "bare matrix products (s)")
    X, y = make_low_rank_classification(400_000, 100, 1000, chunks=50_000, random_state=0)
    for workers in (1, 2):
        with cluster(workers) as client:
            data = dask.persist(X, y)
            wait(data)
            model = Classifier(30, tol=0, max_iter=2, random_state=0)
            seconds, _ = best_time(lambda m=model, d=data: m.fit(*d), 2, [1])
            bare, _ = best_time(
                lambda: client.gather(client.map(spin, [100, 100], pure=False)), 2, [1]
            )
            row(workers, seconds, model.history_["rounds"][-1], bare)


if __name__ == "__main__":
    run_parts(larger_than_memory, huge_sparse, more_rows, many_epochs, overhead, second_worker)
