"""``Estimator().fit(X, y)`` beside scikit-learn's, with no arguments on either side.

The parts that end in "_cv" time LogisticRegressionCV instead, and give it ten minutes. They stop
early if one of its five folds takes more than a fifth of that.
"""

import multiprocessing
import warnings
from functools import partial

import data
import numpy as np
import psutil
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold
from sklearn.multiclass import OneVsRestClassifier
from timing import CPU_COUNT, PeakMemory, best_time, cluster, row, run_parts

from dfwlearn import TraceNormMultiLabelClassifier, TraceNormMultinomialClassifier

CV_SECONDS, N_FOLDS = 600, 5
# The data, and how often each side is timed at each thread setting.
SETS = {
    "embeddings": (data.clinc, 3),
    "tfidf": (data.clinc_tfidf, 3),
    "omniglot": (data.omniglot, 2),
    "fashion": (data.fashion, 1),
    "delicious": (data.delicious, 1),
    "flights": (data.flights, 1),
}


def accuracy(model, X, y):
    """Return the share of rows whose best class, or best tag, is right."""
    if y.ndim == 1:
        return model.score(X, y)
    return y[np.arange(len(y)), model.decision_function(X).argmax(axis=1)].mean()


def time_peer(each, X, y, repeats):
    if y.ndim == 1:
        return best_time(partial(each.fit, X, y), repeats)
    # For tags, sparse rows and a process for each core are the peer's best setting.
    peer = OneVsRestClassifier(each, n_jobs=-1)
    return best_time(partial(peer.fit, sp.csr_matrix(X), y.astype(int)), repeats, [CPU_COUNT])


def beside_default(name):
    load, repeats = SETS[name]
    X, y, *test = load()
    kind = TraceNormMultinomialClassifier if y.ndim == 1 else TraceNormMultiLabelClassifier
    ours, model = best_time(partial(kind().fit, X, y), repeats, [CPU_COUNT])
    theirs, peer = time_peer(LogisticRegression(), X, y, repeats)
    note = f"mu {model.mu_:.4g}, rank {model.rank_}, {model.history_['passes'][-1]:.0f} passes"
    if y.ndim == 1:
        loss = log_loss(test[1], model.predict_proba(test[0]), labels=model.classes_)
        note += f", test log loss {loss:.3f}"
    scores = (f"{accuracy(fitted, *test):.1%}" for fitted in (model, peer))
    row(name, ours, theirs, theirs / ours, *scores, note)


def beside_default_once(name, X, y, X_test, y_test):
    """Time one fit of each side, on all the cores, for fits that take minutes."""
    with PeakMemory() as memory:
        ours, model = best_time(partial(TraceNormMultinomialClassifier().fit, X, y), 1, [CPU_COUNT])
    note = f"mu {model.mu_:.4g}, rank {model.rank_}, {model.history_['passes'][-1]:.0f} passes"
    row(name, ours, f"{model.score(X_test, y_test):.1%}", f"{memory.peak / 1e9:.1f} GB", note)
    with PeakMemory() as memory:
        theirs, peer = best_time(partial(LogisticRegression().fit, X, y), 1, [CPU_COUNT])
    note = f"{peer.n_iter_[0]} iterations, speed-up {theirs / ours:.2f}"
    row("peer", theirs, f"{peer.score(X_test, y_test):.1%}", f"{memory.peak / 1e9:.1f} GB", note)


def wordnet():
    beside_default_once("wordnet", *data.wordnet())


def wordnet_embeddings():
    beside_default_once("wordnet_embeddings", *data.wordnet_embeddings())


def imagenet_shape():
    beside_default_once("imagenet_shape", *data.imagenet_shape())


def _cross_validated(name, is_one_fold):
    warnings.simplefilter("ignore")
    X, y, *test = SETS[name][0]()
    first = next(KFold(N_FOLDS, shuffle=True, random_state=0).split(X))
    peer = LogisticRegressionCV(cv=[first], refit=False) if is_one_fold else LogisticRegressionCV()
    if y.ndim == 1:  # one thread, which is the faster for most of the plain fits
        seconds, peer = best_time(partial(peer.fit, X, y), 1, [1])
    else:
        seconds, peer = time_peer(peer, X, y, 1)
    if not is_one_fold:
        row(name, "LogisticRegressionCV", seconds, f"{accuracy(peer, *test):.1%}")


def _finishes(seconds, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=_cross_validated, args=arguments)
    process.start()
    process.join(seconds)
    if not process.is_alive():
        return True
    for child in psutil.Process(process.pid).children(recursive=True):
        child.kill()
    process.kill()
    return False


def peer_cv(name):
    if not _finishes(CV_SECONDS / N_FOLDS, name, True):
        row(name, "LogisticRegressionCV", f"one fold stopped after {CV_SECONDS / N_FOLDS} s")
    elif not _finishes(CV_SECONDS, name, False):
        row(name, "LogisticRegressionCV", f"stopped after {CV_SECONDS} s")


def on_a_cluster():
    for name in ("embeddings", "omniglot", "fashion"):
        X, y, *test = SETS[name][0]()
        with cluster(CPU_COUNT):
            seconds, model = best_time(partial(TraceNormMultinomialClassifier().fit, X, y), 1, [1])
        row(name, f"{CPU_COUNT} workers", seconds, f"{accuracy(model, *test):.1%}", model.mu_)


def _part(function, name, suffix=""):
    part = partial(function, name)
    part.__name__ = name + suffix
    return part


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    run_parts(
        *(_part(beside_default, name) for name in SETS),
        wordnet,
        wordnet_embeddings,
        imagenet_shape,
        on_a_cluster,
        *(_part(peer_cv, name, "_cv") for name in SETS),
    )
