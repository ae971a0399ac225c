"""Objective against floats sent, as in Bellet et al. (2014), on 100 nodes dealt atoms at random.

Every method is charged for leaving its model on all the nodes, as in the paper's section 3.2.
"""

import argparse
import warnings
from pathlib import Path

import data
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import Lasso
from sklearn.metrics.pairwise import rbf_kernel
from timing import row

from dfwlearn import FrankWolfeKernelSVC, FrankWolfeLasso

NODES, PICKS = 100, (1, 2, 5, 10)
# The cost of broadcasting a number, and of leaving on every node the sum or maximum of one each.
NETWORKS = {
    "star": (NODES, 2 * NODES),
    "tree": (NODES - 1, 2 * (NODES - 1)),
    "10 x 10 grid, flooded": (180, 180 * NODES),
}


def nodes(count):
    return np.array_split(np.random.default_rng(0).permutation(count), NODES)


def selections(shares, coreset, sizes, solve):
    """Return the baselines' curves: numbers broadcast, numbers reduced, and objective."""
    curves = {}
    for name, ranked in {"random": shares, "local coresets": list(map(coreset, shares))}.items():
        unions = [np.unique(np.concatenate([own[:count] for own in ranked])) for count in PICKS]
        curves[name] = (
            [sizes[u].sum() for u in unions],
            np.zeros(len(PICKS)),
            list(map(solve, unions)),
        )
    return curves


def refitted(curve, atoms, solve):
    """Return dFW's curve if, like the baselines, its atoms go to a batch solver."""
    ends = np.array([3, 10, 30, 100, 300, 1000])
    return curve[0][ends - 1], curve[1][ends - 1], [solve(np.unique(atoms[:k])) for k in ends]


def svm():
    X, y, *_ = data.svmlight("adult")
    sizes, X = 2 * np.diff(X.indptr) + 2, X.toarray()
    options = {"C": 100, "gamma": 1 / (X.shape[1] * X.var()), "random_state": 0}

    def coreset(own):
        K = (rbf_kernel(X[own], gamma=options["gamma"]) + 1) * np.outer(y[own], y[own])
        K, picked = K + np.eye(len(own)) / options["C"], [0]
        for _ in range(max(PICKS) - 1):  # with steps of 2 / (k + 2), atom k weighs k + 1
            picked.append(int((K[:, picked] @ np.arange(1, len(picked) + 1)).argmin()))
        return own[picked]

    def solve(rows):
        return FrankWolfeKernelSVC(**options).fit(X[rows], y[rows]).history_["objective"][-1]

    def note(epoch):
        new = np.setdiff1d(epoch.model().support_, atoms)
        atoms.append(new[0] if len(new) else atoms[-1])

    atoms, vanilla = [], {"solver": "vanilla", "tol": 0, "max_iter": 1000, "callback": note}
    model = FrankWolfeKernelSVC(**vanilla, **options).fit(X, y)
    epochs = np.arange(1, 1001)
    curves = {"dFW": (epochs * sizes.mean(), 2 * epochs, model.history_["objective"])}
    curves["dFW, refitted"] = refitted(curves["dFW"], atoms, solve)
    return curves | selections(nodes(len(y)), coreset, sizes, solve)


def admm(X, y, shares, alpha, rho, objective, count=40):
    """Feature-split ADMM (Boyd et al., 2011); one block-diagonal Lasso is all the local ones."""
    blocks, order = sp.block_diag([X[:, own] for own in shares], "csc"), np.concatenate(shares)
    local = Lasso(alpha / rho / blocks.shape[0], fit_intercept=False, warm_start=True, max_iter=50)
    parts, (z, u), values = np.zeros((NODES, len(y))), np.zeros((2, len(y))), []
    for _ in range(count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the local solves need not be exact
            local.fit(blocks, (parts + z - parts.mean(axis=0) - u).ravel())
        parts = (blocks @ local.coef_).reshape(NODES, -1)
        z = (y + rho * (parts.mean(axis=0) + u)) / (NODES + rho)
        u = u + parts.mean(axis=0) - z
        values.append(objective(local.coef_[np.argsort(order)]))
    return np.zeros(count), len(y) * np.arange(1, count + 1), values


def lasso(X, y, share):
    """The objective is the penalised one, less its optimum, since ADMM knows no radius."""
    y, sizes, shares = y - y.mean(), 2 * np.diff(X.indptr) + 1, nodes(X.shape[1])
    alpha = share * np.abs(X.T @ y).max()
    best = Lasso(alpha / len(y), fit_intercept=False, tol=1e-10, max_iter=10**5).fit(X, y).coef_
    mu, least = np.abs(best).sum(), 0.5 * np.sum((X @ best - y) ** 2) + alpha * np.abs(best).sum()

    def objective(w):
        return (0.5 * np.sum((X @ w - y) ** 2) + alpha * np.abs(w).sum() - least) / (0.5 * y @ y)

    def path(A, epochs):
        """Return vanilla's iterates, and the atom that each epoch took."""
        iterates, options = [np.zeros(A.shape[1])], {"solver": "vanilla", "tol": 0}
        model = FrankWolfeLasso(mu, fit_intercept=False, max_iter=epochs, **options)
        model.set_params(callback=lambda epoch: iterates.append(epoch.model().coef_)).fit(A, y)
        return iterates[1:], [np.abs(A.T @ (A @ w - y)).argmax() for w in iterates[:-1]]

    def solve(columns):
        w, model = np.zeros(X.shape[1]), Lasso(alpha / len(y), fit_intercept=False, max_iter=10**4)
        w[columns] = model.fit(X[:, columns], y).coef_
        return objective(w)

    iterates, atoms = path(X, 1000)
    curves = {
        "dFW": (np.cumsum(sizes[atoms]), 2 * np.arange(1, 1001), list(map(objective, iterates)))
    }
    curves["dFW, refitted"] = refitted(curves["dFW"], atoms, solve)
    curves |= selections(shares, lambda own: own[path(X[:, own], max(PICKS))[1]], sizes, solve)
    runs = [admm(X, y, shares, alpha, rho, objective) for rho in (0.1, 1, 10, 100)]
    return curves | {"ADMM": min(runs, key=lambda run: min(run[2]))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/traffic.png"))
    out, (X, y, *_) = parser.parse_args().out, data.svmlight("reuters")
    problems = {
        "SVM, Adult: objective": svm(),
        "Lasso, Reuters: excess / F0": lasso(X.tocsc(), y, 0.02),
        "Lasso, generated: excess / F0": lasso(*data.wide(), 0.2),
    }
    figure, grid = plt.subplots(3, 3, figsize=(11, 8.5), layout="constrained", sharey="row")
    for axes, (problem, curves) in zip(grid, problems.items(), strict=True):
        for name, (broadcast, reduced, values) in curves.items():
            for ax, (network, costs) in zip(axes, NETWORKS.items(), strict=True):
                floats = np.dot(costs, [broadcast, reduced])
                ax.loglog(floats, values, label=name, marker="o" * (len(values) < 10))
                ax.set(xlabel=f"floats sent, {network}")
                row(problem, network, name, floats[-1], values[-1])
        axes[0].set_ylabel(problem)
    figure.legend(*grid[1, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=80)
