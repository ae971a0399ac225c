"""Matrix completion: error and speed on MovieLens, and memory on ten million ratings."""

from functools import partial

import data
import numpy as np
import scipy.sparse as sp
from sklearn.model_selection import train_test_split
from timing import CPU_COUNT, PeakMemory, best_time, row, run_parts

from dfwlearn import TraceNormMatrixCompletion as Completion


def error(model, pairs, ratings):
    return float(np.sqrt(np.mean((model.predict_entries(*pairs.T) - ratings) ** 2)))


def soft_impute(rows, cols, values, shape, alpha, goal):
    """SoftImpute (Mazumder, Hastie and Tibshirani, 2010) until the objective reaches `goal`.

    Its SVD comes from the Gram matrix of the short side, several times faster than LAPACK's.
    """
    W = np.zeros(shape)
    for iteration in range(1, 5000):
        W[rows, cols] = values
        squares, U = np.linalg.eigh(W @ W.T)
        s, U = np.sqrt(squares[squares > alpha**2]), U[:, squares > alpha**2]
        W = (U * (1 - alpha / s)) @ (U.T @ W)
        if 0.5 * np.sum((W[rows, cols] - values) ** 2) + alpha * (s - alpha).sum() <= goal:
            return iteration
    raise AssertionError("SoftImpute did not reach the objective.")


def movielens():
    X, y, *test = data.movielens()
    shape = np.vstack([X, test[0]]).max(axis=0) + 1
    inner, held, inner_y, held_y = train_test_split(X, y, test_size=0.1, random_state=0)
    model, errors = Completion(tol=1e-2, warm_start=True, random_state=0), {}
    for mu in (100, 200, 400, 800, 1600):
        model.set_params(mu=mu).fit(sp.csr_matrix((inner_y, inner.T), shape))
        errors[mu] = error(model, held, held_y)
    A, mu = sp.csr_matrix((y, X.T), shape), min(errors, key=errors.get)
    model = Completion(mu, random_state=0).fit(A)
    row("model", "mu", "rank", "test RMSE")
    fits = {
        "offsets alone": Completion(1e-9).fit(A),
        "default": Completion().fit(A),
        "tuned": model,
    }
    for name, fit in fits.items():
        row(name, fit.mu_, fit.rank_, f"{error(fit, *test):.4f}")

    # The peer gets our offsets, and the penalty whose optimum is ours.
    rest, alpha = y - fits["offsets alone"].predict_entries(*X.T), model._multiplier
    svd, _ = best_time(lambda: np.linalg.svd(A.toarray(), full_matrices=False), 2)
    row("tol", "ours (s)", "iterations", "with LAPACK's SVD (s)", "with the Gram matrix (s)")
    for tol in (1e-2, 1e-4):
        ours, fit = best_time(lambda t=tol: Completion(mu, tol=t, random_state=0).fit(A), 2)
        goal = fit.history_["objective"][-1] + alpha * mu + 1e-7 * 0.5 * rest @ rest
        theirs, count = best_time(partial(soft_impute, *X.T, rest, shape, alpha, goal), 1)
        row(tol, ours, count, count * svd, theirs)


def ten_million():
    n, m, count, rng = 70_000, 10_000, 10**7, np.random.default_rng(0)
    P, Q = rng.standard_normal((n, 10)) / 10**0.5, rng.standard_normal((m, 10))
    with PeakMemory() as memory:
        A = sp.random(n, m, count / n / m, "csr", random_state=rng)
        for i, (a, b) in enumerate(zip(A.indptr, A.indptr[1:], strict=False)):
            A.data[a:b] = 3 + Q[A.indices[a:b]] @ P[i] + 0.5 * rng.standard_normal(b - a)
        seconds, model = best_time(lambda: Completion(5e4, random_state=0).fit(A), 1, [CPU_COUNT])
        pairs = rng.integers((n, m), size=(10**5, 2))
        missed = error(model, pairs, 3 + (P[pairs[:, 0]] * Q[pairs[:, 1]]).sum(axis=1))
    row(f"rank {model.rank_}", seconds, f"RMSE {missed:.2f}", f"{memory.peak / 1e9:.2f} GB")


if __name__ == "__main__":
    run_parts(movielens, ten_million)
