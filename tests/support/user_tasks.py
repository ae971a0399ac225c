"""Tasks as users would write them, each with the same loss in cvxpy."""

import numpy as np
from scipy.special import expit, huber


class Trace:
    """Measurements of W whose designs, and so gradients, are not symmetric."""

    quadratic = True

    def __init__(self, shape):
        self.shape = shape

    def data(self, rng, n=60):
        A = rng.standard_normal((n, *self.shape))
        return A, np.tensordot(A, rng.standard_normal(self.shape)) + rng.standard_normal(n)

    def loss(self, W, A, y):
        return 0.5 * np.sum((np.tensordot(A, W) - y) ** 2)

    def gradient(self, W, A, y):
        return np.tensordot(np.tensordot(A, W) - y, A, axes=1)

    def cvxpy(self, cp, W, A, y):
        return 0.5 * cp.sum_squares(A.reshape(len(A), -1) @ cp.vec(W, order="C") - y)


class Huber:
    def __init__(self, shape):
        self.shape = shape

    def data(self, rng, n=60):
        X = rng.standard_normal((n, self.shape[0])) * np.logspace(-1, 1, self.shape[0])
        return X, X @ rng.standard_normal(self.shape) + rng.standard_t(2, (n, self.shape[1]))

    def loss(self, W, X, Y):
        return huber(1, X @ W - Y).sum()

    def gradient(self, W, X, Y):
        return X.T @ np.clip(X @ W - Y, -1, 1)

    def cvxpy(self, cp, W, X, Y):
        return 0.5 * cp.sum(cp.huber(X @ W - Y, 1))


class Bilinear:
    """A logistic loss of x^T W z."""

    def __init__(self, shape):
        self.shape = shape

    def data(self, rng, n=80):
        X, Z = (rng.standard_normal((n, side)) for side in self.shape)
        return X, Z, np.sign(X[:, 0] * Z[:, 0] - X[:, 1] * Z[:, 1] + rng.standard_normal(n))

    def loss(self, W, X, Z, y):
        return np.logaddexp(0, -y * ((X @ W) * Z).sum(axis=1)).sum()

    def gradient(self, W, X, Z, y):
        return X.T @ (Z * (-y * expit(-y * ((X @ W) * Z).sum(axis=1)))[:, None])

    def cvxpy(self, cp, W, X, Z, y):
        return cp.sum(cp.logistic(-cp.multiply(y, cp.sum(cp.multiply(X @ W, Z), axis=1))))


class Nearest:
    """The distance to a stack of matrices."""

    quadratic = True

    def __init__(self, shape):
        self.shape = shape

    def loss(self, W, A):
        return 0.5 * ((W - A) ** 2).sum()

    def gradient(self, W, A):
        return (W - A).sum(axis=0)


class Squares:
    def __init__(self, shape):
        self.shape = shape

    def loss(self, W, X, Y):
        return 0.5 * ((X @ W - Y) ** 2).sum()

    def gradient(self, W, X, Y):
        return X.T @ (X @ W - Y)


class Recursive(Squares):
    """Least squares with every optional extra, as in Appendix B of the paper."""

    quadratic = True

    def prepare(self, X, Y):
        return X.T @ X, X.T @ Y, (Y**2).sum()

    def loss(self, W, xx, xy, yy):
        return 0.5 * (np.vdot(W, xx @ W) + yy) - np.vdot(W, xy)

    def gradient(self, W, xx, xy, yy):
        return xx @ W - xy

    def curvature(self, W, D, xx, xy, yy):
        return np.vdot(D, xx @ D)

    def update(self, G, keep, u, v, xx, xy, yy):
        return keep * (G + xy) + np.outer(xx @ u, v) - xy


def cvxpy_least(loss, shape, domain, mu=None, alpha=None):
    """Return the least value of ``loss(cp, W)`` over a domain."""
    import cvxpy as cp

    W = cp.Variable(
        shape, **{"symmetric": {"symmetric": True}, "psd": {"PSD": True}}.get(domain, {})
    )
    norm = cp.trace(W) if domain == "psd" else cp.normNuc(W)
    value = loss(cp, W) + (alpha * norm if alpha else 0)
    return cp.Problem(cp.Minimize(value), [] if alpha else [norm <= mu]).solve(solver=cp.CLARABEL)
