"""The cross-validated estimators beside GridSearchCV over the same 20 values and 5 folds."""

import data
from sklearn.model_selection import GridSearchCV
from timing import CPU_COUNT, best_time, row

import dfwlearn


def compare(name, split, plain, selecting):
    X, y, *test = split
    ours, model = best_time(lambda: selecting(20, random_state=0).fit(X, y), 1, [CPU_COUNT])
    # A process for each core is GridSearchCV's best setting: its fits then share nothing.
    search = GridSearchCV(plain(random_state=0), {"mu": model.mus_}, n_jobs=-1)
    theirs, _ = best_time(lambda: search.fit(X, y), 1, [CPU_COUNT])
    chosen = [f"{m.mu_:.3g} ({m.score(*test):.4f})" for m in (model, search.best_estimator_)]
    row(name, ours, theirs, theirs / ours, *chosen)


if __name__ == "__main__":
    row("data", "ours (s)", "GridSearchCV (s)", "ratio", "our mu (test score)", "its mu")
    regressors = dfwlearn.TraceNormMultiTaskRegressor, dfwlearn.TraceNormMultiTaskRegressorCV
    compare("delicious", data.delicious(), *regressors)
    plain = dfwlearn.TraceNormMultinomialClassifier
    compare("Omniglot", data.omniglot(), plain, dfwlearn.TraceNormMultinomialClassifierCV)
