"""Default fits of Parquet files that are twice the size of the workers' memory."""

import signal
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import KilledWorker
from sklearn.linear_model import SGDClassifier
from timing import cluster, row, run_parts

from dfwlearn import TraceNormMultinomialClassifier, TraceNormMultiTaskRegressor

N_FILES, ROWS, D, M, RANK = 96, 62_500, 128, 30, 8
WORKER_BYTES = 750e6
PEER_SECONDS = 120  # over twice our fit
FEATURES, TARGETS = [f"x{j}" for j in range(D)], [f"y{k}" for k in range(M)]


def part(seed, draw=0):
    """Return one file's rows: a falling spectrum, and a class and targets from a low-rank model."""
    shared, rng = np.random.default_rng(draw), np.random.default_rng([draw, seed + 1])
    W = shared.standard_normal((D, RANK)) @ shared.standard_normal((RANK, M)) / 3
    X = rng.standard_normal((ROWS, D), np.float32) / np.arange(1, D + 1, dtype=np.float32) ** 0.5
    scores = X @ W.astype(np.float32)
    Y = scores + rng.standard_normal(scores.shape, np.float32)
    table = pd.DataFrame(np.hstack([X, Y]), columns=FEATURES + TARGETS)
    return table.assign(label=(scores + rng.gumbel(size=scores.shape)).argmax(axis=1))


def write(folder, draw=0):
    for seed in range(N_FILES):
        part(seed, draw).to_parquet(
            f"{folder}/{seed:03}.parquet", index=False, use_dictionary=False
        )


def fit(folder, model, target, draw):
    columns = FEATURES + (target if isinstance(target, list) else [target])
    with cluster(2, memory_limit=WORKER_BYTES) as client:
        frame, workers = dd.read_parquet(folder), set(client.nthreads())
        readings = []
        for _ in range(2):  # the first also imports pyarrow
            started = time.perf_counter()
            dd.read_parquet(folder, columns=columns).map_partitions(lambda p: p.sum()).compute()
            readings.append(time.perf_counter() - started)
        started = time.perf_counter()
        model.fit(frame[FEATURES], frame[target])
        seconds, killed = time.perf_counter() - started, len(workers - set(client.nthreads()))
    test, history = part(N_FILES, draw), model.history_
    row("one reading (s)", "fit (s)", "ratio", "rounds", "passes", "workers killed", "test score")
    figures = seconds / min(readings), history["rounds"][-1], history["passes"][-1], killed
    row(min(readings), seconds, *figures, model.score(test[FEATURES], test[target]))


def incremental_sgd(X, y):
    from dask_ml.wrappers import Incremental

    # Averaging makes one reading of the rows far more accurate than the default does.
    each = SGDClassifier(loss="log_loss", average=True, random_state=0)
    return Incremental(each).fit(X, y, classes=np.arange(M))


def one_logistic_regression(X, y):
    """Fit the first class against the rest: dask-ml has no multinomial model."""
    from dask_ml.linear_model import LogisticRegression

    return LogisticRegression(solver="lbfgs").fit(X, y == 0)


def _stop(*_):
    raise TimeoutError(f"stopped after {PEER_SECONDS} s")


def as_array(folder, columns, dtype):
    """Return a chunk for each file; `to_dask_array` would join the files of X and y differently."""
    read = dask.delayed(lambda path: pd.read_parquet(path, columns=columns).to_numpy())
    paths = sorted(Path(folder).iterdir())
    return da.concatenate([da.from_delayed(read(p), (ROWS, len(columns)), dtype) for p in paths])


def fit_peer(folder, peer):
    signal.signal(signal.SIGALRM, _stop)
    with cluster(2, memory_limit=WORKER_BYTES) as client:
        workers = set(client.nthreads())
        X, y = as_array(folder, FEATURES, np.float32), as_array(folder, ["label"], int)[:, 0]
        started = time.perf_counter()
        signal.alarm(PEER_SECONDS)
        try:
            model, test = peer(X, y), part(N_FILES)
            seconds, guesses = time.perf_counter() - started, model.predict(test[FEATURES].values)
            truth = test["label"] == 0 if guesses.dtype == bool else test["label"]
            outcome = seconds, float(np.mean(guesses == truth))
        except (TimeoutError, KilledWorker) as error:
            outcome = time.perf_counter() - started, repr(error)[:60]
        finally:
            signal.alarm(0)
        row(peer.__name__, *outcome, f"{len(workers - set(client.nthreads()))} killed")


def defaults():
    for draw in range(3):
        with tempfile.TemporaryDirectory() as folder:
            write(folder, draw)
            fit(folder, TraceNormMultiTaskRegressor(random_state=0), TARGETS, draw)
            fit(folder, TraceNormMultinomialClassifier(random_state=0), "label", draw)


def peers():
    with tempfile.TemporaryDirectory() as folder:
        write(folder)
        fit_peer(folder, incremental_sgd)
        fit_peer(folder, one_logistic_regression)


if __name__ == "__main__":
    run_parts(defaults, peers)
