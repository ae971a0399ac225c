"""The sparse models beside single-machine solvers. Name some parts to run only those."""

import data
import numpy as np
from sklearn.linear_model import Lasso
from sklearn.svm import SVC
from timing import CPU_COUNT, best_time, row, run_parts

import dfwlearn


def adult():
    X, y, X_test, y_test = (A.toarray() if A.ndim == 2 else A for A in data.svmlight("adult"))
    row("model", "fit (s)", "test accuracy")
    for model, repeats, threads in [
        (dfwlearn.FrankWolfeKernelSVC(random_state=0), 2, CPU_COUNT),
        (SVC(), 1, 1),  # libsvm has one thread
        (dfwlearn.FrankWolfeBoostingClassifier(), 2, CPU_COUNT),
    ]:
        seconds, _ = best_time(lambda model=model: model.fit(X, y), repeats, [threads])
        row(type(model).__name__, seconds, f"{model.score(X_test, y_test):.1%}")


def objective(model, X, y, alpha):
    return 0.5 * np.mean((model.predict(X) - y) ** 2) + alpha * np.abs(model.coef_).sum()


def time_to(goal, models, X, y, alpha):
    """Return the time of the first of ever tighter `models` that reaches the goal."""
    model = next(model for model in models if objective(model.fit(X, y), X, y, alpha) <= goal)
    return best_time(lambda: model.fit(X, y), 3)[0]


def lasso():
    import skglm

    row("data", "features in use", "ours (s)", "scikit-learn (s)", "skglm (s)")
    X, y, *_ = data.svmlight("reuters")
    problems, tols = {"wide": data.wide(), "Reuters": (X.tocsc(), y)}, 10.0 ** -np.arange(1, 9)
    for name, (X, y) in problems.items():
        for share in (0.3, 0.1, 0.02):
            alpha = share * np.abs(X.T @ (y - y.mean())).max() / len(y)
            best = Lasso(alpha, tol=1e-8, max_iter=10**5).fit(X, y)
            goal, mu = objective(best, X, y, alpha) + 1e-4 * y.var() / 2, np.abs(best.coef_).sum()
            rivals = [
                [dfwlearn.FrankWolfeLasso(mu, tol=tol) for tol in tols],
                [Lasso(alpha, tol=tol, max_iter=10**5) for tol in tols],
                [skglm.Lasso(alpha, tol=tol) for tol in tols],
            ]
            times = [time_to(goal, models, X, y, alpha) for models in rivals]
            row(name, np.count_nonzero(best.coef_), *times)


if __name__ == "__main__":
    run_parts(adult, lasso)
