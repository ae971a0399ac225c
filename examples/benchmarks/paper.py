"""Figures 1 to 4 of Zheng, Bellet and Gallinari (2018), with our default solver beside them."""

import argparse
import contextlib
import logging
import math
import pickle
from pathlib import Path

import dask.array as da
import data
import matplotlib.pyplot as plt
import numpy as np
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from sklearn.datasets import load_digits
from sklearn.utils import shuffle
from timing import row

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.datasets import make_low_rank_classification, make_low_rank_regression

WORKERS = 96
AXES = {"epoch": "epochs", "seconds": "seconds", "floats": f"floats sent, {WORKERS} workers"}


class SpentError(Exception):
    """A method has used up its epochs or its seconds."""


def half_log(t):
    return math.floor(1 + 0.5 * math.log10(t))


def methods(step, log):
    plain = {"solver": "vanilla", "step": step, "tol": 0}
    return {
        "Naive": plain | {"oracle": "exact"},
        "SVA": plain | {"oracle": "average"},
        "K=1": plain | {"power_iter": 1},
        "K=2": plain | {"power_iter": 2},
        "K=log": plain | {"power_iter": log},
        "K=linear": plain | {"power_iter": "linear"},
        "default": {},
    }


def trace(kind, mu, options, X, y, error, epochs, seconds):
    """Return one method's curves, until either budget is spent."""
    points = []

    def watch(epoch):
        floats = epoch.floats_sent * WORKERS / min(CPU_COUNT, WORKERS)
        points.append((epoch.number, epoch.seconds, floats, epoch.objective, error(epoch.model())))
        if epoch.number == epochs or epoch.seconds > seconds:
            raise SpentError  # returning True would spend time on a certificate

    if options.get("oracle") == "average":  # the only method that depends on the partition
        X = da.from_array(X, (-(-len(X) // WORKERS), -1), name=False)
    model = kind(mu, fit_intercept=False, max_iter=epochs + 1, random_state=0, callback=watch)
    with contextlib.suppress(SpentError):
        model.set_params(**options).fit(X, y)
    return dict(zip([*AXES, "objective", "error"], np.array(points).T, strict=True))


def compare(kind, mu, X, y, error, step, log, epochs, seconds):
    curves = {}
    for name, options in methods(step, log).items():
        limit = math.inf if name == "default" else seconds
        curve = curves[name] = trace(kind, mu, options, X, y, error, epochs, limit)
        row(f"{X.shape[1]} features, mu={mu}", name, *(float(v[-1]) for v in curve.values()))
    return curves


def top_5_error(X, y):
    def error(model):
        scores = model.decision_function(X)
        own = np.where(y[:, None] == model.classes_, scores, -np.inf).max(axis=1)
        return np.mean((scores >= own[:, None]).sum(axis=1) > 5)

    return error


def singular_ratio(X, Y, epochs):
    """Return the mean ratio of the gradient's two largest singular values, along Naive's path."""
    xx, xy, ratios = X.T @ X, X.T @ Y, []

    def watch(epoch):
        first, second = np.linalg.svd(xx @ epoch.model().coef_.T - xy, compute_uv=False)[:2]
        ratios.append(second / first)

    options = methods("line_search", "log")["Naive"]
    Regressor(1, fit_intercept=False, max_iter=epochs, callback=watch, **options).fit(X, Y)
    return float(np.mean(ratios))


def figure_1(quick):
    panels, epochs = {}, 12 if quick else 100
    for d in (20, 40) if quick else (300, 1000):
        X, Y, W = make_low_rank_regression(
            2000 if quick else 10**5, d, d, coef=True, random_state=0
        )

        def error(model, W=W):
            return np.linalg.norm(model.coef_.T - W) / np.linalg.norm(W)

        if not panels:
            row("mean sigma_2 / sigma_1", singular_ratio(X, Y, epochs))
        panels[f"d = m = {d}"] = compare(
            Regressor, 1, X, Y, error, "line_search", "log", epochs, math.inf
        )
    return panels, "estimation error"


def figure_2(quick):
    n, d, held = (2000, 30, 500) if quick else (10**5, 1000, 5000)
    X, y = make_low_rank_classification(n + held, d, d, random_state=0)
    error, budget = top_5_error(X[n:], y[n:]), (5, 0.3) if quick else (100, 20)
    return {
        f"mu = {mu}": compare(Classifier, mu, X[:n], y[:n], error, 0.01, half_log, *budget)
        for mu in (10, 50, 100)
    }, "top-5 test error"


def images(quick):
    if not quick:
        X, y, *test = data.omniglot()
        return *shuffle(X, y, random_state=0), *test  # SVA's partitions are to be uniform
    X, y = load_digits(return_X_y=True)
    return X[:1400] / 16, y[:1400], X[1400:] / 16, y[1400:]


def figure_3(quick):
    X, y, X_test, y_test = images(quick)
    error, budget = top_5_error(X_test - X.mean(axis=0), y_test), (5, 0.3) if quick else (300, 10)
    curves = compare(Classifier, 200, X - X.mean(axis=0), y, error, 0.01, half_log, *budget)
    return {"digits" if quick else "Omniglot, mu = 200": curves}, "top-5 test error"


def figure_4(quick):
    n, d = (2000, 30) if quick else (10**5, 1000)
    X, y = make_low_rank_classification(n, d, d, chunks=n // 8, random_state=0)
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    curves = {}
    for cores in sorted({min(2**i, CPU_COUNT) for i in range(8)}):
        with LocalCluster(n_workers=cores, threads_per_worker=1, **quiet) as local, Client(local):
            options = methods(0.01, half_log)["K=1"]
            curves[cores] = trace(
                Classifier, 50, options, X, y, lambda _: 0, 3 if quick else 12, 99
            )
        row(f"{cores} cores", "seconds per epoch", np.median(np.diff(curves[cores]["seconds"])))
    return curves, None


def draw_methods(panels, error):
    least_squares = error == "estimation error"  # where the default is far below the rest
    logarithmic = ["floats", "seconds"] if least_squares else ["floats"]
    figure, grid = plt.subplots(
        2 * len(panels),
        3,
        figsize=(11, 4.6 * len(panels) + 0.5),
        layout="constrained",
        sharey="row",
    )
    for (title, curves), pair in zip(panels.items(), grid.reshape(-1, 2, 3), strict=True):
        for metric, axes in zip(["objective", "error"], pair, strict=True):
            for (x, label), ax in zip(AXES.items(), axes, strict=True):
                for name, curve in curves.items():
                    style = {"color": "black", "marker": "."} if name == "default" else {}
                    ax.plot(curve[x], curve[metric], label=name, **style)
                if least_squares:
                    ax.axvline(curves["default"][x][0], color="black", ls=":")
                ax.set(xlabel=label, xscale="log" if x in logarithmic else "linear")
            axes[0].set_ylabel(error if metric == "error" else "objective")
            if least_squares:
                plain = np.concatenate([c[metric] for n, c in curves.items() if n != "default"])
                axes[0].set(yscale="log", ylim=(0.7 * plain.min(), 1.2 * plain.max()))
        pair[0, 1].set_title(title)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
    return figure


def draw_cores(curves):
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    left.bar(list(map(str, curves)), [np.median(np.diff(c["seconds"])) for c in curves.values()])
    left.set(xlabel="one-thread workers", ylabel="seconds per epoch")
    for cores, curve in curves.items():
        right.plot(
            curve["seconds"] - curve["seconds"][0], curve["objective"], label=f"workers: {cores}"
        )
    right.set(xlabel="seconds after the first epoch", ylabel="objective")
    right.legend()
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figures", nargs="*", type=int, default=[1, 2, 3, 4])
    parser.add_argument("--quick", action="store_true", help="run small, on bundled data")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="where files go")
    parser.add_argument("--redraw", action="store_true", help="draw the last run's curves again")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for number in arguments.figures:
        saved = arguments.out / f"figure-{number}.pickle"
        if not arguments.redraw:
            run = [figure_1, figure_2, figure_3, figure_4][number - 1]
            saved.write_bytes(pickle.dumps(run(arguments.quick)))
        panels, error = pickle.loads(saved.read_bytes())
        figure = draw_methods(panels, error) if error else draw_cores(panels)
        figure.savefig(saved.with_suffix(".png"), dpi=80)
