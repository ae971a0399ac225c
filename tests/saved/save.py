"""Writes the saved models of the current format.

    tox exec -e oldest -- python tests/saved/save.py

That environment has the oldest NumPy, whose pickles the newer ones read, but not the reverse.
Run it when `FORMAT` is raised, and again until that format is released. Never after.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import dfwlearn
from dfwlearn.base.estimator import FORMAT

METHODS = "predict", "predict_proba", "decision_function", "transform"
OPTIONS = {
    "random_state": 0,
    "standardize": True,
    "standardize_targets": True,
    "mus": 2,
    "cv": 2,
    "clip": (-2.0, 2.0),
}


def every_estimator():
    for name in sorted(dfwlearn.__all__):
        kind = getattr(dfwlearn, name)
        if hasattr(kind, "fit") and kind is not dfwlearn.TableEncoder:
            model = kind(group_column=0) if "Grouped" in name else kind()
            yield model.set_params(**{k: v for k, v in OPTIONS.items() if k in model.get_params()})


def with_answers(model, X):
    return model, {name: getattr(model, name)(X) for name in METHODS if hasattr(model, name)}


def main():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 4)) * [1, 1, 3, 0.5]
    X[:, 0] = np.arange(30) % 3
    y = np.digitize(X[:, 1] + X[:, 2] / 3, [-0.5, 0.5])
    binary = dfwlearn.TraceNormGroupedClassifier
    saved = [
        with_answers(model.fit(X, y > 0 if isinstance(model, binary) else y), X)
        for model in every_estimator()
    ]

    named = dfwlearn.TraceNormMultiTaskRegressor(1, random_state=0)
    saved.append(with_answers(named.fit(X, pd.DataFrame({"up": y, "down": -y})), X))

    numbered = dfwlearn.TraceNormMultiTaskRegressor(1, random_state=0)
    numbered.fit(pd.DataFrame(X, columns=[4, 3, 2, 1]), pd.DataFrame({7: y, 5: -y}))
    saved.append(with_answers(numbered, X))

    rows, cols = np.nonzero(rng.random(X.shape) < 0.8)
    users = np.char.add("user ", rows.astype(str))
    listed = dfwlearn.TraceNormMatrixCompletion(3, random_state=0)
    model, answers = with_answers(listed.fit_entries(users, 10 * cols, X[rows, cols]), X)
    saved.append(
        (model, answers | {"predict_entries": model.predict_entries("user 1", [0, 10, 5])})
    )

    saved.append(with_answers(dfwlearn.TableEncoder([0]).fit(X), X))
    clicks = dfwlearn.TraceNormMatrixCompletion(3, unlisted="zero", random_state=0)
    saved.append(with_answers(clicks.fit(X), X))
    for loss in ("poisson", "huber"):
        model = dfwlearn.TraceNormMultiTaskRegressor(loss=loss, random_state=0)
        saved.append(with_answers(model.fit(X, y), X))

    tagger = dfwlearn.TraceNormMultiLabelClassifier(
        max_rank=1, threshold="macro_f1", random_state=0
    )
    saved.append(with_answers(tagger.fit(X, np.eye(3)[y]), X))

    path = Path(__file__).with_name(f"format-{FORMAT}.pickle")
    path.write_bytes(pickle.dumps((X, y, saved), protocol=4))


if __name__ == "__main__":
    main()
