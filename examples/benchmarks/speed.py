"""The default solver beside its peers. Name some parts to run only those."""

import time
import warnings
from functools import partial

import copt
import data
import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from timing import CPU_COUNT, best_time, row, run_parts

from dfwlearn import TraceNormMultiLabelClassifier as MultiLabelClassifier
from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn import TraceNormMultiTaskRegressor as Regressor
from dfwlearn.datasets import make_low_rank_classification, make_low_rank_regression

REPEATS = 2  # of each side at each thread setting
MAX_ITER = 10_000  # so that LogisticRegression ends by its own tolerance

# The data, our mu and the peer's C. The part `tuning` shows the scores of their neighbours.
# On Fashion-MNIST both sides stop a little short of their best score, which makes both faster.
TUNED = {
    "Fashion-MNIST": (data.fashion, 30, 0.03),
    "Omniglot": (data.omniglot, 200, 0.1),
    "CLINC150 embeddings": (data.clinc, 1500, 10),
    "CLINC150 TF-IDF": (data.clinc_tfidf, 3000, 30),
}


def proximal_gradient(loss, shape, mu, goal, step):
    """Run copt's accelerated proximal gradient until the loss reaches `goal`.

    Return the seconds spent on watching for the goal, which are not the peer's to pay.
    """
    watching, reached = 0.0, False

    def go_on(state):
        nonlocal watching, reached
        started = time.perf_counter()
        reached = loss(state["x"])[0] <= goal
        watching += time.perf_counter() - started
        return not reached

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copt.minimize_proximal_gradient(
            loss,
            np.zeros(np.prod(shape)),
            prox=copt.constraint.TraceBall(mu, shape).prox,
            jac=True,
            accelerated=True,
            step=step,
            callback=lambda state: bool(go_on(state)),
            tol=0,
            max_iter=5000,
        )
    assert reached
    return watching


def peer_time(run):
    """Return the peer's better time over the thread settings, less the time spent watching it."""
    return min(np.subtract(*best_time(run, REPEATS, [count])) for count in {1, CPU_COUNT})


def report(problem, ours, peer, theirs, note):
    row(problem, ours, peer, float(theirs), f"{theirs / ours:.3g} times ours", note)


def delicious():
    X, Y, *_ = data.delicious()
    ours, _ = best_time(lambda: Regressor(20, random_state=0).fit(X, Y), REPEATS)
    at_zero = 0.5 * len(Y) * Y.var(axis=0).sum()
    goal = Regressor(20, tol=1e-7).fit(X, Y).history_["objective"][-1] + 1e-4 * at_zero

    def peer(fixed):
        centred = X - X.mean(axis=0)
        xx, xy = centred.T @ centred, centred.T @ Y
        lipschitz = np.linalg.eigvalsh(xx)[-1]

        def loss(w):
            W = w.reshape(xy.shape)
            G = xx @ W - xy
            return at_zero + 0.5 * np.vdot(W, G - xy), G.ravel()

        step = (lambda _: 1 / lipschitz) if fixed else "backtracking"
        return proximal_gradient(loss, xy.shape, 20, goal, step)

    times = [peer_time(partial(peer, fixed)) for fixed in (True, False)]
    report("delicious, mu=20", ours, "copt", min(times), "")


def omniglot():
    X, y, *_ = data.omniglot()
    codes, m = np.unique(y, return_inverse=True)[1], len(set(y))
    # copt has no free intercept, so both sides get centred features and none.
    X, options = X - X.mean(axis=0), {"fit_intercept": False, "random_state": 0}
    ours, _ = best_time(lambda: Classifier(300, **options).fit(X, y), REPEATS)
    least = Classifier(300, tol=1e-6, **options).fit(X, y).history_["objective"][-1]

    def loss(w):
        scores, own = X @ w.reshape(-1, m), (np.arange(len(y)), codes)
        scores -= scores.max(axis=1, keepdims=True)
        P = np.exp(scores)
        sums = P.sum(axis=1)
        P /= sums[:, None]
        P[own] -= 1
        return np.log(sums).sum() - scores[own].sum(), (X.T @ P).ravel()

    goal = least + 1e-4 * len(y) * np.log(m)
    peer = peer_time(lambda: proximal_gradient(loss, (784, m), 300, goal, "backtracking"))
    report("Omniglot, mu=300", ours, "copt", peer, "")


def _marked(name, iterations):
    return name if np.max(iterations) < MAX_ITER else f"{name}, NOT CONVERGED"


