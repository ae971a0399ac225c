"""How near the chunk kernels come to this machine's limits, and the peak memory of a fit."""

import data
import numpy as np
from timing import PeakMemory, best_time, row, run_parts

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.datasets import make_low_rank_classification, make_low_rank_regression
from dfwlearn.kernels import gram, losses, passes
from dfwlearn.kernels.chunk import Chunk
from dfwlearn.kernels.matrix import Centre


def seconds(run):
    return best_time(run, 7, [1])[0]


def gemm_rate(dtype):
    A, B = np.ones((2, 1500, 1500), dtype)
    return 2 * 1500**3 / seconds(lambda: A @ B)


def rates():
    """One thread, one chunk, at the shapes of the speed benchmark."""
    rng = np.random.default_rng(0)
    row("kernel", "ms", "share of GEMM rate", "share of bandwidth")
    shapes = [(3630, 784, 242, 53), (30_000, 784, 10, 9), (20_000, 1000, 1000, 10)]
    for n, d, m, r in shapes:
        X, y = rng.standard_normal((n, d)), rng.integers(m, size=n)
        chunk = Chunk(X, y, None, losses.Softmax(), m, Centre(None, np.zeros(d)))
        at = passes.Point(
            rng.standard_normal((d, r)) / d**0.5, rng.standard_normal((m, r)), np.zeros(m)
        )
        taken = seconds(lambda c=chunk, at=at: passes.evaluate(c, at, np.float32))
        flops, read = 2 * n * r * (2 * d + 3 * m), seconds(lambda X=X: X @ X[0])
        share = flops / taken / gemm_rate(np.float32)
        row(
            f"softmax, {n} x {d}, {m} classes, rank {r}",
            1e3 * taken,
            f"{share:.0%}",
            f"{read / taken:.0%}",
        )
    zero = Centre(None, np.zeros(d))
    chunk = Chunk(X, X[::-1].copy(), None, losses.Squared(), d, zero, zero)
    taken = seconds(lambda: gram.normal_equations(chunk))
    row(
        f"normal equations, {n} x {d}",
        1e3 * taken,
        f"{3 * n * d * d / taken / gemm_rate(float):.0%}",
        "",
    )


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
    run_parts(rates, fashion, paper_regression, paper_classification)
