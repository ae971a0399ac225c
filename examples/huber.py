"""Your own loss: multi-task regression that shrugs off outliers, on Dask arrays."""

import dask.array as da
import numpy as np
from scipy.special import huber

from dfwlearn import TraceNormMultiTaskRegressor, frank_wolfe
from dfwlearn.datasets import make_low_rank_regression


class Huber:
    def __init__(self, shape, delta):
        self.shape, self.delta = shape, delta

    def loss(self, W, X, Y):
        return huber(self.delta, X @ W - Y).sum()

    def gradient(self, W, X, Y):
        return X.T @ np.clip(X @ W - Y, -self.delta, self.delta)


if __name__ == "__main__":
    X, Y, W = make_low_rank_regression(5000, 50, 40, noise=0.01, coef=True, random_state=0)
    Y += 5 * (np.random.default_rng(0).random(Y.shape) < 0.02)
    X, Y = da.from_array(X, (1000, -1)), da.from_array(Y, (1000, -1))

    robust = frank_wolfe(Huber(W.shape, delta=0.02), (X, Y), mu=1, random_state=0).W_
    plain = TraceNormMultiTaskRegressor(mu=1, random_state=0).fit(X, Y).coef_.T
    errors = [np.linalg.norm(guess - W) / np.linalg.norm(W) for guess in (robust, plain)]
    print("Relative error: {:.1%} with the Huber loss, {:.1%} with least squares".format(*errors))
