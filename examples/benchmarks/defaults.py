"""Held-out scores of the default and cross-validated forms, beside scikit-learn's.

Small sets are split five times, with a quarter for testing. Both sides get the same data, which
is standardised unless its columns are all 0 or 1, pixels, word weights or embeddings.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import data
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LassoCV, LogisticRegression, LogisticRegressionCV, RidgeCV
from sklearn.metrics import (
    accuracy_score,
    label_ranking_average_precision_score,
    r2_score,
    root_mean_squared_error,
)
from sklearn.model_selection import train_test_split
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import StandardScaler, scale
from timing import CPU_COUNT, PeakMemory, best_time, row, run_parts

import dfwlearn

N_SPLITS = 5
RIDGE = RidgeCV(np.logspace(-6, 6, 49))
Score = Callable[[Any, Any, Any], float]


def r2(model: Any, X: Any, y: Any) -> float:
    return r2_score(y, model.predict(X))


def accuracy(model: Any, X: Any, y: Any) -> float:
    return accuracy_score(y, model.predict(X))


def ranking_precision(model: Any, X: Any, y: Any) -> float:
    return label_ranking_average_precision_score(y, model.predict_proba(X))


def splits(
    X: np.ndarray, y: np.ndarray, scale_targets: bool = False, count: int = N_SPLITS
) -> Iterator[data.Split]:
    classes = y if y.dtype.kind in "UO" else None
    for seed in range(count):
        A, A_test, b, b_test = train_test_split(X, y, random_state=seed, stratify=classes)
        if not np.isin(X, (0, 1)).all():
            scaler = StandardScaler().fit(A)
            A, A_test = scaler.transform(A), scaler.transform(A_test)
        if scale_targets:
            scaler = StandardScaler().fit(b)
            b, b_test = scaler.transform(b), scaler.transform(b_test)
        yield data.Split(A, b, A_test, b_test)


def compare(name: str, ours: Any, peer: Any, score: Score, parts: Any) -> None:
    """Print both mean scores, their difference with its standard error, and seconds a fit."""
    scores, seconds = [], np.zeros(2)
    for split in parts:
        scores.append([])
        for side, model in enumerate((ours(random_state=0), clone(peer))):
            started = time.perf_counter()
            model.fit(split.X, split.y)
            seconds[side] += time.perf_counter() - started
            scores[-1].append(score(model, split.X_test, split.y_test))
    table = np.array(scores)
    lead = table[:, 0] - table[:, 1]
    error = f" ± {lead.std(ddof=1) / np.sqrt(len(lead)):.3f}" if len(lead) > 1 else ""
    means = (f"{mean:.3f}" for mean in table.mean(axis=0))
    row(name, *means, f"{lead.mean():+.3f}{error}", *(seconds / len(table)))


def targets() -> None:
    for name, (X, Y) in data.panel("targets").items():
        compare(name, dfwlearn.TraceNormMultiTaskRegressor, RIDGE, r2, splits(X, Y, True))


def targets_cv() -> None:
    for name, (X, Y) in data.panel("targets").items():
        compare(name, dfwlearn.TraceNormMultiTaskRegressorCV, RIDGE, r2, splits(X, Y, True))


def _wide_sets() -> Iterator[tuple[str, np.ndarray, int, int]]:
    """Yield tables, with how many of their columns are features and of their rows are seen."""
    rng = np.random.default_rng(0)
    for name, load, d, sizes in [
        ("Omniglot", data.omniglot, 392, (60, 200)),
        ("Fashion-MNIST", data.fashion, 392, (100,)),
        ("CLINC150 embeddings", data.clinc, 230, (50, 150)),
    ]:
        table = rng.permutation(load().X)[:2000].astype(float)
        table = rng.permutation(table, axis=1)
        yield from ((name, table, d, n) for n in sizes)
    factors = rng.standard_normal((1130, 60)) / np.arange(1, 61) ** 0.7
    table = factors @ rng.standard_normal((60, 500)) + rng.normal(0, 0.8, (1130, 500))
    yield "Generated", table, 300, 130


def wide() -> None:
    """Predict some columns from the others, with fewer rows than either."""
    row("data", "rows", "features", "targets", "ours", "our CV form", "by squares", "RidgeCV")
    for name, table, d, n in _wide_sets():
        X, Y = table[:, :d], table[:, d:]
        Y = Y[:, Y[:n].std(axis=0) > Y.std(axis=0).mean() / 2]  # R^2 is wild on a blank pixel
        models = [
            dfwlearn.TraceNormMultiTaskRegressor(random_state=0),
            dfwlearn.TraceNormMultiTaskRegressorCV(random_state=0),
            dfwlearn.TraceNormMultiTaskRegressorCV(
                scoring="neg_mean_squared_error", random_state=0
            ),
            RIDGE,
        ]
        scores = (r2(model.fit(X[:n], Y[:n]), X[n:], Y[n:]) for model in models)
        row(name, n, d, Y.shape[1], *(f"{score:.3f}" for score in scores))


def classes() -> None:
    ours, peer = dfwlearn.TraceNormMultinomialClassifier, LogisticRegression()
    for name, (X, y) in data.panel("classes").items():
        compare(name, ours, peer, accuracy, splits(X, y))


def classes_cv() -> None:
    ours, peer = dfwlearn.TraceNormMultinomialClassifierCV, LogisticRegressionCV()
    for name, (X, y) in data.panel("classes").items():
        compare(name, ours, peer, accuracy, splits(X, y))


def _label_sets(is_small: bool) -> Iterator[tuple[str, Iterator[data.Split]]]:
    """Yield the sets with under 4,000 rows, split five times, or the others, split once."""
    for name, (X, Y) in data.panel("labels").items():
        if (len(X) < 4000) == is_small:
            yield name, splits(X, Y, count=N_SPLITS if is_small else 1)


def labels() -> None:
    ours, peer = dfwlearn.TraceNormMultiLabelClassifier, OneVsRestClassifier(LogisticRegression())
    for name, parts in [*_label_sets(True), *_label_sets(False)]:
        compare(name, ours, peer, ranking_precision, parts)


def labels_cv() -> None:
    """Compare on one split: the peer makes fifty fits for each label."""
    ours = dfwlearn.TraceNormMultiLabelClassifierCV
    for name, parts in _label_sets(True):
        split = next(parts)
        # The peer needs a positive row in every fold.
        is_common = split.y.sum(axis=0) >= 5
        split = split._replace(y=split.y[:, is_common], y_test=split.y_test[:, is_common])
        peer = OneVsRestClassifier(LogisticRegressionCV(scoring="neg_log_loss"))
        compare(name, ours, peer, ranking_precision, [split])


def large() -> None:
    ours, peer = dfwlearn.TraceNormMultinomialClassifier, LogisticRegression()
    for load in (data.digits, data.omniglot, data.clinc, data.fashion, data.clinc_tfidf):
        compare(load.__name__, ours, peer, accuracy, [load()])


def delicious() -> None:
    compare("as targets", dfwlearn.TraceNormMultiTaskRegressor, RIDGE, r2, [data.delicious()])
    ours, peer = dfwlearn.TraceNormMultiLabelClassifier, OneVsRestClassifier(LogisticRegression())
    compare("as labels", ours, peer, ranking_precision, [data.delicious()])


def cost_of_auto() -> None:
    """Print the seconds of an automatic fit and of one at the radius it chose, and the ratio."""
    kinds = {
        "targets": dfwlearn.TraceNormMultiTaskRegressor,
        "classes": dfwlearn.TraceNormMultinomialClassifier,
        "labels": dfwlearn.TraceNormMultiLabelClassifier,
    }
    problems = [
        (name, kinds[kind], next(splits(X, y, kind == "targets")))
        for kind in kinds
        for name, (X, y) in data.panel(kind).items()
    ]
    for load in (data.omniglot, data.clinc, data.fashion):
        problems.append((load.__name__, kinds["classes"], load()))
    for name, estimator, (X, y, *_) in problems:
        automatic, model = best_time(partial(estimator(random_state=0).fit, X, y), 1, [CPU_COUNT])
        given, _ = best_time(
            partial(estimator(model.mu_, random_state=0).fit, X, y), 1, [CPU_COUNT]
        )
        row(name, automatic, given, automatic / given)


def lasso() -> None:
    """Predict each set's first target."""
    for name, (X, Y) in data.panel("targets").items():
        compare(name, dfwlearn.FrankWolfeLasso, LassoCV(), r2, splits(X, Y[:, 0]))


