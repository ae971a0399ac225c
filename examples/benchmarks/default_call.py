"""``Estimator().fit(X, y)`` beside scikit-learn's, with no arguments on either side.

It takes about a quarter of an hour, and rewrites the table in the README and in the manual.
"""

import re
import warnings
from functools import partial
from pathlib import Path

import data
import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from timing import CPU_COUNT, best_time

from dfwlearn import TraceNormMultiLabelClassifier, TraceNormMultinomialClassifier

ROOT = Path(__file__).parents[2]
HEADER = "| Data | Ours | `LogisticRegression` | Speed-up |\n| --- | --- | --- | --- |\n"
# The data, and how often each side is timed at each thread setting.
SETS = {
    "Fashion-MNIST images, 10 classes": (data.fashion, 1),
    "flights, 16 carriers": (data.flights, 1),
    "CLINC150 text as embeddings, 150 classes": (data.clinc, 3),
    "CLINC150 text as TF-IDF, 150 classes": (data.clinc_tfidf, 3),
    "Omniglot images, 242 classes": (data.omniglot, 2),
    "WordNet text as embeddings, 841 classes": (data.wordnet_embeddings, 1),
    "WordNet text as TF-IDF, 841 classes": (data.wordnet, 1),
    "delicious text, the best of 983 tags": (data.delicious, 1),
}


def accuracy(model, X, y):
    """Return the share of rows whose best class, or best tag, is right."""
    if y.ndim == 1:
        return model.score(X, y)
    return y[np.arange(len(y)), model.decision_function(X).argmax(axis=1)].mean()


def time_peer(each, X, y, repeats):
    if y.ndim == 1:
        # Its fits of WordNet take minutes, and are timed on all the cores only.
        return best_time(partial(each.fit, X, y), repeats, [CPU_COUNT] * (len(set(y)) > 500))
    # For tags, sparse rows and a process for each core are the peer's best setting.
    peer = OneVsRestClassifier(each, n_jobs=-1)
    return best_time(partial(peer.fit, sp.csr_matrix(X), y.astype(int)), repeats, [CPU_COUNT])


def beside_default(name):
    load, repeats = SETS[name]
    X, y, *test = load()
    kind = TraceNormMultinomialClassifier if y.ndim == 1 else TraceNormMultiLabelClassifier
    ours, model = best_time(partial(kind().fit, X, y), repeats, [CPU_COUNT])
    theirs, peer = time_peer(LogisticRegression(), X, y, repeats)
    cells = (
        f"{seconds:.{int(seconds < 10)}f} s, {accuracy(fitted, *test):.1%}"
        for seconds, fitted in ((ours, model), (theirs, peer))
    )
    line = f"| {name} | {' | '.join(cells)} | {theirs / ours:.1f} |"
    print(line, f"rank {model.rank_}, {model.history_['passes'][-1]:.0f} passes", flush=True)
    return line + "\n"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    table = HEADER + "".join(map(beside_default, SETS))
    for page in ROOT / "README.md", ROOT / "docs/benchmarks.md":
        page.write_text(re.sub(re.escape(HEADER) + r"(\|.*\n)*", table, page.read_text(), count=1))
