"""What a cluster's delay adds to small fits, and how often a fit reads data on disk."""

import tempfile
from functools import partial

import dask.array as da
import data
import numpy as np
import scipy.sparse as sp
import zarr
from sklearn.preprocessing import scale
from timing import CPU_COUNT, PeakMemory, best_time, cluster, row, run_parts

import dfwlearn

WORKER_BYTES = 700e6  # a third of it goes to the interpreter and the libraries
CHUNK_ROWS = 5000


def _small_fits():
    X, y = data.panel("classes")["penbased"]
    X = scale(X)
    images, characters, *_ = data.omniglot()
    words, tags, *_ = data.delicious()
    classifier = dfwlearn.TraceNormMultinomialClassifier
    holes = np.where(np.random.default_rng(0).random(X.shape) < 0.2, np.nan, X)
    return {
        "penbased, mu=30": (classifier(30), X, y),
        "penbased, auto": (classifier(), X, y),
        "Omniglot, mu=200": (classifier(200), images, characters),
        "CLINC150 embeddings, mu=1500": (classifier(1500), *data.clinc()[:2]),
        "delicious as targets, auto": (
            dfwlearn.TraceNormMultiTaskRegressor(),
            sp.csr_matrix(words),
            tags.astype(np.float32),
        ),
        "completion of penbased": (dfwlearn.TraceNormMatrixCompletion(), holes, None),
        "metric of penbased": (dfwlearn.TraceNormMetricLearner(), X, y),
        "Lasso on penbased": (dfwlearn.FrankWolfeLasso(), X[:, 1:], X[:, 0]),
        "sparse logistic on penbased": (dfwlearn.FrankWolfeLogisticRegression(), X, y == y[0]),
    }


def small():
    fits = {
        name: partial(model.set_params(random_state=0).fit, X, y)
        for name, (model, X, y) in _small_fits().items()
    }
    on_threads = {name: best_time(fit, 2, [CPU_COUNT])[0] for name, fit in fits.items()}
    row("fit", "threads (s)", "2 workers (s)")
    with cluster(2):
        for name, fit in fits.items():
            row(name, on_threads[name], best_time(fit, 2, [CPU_COUNT])[0])


def _write_shifted_fashion(folder, size):
    """Store copies of Fashion-MNIST, each shifted by other pixels, until they take `size` bytes."""
    X, y, *_ = data.fashion()
    images = X.astype(np.float32).reshape(-1, 28, 28)
    shifts = sorted(np.ndindex(5, 5), key=lambda shift: np.hypot(*np.subtract(shift, 2)))
    shifts = np.subtract(shifts[: int(np.ceil(size / images.nbytes))], 2)
    shape = len(shifts) * len(X), X.shape[1]
    stored = zarr.open(folder, mode="w", shape=shape, chunks=(CHUNK_ROWS, shape[1]), dtype="f4")
    for number, shift in enumerate(shifts):
        copy = np.roll(images, shift, axis=(1, 2)).reshape(X.shape)
        stored[number * len(X) : (number + 1) * len(X)] = copy
    return np.tile(y, len(shifts))


def from_disk():
    """Fit a Zarr array of three times the workers' memory. It also runs on release 0.1.0."""
    with tempfile.TemporaryDirectory() as folder:
        y = da.from_array(_write_shifted_fashion(folder, 3 * 2 * WORKER_BYTES), CHUNK_ROWS)
        X = da.from_zarr(folder)
        model = dfwlearn.TraceNormMultinomialClassifier(30, random_state=0)
        with cluster(2, memory_limit=WORKER_BYTES) as client, PeakMemory() as memory:
            workers = set(client.nthreads())
            seconds, _ = best_time(lambda: model.fit(X, y), 1, [CPU_COUNT])
            killed = len(workers - set(client.nthreads()))
    history = model.history_
    rounds = history["rounds"][-1]
    passes = history["passes"][-1] if "passes" in history else rounds
    row("rows", "GB", "seconds", "rounds", "passes", "workers killed", "driver's growth (GB)")
    growth = (memory.peak - memory.start) / 1e9
    row(len(y), X.nbytes / 1e9, seconds, rounds, float(passes), killed, growth)


if __name__ == "__main__":
    run_parts(small, from_disk)