def sparse_logistic() -> None:
    # Above C=100, or at a tighter tolerance, liblinear takes minutes on separable classes. Scored
    # by accuracy, the peer would choose an empty model for each rare class.
    peer = LogisticRegressionCV(
        Cs=np.logspace(-2, 2, 9), penalty="l1", solver="liblinear", scoring="neg_log_loss", tol=1e-3
    )
    for name, (X, y) in data.panel("classes").items():
        ours = dfwlearn.FrankWolfeLogisticRegression
        compare(name, ours, OneVsRestClassifier(peer), accuracy, splits(X, y))


def imputation() -> None:
    """Hide a fifth of the standardised features, and print the RMSE there; lower is better."""
    for name, (X, _) in (data.panel("classes") | data.panel("targets")).items():
        if X.shape[1] > 100:  # the peer fits a model for each column, ten times
            continue
        X = scale(X)
        is_hidden = np.random.default_rng(0).random(X.shape) < 0.2
        errors, seconds = [], []
        for model in dfwlearn.TraceNormMatrixCompletion(), IterativeImputer():
            started = time.perf_counter()
            filled = model.set_params(random_state=0).fit_transform(np.where(is_hidden, np.nan, X))
            seconds.append(time.perf_counter() - started)
            errors.append(root_mean_squared_error(X[is_hidden], filled[is_hidden]))
        row(name, *errors, *seconds)


def many_groups() -> None:
    """Fit 2 million rows of 30 features in 20,000 groups, whose deviations have rank 3."""
    rng = np.random.default_rng(0)
    X, group = rng.standard_normal((2_000_000, 30)), rng.integers(20_000, size=2_000_000)
    basis, loadings = rng.standard_normal((30, 3)) / 5, rng.standard_normal((20_000, 3))
    y = X.sum(axis=1) + ((X @ basis) * loadings[group]).sum(axis=1) + rng.standard_normal(len(X))
    table = pd.DataFrame(X, copy=False).rename(columns=str).assign(group=group)
    with PeakMemory() as memory:
        started = time.perf_counter()
        model = dfwlearn.TraceNormGroupedRegressor(group_column="group", random_state=0)
        model.fit(table, y)
    row("seconds", "rank", "GB at the start", "GB at the peak")
    row(time.perf_counter() - started, model.rank_, memory.start / 1e9, memory.peak / 1e9)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn")
    run_parts(
        *(targets, targets_cv, wide, classes, classes_cv, labels, labels_cv, large, delicious),
        *(cost_of_auto, lasso, sparse_logistic, imputation, many_groups),
    )
