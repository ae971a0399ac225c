"""Your own loss: recover a low-rank W from noisy measurements y_i = <A_i, W>."""

import numpy as np

from dfwlearn import check_gradient, frank_wolfe


class TraceRegression:
    quadratic = True  # optional: the line search then takes one exact step

    def __init__(self, shape):
        self.shape = shape

    def loss(self, W, A, y):
        return 0.5 * np.sum((np.tensordot(A, W) - y) ** 2)

    def gradient(self, W, A, y):
        return np.tensordot(np.tensordot(A, W) - y, A, axes=1)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 30))
    A = rng.standard_normal((600, 40, 30))  # half as many measurements as unknowns
    y = np.tensordot(A, truth) + 0.1 * rng.standard_normal(600)

    task = TraceRegression(truth.shape)
    check_gradient(task, (A[:20], y[:20]))
    solution = frank_wolfe(task, (A, y), mu=np.linalg.norm(truth, "nuc"), random_state=0)
    error = np.linalg.norm(solution.W_ - truth) / np.linalg.norm(truth)
    print(f"{solution}\nRelative error: {error:.1%}")
