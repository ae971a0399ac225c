"""How near the kernels come to this machine's limits, and what they do for a whole fit."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import data
import numpy as np
import scipy.sparse as sp
from timing import PeakMemory, best_time, row, run_parts

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.datasets import make_low_rank_classification, make_low_rank_regression
from dfwlearn.kernels import fused, passes
from dfwlearn.kernels.chunk import Chunk, Point
from dfwlearn.kernels.losses.likelihoods import Logistic, Softmax
from dfwlearn.kernels.moments import column_moments
from dfwlearn.models.completion.chunk import EntriesChunk
from dfwlearn.models.completion.offsets import Offsets

REPEATS = 7


def best_of_each(*runs):
    """Time the runs in turn on one BLAS thread, since a machine's speed drifts."""
    rounds = [[best_time(run, 1, [1])[0] for run in runs] for _ in range(REPEATS)]
    return np.min(rounds, axis=0).tolist()


def chunk_of(X, y):
    centre = column_moments(X, None).centre(True)
    if y.ndim == 2:
        return Chunk(X, sp.csr_matrix(y > 0), None, Logistic(), y.shape[1], centre)
    classes, codes = np.unique(y, return_inverse=True)
    return Chunk(X, codes, None, Softmax(), len(classes), centre)


def both_passes(chunk, rank):
    """Return one evaluation in single precision by NumPy, and the same compiled."""
    rng = np.random.default_rng(0)
    d, m = chunk.X.shape[1], chunk.n_outputs
    at = Point(rng.standard_normal((d, rank)) / d**0.5, rng.standard_normal((m, rank)), np.zeros(m))
    fast = dataclasses.replace(chunk, instructions=fused.INSTRUCTION_SETS[0], cache={})
    return [partial(passes.evaluate, one, at, np.float32) for one in (chunk, fast)]


def dense_problems():
    yield "Fashion-MNIST", *data.fashion()[:2], 9
    yield "Omniglot", *data.omniglot()[:2], 53
    yield "CLINC150 embeddings", *data.clinc()[:2], 49
    yield "delicious, multi-label", *data.delicious()[:2], 73
    yield "1,000 classes", *make_low_rank_classification(20_000, 1000, 1000, random_state=0), 10


def rates():
    """One thread and one chunk. The limits are a large matrix product, and reading X once."""
    A, B = np.ones((2, 1500, 1500), np.float32)
    limits, gains = ("of GEMM rate", "of bandwidth"), ("2 threads", "GEMM on 2 threads")
    row("data", "rank", "NumPy (ms)", "compiled (ms)", *limits, *gains)
    for name, X, y, rank in dense_problems():
        chunk = chunk_of(X, y)
        slow, fast = both_passes(chunk, rank)
        with ThreadPoolExecutor(2) as pool:
            times = best_of_each(
                slow,
                fast,
                lambda fast=fast, pool=pool: list(pool.map(lambda _: fast(), range(2))),
                lambda: A @ B,
                lambda pool=pool: list(pool.map(lambda _: A @ B, range(2))),
                lambda X=X: X @ X[0],
            )
        by_numpy, taken, twice, gemm, gemm_twice, read = times
        flops = 2 * len(X) * rank * (2 * X.shape[1] + 3 * chunk.n_outputs)
        shares = f"{flops / taken / (2 * len(A) ** 3 / gemm):.0%}", f"{read / taken:.0%}"
        gains = 2 * taken / twice, 2 * gemm / gemm_twice
        row(name, rank, 1e3 * by_numpy, 1e3 * taken, *shares, *gains)


def sparse():
    pairs, ratings, *_ = data.movielens()
    A = sp.csr_matrix((ratings, tuple(pairs.T)))
    entries = EntriesChunk.of(0, A, A.shape[0], Offsets(np.zeros(A.shape[1]), 1.0), None)
    row("data", "rank", "NumPy (ms)", "compiled (ms)", "ratio")
    for name, chunk, rank in [
        ("CLINC150 TF-IDF", chunk_of(*data.clinc_tfidf()[:2]), 149),
        ("MovieLens", entries, 40),
    ]:
        slow, fast = best_of_each(*both_passes(chunk, rank))
        row(name, rank, 1e3 * slow, 1e3 * fast, slow / fast)


def fits():
    row("data", "NumPy (s)", "compiled (s)", "ratio")
    for name, load, mu in [("Fashion-MNIST", data.fashion, 30), ("embeddings", data.clinc, 1500)]:
        fit = partial(Classifier(mu, random_state=0).fit, *load()[:2])
        times = []
        for kind in ("numpy", "compiled"):
            with dask.config.set({"dfwlearn.kernels": kind}):
                times.append(best_time(fit, 2)[0])
        row(name, *times, times[0] / times[1])


def peak(name, model, X, y):
    with PeakMemory() as memory:
        model.fit(X, y)
    size = X.nbytes + y.nbytes
    row(
        name,
        f"{size / 1e6:.0f} MB",
        f"{1 + (memory.peak - memory.start) / size:.2f} times the data",
    )


def fashion():
    peak("Fashion-MNIST", Classifier(30), *data.fashion()[:2])


def paper_regression():
    peak("paper's least squares", Regressor(1), *make_low_rank_regression(100_000, 1000, 1000))


def paper_classification():
    peak(
        "paper's classification", Classifier(50), *make_low_rank_classification(100_000, 1000, 1000)
    )


if __name__ == "__main__":
    run_parts(rates, sparse, fits, fashion, paper_regression, paper_classification)
