"""Each estimator's objective from its public attributes, and a rival model found by cvxpy.

The optimum is no higher than the objective of any feasible model. So a `gap_` that is less than
the distance to a witness is false, however roughly the witness was solved.
"""

import warnings

import cvxpy as cp
import numpy as np
from reference import one_hot, trace_norm, weights_of
from scipy.special import logsumexp

LONG = np.longdouble


class NoWitnessError(Exception):
    """The reference has failed, so nothing can be said of the gap."""


def solved(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for options in (
        {"solver": cp.CLARABEL},
        {"solver": cp.SCS, "max_iters": 300, "time_limit_secs": 2},
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(**options)
            except BaseException as error:  # Clarabel's panics are no Exception
                if type(error).__name__ not in ("SolverError", "PanicException"):
                    raise
                continue
        if all(variable.value is not None for variable in objective.variables()):
            return True
    return False


def finite(value):
    if not np.isfinite(value):
        raise NoWitnessError
    return value


class Linear:
    """A loss of ``X W + b`` with a norm of W bounded or penalised."""

    def __init__(self, model, X, y, loss, groups=None):
        self.X, self.loss, self.groups = X.astype(float), loss, groups
        self.Y = one_hot(y) if loss == "softmax" else np.reshape(y, (len(X), -1)).astype(float)
        self.alpha = getattr(model, "alpha", None) or 0.0
        self.mu = np.inf if self.alpha else model.mu_

    def of(self, model):
        if self.loss == "softmax":
            return self.objective(*weights_of(model))
        return self.objective(np.atleast_2d(model.coef_).T, np.atleast_1d(model.intercept_))

    def norm(self, W):
        if self.groups is None:
            return trace_norm(W.astype(float))
        return sum(np.linalg.norm(W[group].astype(float)) for group in self.groups)

    def objective(self, W, b):
        Z, Y = self.X.astype(LONG) @ W.astype(LONG) + b.astype(LONG), self.Y
        if self.loss == "squares":
            loss = 0.5 * np.nansum((Z - Y) ** 2)
        elif self.loss == "logistic":
            loss = np.logaddexp(0, (1 - 2 * Y) * Z).sum()
        else:
            loss = logsumexp((Z - (Y * Z).sum(axis=1, keepdims=True)).astype(float), axis=1).sum()
        return float(loss) + self.alpha * self.norm(W)

    def witness(self):
        mean, scale = self.X.mean(axis=0), self.X.std(axis=0)
        V, b = cp.Variable((len(mean), self.Y.shape[1])), cp.Variable((1, self.Y.shape[1]))
        Z = (self.X - mean) / scale @ V + np.ones((len(self.X), 1)) @ b
        if self.loss == "squares":
            loss = 0.5 * cp.sum_squares(cp.multiply(~np.isnan(self.Y), Z - np.nan_to_num(self.Y)))
        elif self.loss == "logistic":
            loss = cp.sum(cp.logistic(cp.multiply(1 - 2 * self.Y, Z)))
        else:
            loss = cp.sum(cp.log_sum_exp(Z, axis=1)) - cp.sum(cp.multiply(self.Y, Z))
        W = np.diag(1 / scale) @ V
        norm = cp.normNuc(W) if self.groups is None else sum(cp.norm(W[g]) for g in self.groups)
        least = np.inf
        for constraints in ([], [] if self.alpha else [norm / self.mu <= 1]):
            if solved(loss + self.alpha * norm if self.alpha else loss, constraints):
                found = W.value * min(1, self.mu / (self.norm(W.value) or 1))
                least = min(least, self.objective(found, b.value[0] - mean @ found))
        return finite(least)


class Completion:
    """Least squares on what the model's own offsets leave."""

    def __init__(self, model, X, y):
        offsets = model.row_offsets_[:, None].astype(float) + model.column_offsets_
        self.rest, self.mu = X - offsets - model.intercept_, model.mu_

    def objective(self, W):
        return 0.5 * np.nansum((W - self.rest) ** 2)

    def of(self, model):
        return self.objective((model.loadings_ * model.singular_values_) @ model.components_)

    def witness(self):
        W, filled = np.zeros(self.rest.shape), self.rest
        for _ in range(300):  # projected gradient
            U, s, Vt = np.linalg.svd(np.where(np.isnan(filled), W, filled), full_matrices=False)
            level = max(((np.cumsum(s) - self.mu) / np.arange(1, len(s) + 1)).max(), 0)
            W = U * np.maximum(s - level, 0) @ Vt
        return self.objective(W * min(1, self.mu / (trace_norm(W) or 1)))


class Boosting:
    """The logarithm of AdaBoost's loss, over every stump."""

    def __init__(self, model, X, y):
        self.X, self.signs, self.mu = X, 2.0 * y - 1, model.mu_

    def objective(self, votes):
        return logsumexp(-self.signs * votes) - np.log(len(votes))

    def of(self, model):
        stumps = np.where(self.X[:, model.stump_features_] > model.stump_thresholds_, 1.0, -1.0)
        return self.objective(stumps @ model.stump_weights_[0])

    def witness(self):
        stumps = np.hstack([np.where(c[:, None] > c, 1.0, -1.0) for c in self.X.T])
        a = cp.Variable(stumps.shape[1])
        loss = cp.log_sum_exp(-cp.multiply(self.signs, stumps @ a))
        if not solved(loss, [cp.norm1(a) / self.mu <= 1]):
            raise NoWitnessError
        return finite(self.objective(stumps @ a.value * min(1, self.mu / np.abs(a.value).sum())))


class LinearSVM:
    """The least value of the dual on the simplex is one over that of the primal."""

    def __init__(self, model, X, y):
        self.A = np.column_stack([X, np.ones(len(X))]).astype(LONG) * (2 * y[:, None] - 1)
        self.C = model.C

    def dual(self, a):
        a = a.astype(LONG) / a.astype(LONG).sum()
        return float(((a @ self.A) ** 2).sum() + a @ a / self.C)

    def of(self, model):
        a = np.zeros(len(self.A))
        a[model.support_] = np.abs(model.dual_coef_[0])
        return self.dual(a)

    def witness(self):
        from scipy.optimize import nnls

        n, root = len(self.A), np.sqrt(self.C)
        system = np.vstack([self.A.T.astype(float), np.eye(n) / root])
        target = np.append(np.zeros(self.A.shape[1]), np.full(n, root))
        a = nnls(system, target, maxiter=100 * n)[0]
        return finite(self.dual(a) if a.any() else np.inf)
