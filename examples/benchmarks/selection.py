"""The cross-validated estimators beside scikit-learn's searches, over 20 values and 5 folds."""

import warnings

import data
import numpy as np
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale
from timing import CPU_COUNT, best_time, cluster, row, run_parts

import dfwlearn

FOLD_TOL = 1e-2  # what our own folds are fitted to, at the default tol


def beside_grid_search(name, split, plain, selecting):
    X, y, *test = split
    ours, model = best_time(lambda: selecting(20, random_state=0).fit(X, y), 1, [CPU_COUNT])
    # A process for each core is GridSearchCV's best setting: its fits then share nothing.
    search = GridSearchCV(plain(tol=FOLD_TOL, random_state=0), {"mu": model.mus_}, n_jobs=-1)
    theirs, _ = best_time(lambda: search.fit(X, y), 1, [CPU_COUNT])
    chosen = [f"{m.mu_:.3g} ({m.score(*test):.4f})" for m in (model, search.best_estimator_)]
    row("data", "ours (s)", "GridSearchCV (s)", "ratio", "our mu (test score)", "its mu")
    row(name, ours, theirs, theirs / ours, *chosen)


def delicious():
    regressors = dfwlearn.TraceNormMultiTaskRegressor, dfwlearn.TraceNormMultiTaskRegressorCV
    beside_grid_search("delicious", data.delicious(), *regressors)


def omniglot():
    plain = dfwlearn.TraceNormMultinomialClassifier
    selecting = dfwlearn.TraceNormMultinomialClassifierCV
    beside_grid_search("Omniglot", data.omniglot(), plain, selecting)


def penbased():
    X, y = data.panel("classes")["penbased"]
    X = scale(X)

    def ours():
        return dfwlearn.TraceNormMultinomialClassifierCV(20, random_state=0).fit(X, y)

    def peer(n_jobs):
        return LogisticRegressionCV(Cs=20, max_iter=10_000, n_jobs=n_jobs).fit(X, y)

    on_threads, model = best_time(ours, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        runs = [best_time(lambda n=n: peer(n), 2, [1]) for n in (1, -1)]
    theirs, other = min(runs, key=lambda run: run[0])
    with cluster(2):
        on_workers, _ = best_time(ours, 2, [1])
    peer_scores = np.mean(next(iter(other.scores_.values())), axis=0)
    scores = f"{model.cv_scores_.mean(axis=1).max():.4f}", f"{peer_scores.max():.4f}"
    row("threads (s)", "2 workers (s)", "LogisticRegressionCV (s)", "our best score", "its best")
    row(on_threads, on_workers, theirs, *scores)


if __name__ == "__main__":
    run_parts(delicious, omniglot, penbased)
