"""Figure 1 of Mateos-Nunez and Cortes (2015), and the schools as agents on a ring."""

from pathlib import Path

import data
import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from timing import row, run_parts

from dfwlearn import DecentralizedMultiTaskRegressor as Agents
from dfwlearn import TraceNormMultiTaskRegressor as Central

ROUNDS = 2**14 - 1


def centralised(Y, measure):
    """The paper's peer: subgradient descent with a step of 0.1, on twice our objective."""
    W, points = np.zeros(Y.shape), []
    for k in range(1, ROUNDS + 1):
        U, s, Vt = np.linalg.svd(W, full_matrices=False)
        W = W - 0.2 * (np.nan_to_num(W - Y) + 2 * U[:, s > 1e-12] @ Vt[s > 1e-12])
        points.append((k, *measure(W), np.nan))
    return np.array(points).T


def figure():
    rng = np.random.default_rng(0)
    Z = 3 * rng.standard_normal((8, 2)) @ rng.standard_normal((2, 20))
    Y = np.where(rng.random(Z.shape).argsort(axis=0) < 5, Z, np.nan)
    options = {"alpha": 2, "epsilon": 1e-3, "fit_intercept": False}
    least = Agents(tol=1e-9, max_iter=5000, **options).fit(np.eye(8), Y).history_["objective"][-1]

    def measure(W):
        norm = np.linalg.norm(np.hstack([W, 1e-3**0.5 * np.eye(8)]), "nuc")
        excess = (0.5 * np.nansum((W - Y) ** 2) + 2 * norm) / least - 1
        return np.linalg.norm(W - Z) / np.linalg.norm(Z), excess

    curves = {}
    for solver in ("alternating", "subgradient", "saddle_point"):
        points, limits = [], {} if solver == "alternating" else {"tol": 0, "max_iter": ROUNDS}

        def note(epoch, points=points):
            if epoch.number < 100 or epoch.number % 64 == 63:
                points.append((epoch.rounds, *measure(epoch.model().coef_.T), epoch.number))

        model = Agents(solver=solver, callback=note, **options, **limits).fit(np.eye(8), Y)
        curves[solver] = np.array(points).T
        curves[solver][3] = model.history_["disagreement"][curves[solver][3].astype(int) - 1]
    curves["centralised subgradient"] = centralised(Y, measure)
    picture, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    labels = "error in the whole matrix", "objective / optimum - 1", "disagreement"
    row("solver", "rounds", *labels)
    for name, (rounds, *values) in curves.items():
        row(name, int(rounds[-1]), *(float(v[-1]) for v in values))
        for ax, value, label in zip(axes, values, labels, strict=True):
            ax.loglog(rounds, np.where(value > 1e-10, value, np.nan), label=name)
            ax.set(xlabel="rounds", ylabel=label)
    picture.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    Path("build").mkdir(exist_ok=True)
    picture.savefig("build/consensus.png", dpi=80)


def school():
    file = np.load(data.find("school.npz"))
    X, y, task = scale(file["X"].astype(float)), file["y"].astype(float), file["task"]
    Y = np.where(task[:, None] == np.arange(task.max() + 1), y[:, None], np.nan)
    train, test = train_test_split(range(len(y)), train_size=0.2, stratify=task, random_state=0)
    row("alpha", "model", "test RMSE", "epochs", "rounds", "seconds")
    for alpha in (300, 1000):
        for model in (Central(alpha=alpha, missing_targets="ignore"), Agents(alpha)):
            errors = model.fit(X[train], Y[train]).predict(X[test]) - Y[test]
            costs = model.n_iter_, *(model.history_[key][-1] for key in ("rounds", "seconds"))
            row(alpha, type(model).__name__, f"{np.nanmean(errors**2) ** 0.5:.4f}", *costs)


if __name__ == "__main__":
    run_parts(figure, school)
