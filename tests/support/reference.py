"""Dense NumPy and cvxpy versions of the problems, which share no code with the package."""

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax
from sklearn.base import is_classifier


def dense(A):
    return np.asarray(A.toarray() if sp.issparse(A) else A, dtype=float)


def weights_of(model):
    """Return W (d x m) and b from the public attributes, with a column for every class."""
    W, b = np.atleast_2d(model.coef_).T.astype(float), np.atleast_1d(model.intercept_).astype(float)
    if is_classifier(model) and len(b) == 1:
        return np.hstack([-W, W]) / 2, np.hstack([-b, b]) / 2
    return W, b


def trace_norm(W):
    return np.linalg.svd(W, compute_uv=False).sum()


def one_hot(y):
    return (np.asarray(y)[:, None] == np.unique(y)).astype(float)


def loss_and_residual(scores, Y, w, softmax):
    """Least squares skips the NaN in Y."""
    if softmax:
        logs = log_softmax(scores, axis=1)
        return -(w @ (Y * logs).sum(axis=1)), w[:, None] * (np.exp(logs) - Y)
    errors = np.where(np.isnan(Y), 0, scores - Y)
    return 0.5 * (w @ (errors**2).sum(axis=1)), w[:, None] * errors


class Audit:
    """The objective and gap of a fitted model, recomputed from `coef_` with a dense SVD."""

    def __init__(self, model, X, y, w=None):
        X, softmax = dense(X), is_classifier(model)
        Y = one_hot(y) if softmax else dense(y).reshape(len(X), -1)
        w = np.ones(len(X)) if w is None else np.asarray(w, float)
        W, b = weights_of(model)
        empty = np.zeros_like(b)
        if model.fit_intercept:  # the same problem, but an offset in X costs no digits
            mean = w @ X / w.sum()
            X, b, empty = X - mean, b + mean @ W, w @ np.nan_to_num(Y) / (w @ ~np.isnan(Y))
            empty = np.log(np.maximum(empty, 1e-300)) if softmax else empty
        self.at_zero = loss_and_residual(np.zeros(Y.shape) + empty, Y, w, softmax)[0]
        self.loss, R = loss_and_residual(X @ W + b, Y, w, softmax)
        G = X.T @ R
        self.norm, self.sigma, inner = trace_norm(W), np.linalg.norm(G, 2), np.vdot(G, W)
        self.intercept_slope = np.abs(R.sum(axis=0)).max() / w.sum() * model.fit_intercept
        alpha = getattr(model, "alpha", None)
        self.objective = self.loss + (alpha or 0) * self.norm
        if alpha:
            scale = min(1, alpha / self.sigma)
            # Least squares has its dual in closed form.
            dual = scale * ((1 if softmax else 2 - scale) * self.loss - inner)
            self.gap = self.objective - max(dual, 0)
        else:
            self.gap = inner + model.mu_ * self.sigma


def cvxpy_optimum(X, y, *, softmax, mu=None, alpha=None, fit_intercept=True, w=None):
    """Return the least value of the objective."""
    import cvxpy as cp

    Y = one_hot(y) if softmax else y
    w = np.ones(len(X)) if w is None else w
    W, b = cp.Variable((X.shape[1], Y.shape[1])), cp.Variable((1, Y.shape[1]))
    scores = X @ W + np.ones((len(X), 1)) @ b if fit_intercept else X @ W
    if softmax:
        loss = w @ (cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(Y, scores), axis=1))
    else:
        seen = np.sqrt(w)[:, None] * ~np.isnan(Y)
        loss = 0.5 * cp.sum_squares(cp.multiply(seen, scores - np.nan_to_num(Y)))
    if alpha:
        problem = cp.Problem(cp.Minimize(loss + alpha * cp.normNuc(W)))
    else:
        problem = cp.Problem(cp.Minimize(loss), [cp.normNuc(W) <= mu])
    return problem.solve(solver=cp.CLARABEL)


def accuracy_of(model):
    """Return how far two fits at this `tol` can differ, on data of about unit scale.

    The loss is quadratic near its optimum, so a gap of ``tol * F0`` leaves an error of its root.
    """
    return 2 * model.tol**0.5