def beside_logistic_regression(name):
    load, mu, C = TUNED[name]
    X, y, *test = load()
    ours, model = best_time(lambda: Classifier(mu, random_state=0).fit(X, y), REPEATS)
    theirs, peer = best_time(lambda: LogisticRegression(C=C, max_iter=MAX_ITER).fit(X, y), REPEATS)
    history = model.history_
    note = (
        f"test accuracy {model.score(*test):.1%} against {peer.score(*test):.1%}; "
        f"rank {model.rank_}, {history['rounds'][-1]} rounds, {history['passes'][-1]:.0f} passes"
    )
    peer_name = _marked(f"LogisticRegression(C={C})", peer.n_iter_)
    report(f"{name}, mu={mu}", ours, peer_name, theirs, note)


def omniglot_logistic():
    beside_logistic_regression("Omniglot")


def fashion():
    beside_logistic_regression("Fashion-MNIST")


def embeddings():
    beside_logistic_regression("CLINC150 embeddings")


def tfidf():
    beside_logistic_regression("CLINC150 TF-IDF")


def tuning():
    """Print each side's test accuracy at a third of its value, at that value, and at 3 times it."""
    for name, (load, mu, C) in TUNED.items():
        X, y, *test = load()
        ours = [Classifier(mu * factor, tol=1e-2, random_state=0) for factor in (1 / 3, 1, 3)]
        peers = [LogisticRegression(C=C * factor, max_iter=MAX_ITER) for factor in (1 / 3, 1, 3)]
        row(name, *(f"{model.fit(X, y).score(*test):.2%}" for model in ours + peers))


def precisions(scores, Y):
    best = np.take_along_axis(Y, np.argsort(-scores, axis=1)[:, :5], axis=1)
    return ", ".join(f"{best[:, :k].mean():.1%}" for k in (1, 3, 5))


def multilabel():
    X, Y, X_test, Y_test = data.delicious()
    X, Y = sp.csr_matrix(X), Y.astype(int)  # sparse is faster for both sides
    each = LogisticRegression(C=0.1, max_iter=MAX_ITER)
    # A process for each core is the peer's best setting.
    theirs, peer = best_time(
        lambda: OneVsRestClassifier(each, n_jobs=-1).fit(X, Y), REPEATS, [CPU_COUNT]
    )
    peer_name = _marked("one-vs-rest, C=0.1", [model.n_iter_ for model in peer.estimators_])
    peer_scores = precisions(peer.decision_function(X_test), Y_test)

    fit = partial(MultiLabelClassifier(840, random_state=0).fit, X, Y)
    ours, model = best_time(fit, REPEATS, [CPU_COUNT])
    scores = precisions(model.decision_function(X_test), Y_test)
    note = f"precision of the top 1, 3, 5: {scores} against {peer_scores}; rank {model.rank_}"
    report("delicious, multi-label, mu=840", ours, peer_name, theirs, note)


def paper_regression():
    X, Y, W = make_low_rank_regression(100_000, 1000, 1000, coef=True, random_state=0)
    model, runs = Regressor(1, random_state=0), []
    for _ in range(4):  # in turns, since the two are close and a machine's speed drifts
        sides = lambda: model.fit(X, Y), lambda: (X.T @ X, X.T @ Y)
        runs.append([best_time(side, 1, [CPU_COUNT])[0] for side in sides])
    ours, theirs = np.min(runs, axis=0).tolist()
    error = np.linalg.norm(model.coef_.T - W) / np.linalg.norm(W)
    report("paper's least squares", ours, "X.T @ X and X.T @ Y", theirs, f"error in W {error:.1g}")


def paper_classification():
    X, y = make_low_rank_classification(100_000, 1000, 1000, random_state=0)
    options = {"mu": 50, "fit_intercept": False, "random_state": 0}
    ours, model = best_time(lambda: Classifier(**options).fit(X, y), 2, [CPU_COUNT])
    plain = Classifier(solver="vanilla", power_iter=2, step=0.01, tol=0, max_iter=201, **options)
    history = plain.fit(X, y).history_
    goal, values = history["objective"][199], model.history_["objective"]
    passed = model.history_["seconds"][np.flatnonzero(values <= goal)[0]]
    note = f"passes the peer's objective after {passed:.2g} s; ends {values[-1] / goal:.0%} of it"
    report("paper's classification", ours, "vanilla, K=2", float(history["seconds"][199]), note)


if __name__ == "__main__":
    run_parts(
        *(fashion, omniglot_logistic, embeddings, tfidf, multilabel, tuning),
        *(delicious, omniglot, paper_regression, paper_classification),
    )
