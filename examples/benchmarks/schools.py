"""A model for each group: on exam scores in 139 schools, and beside statsmodels' mixed models."""

import warnings
from functools import partial

import data
import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.metrics import make_scorer
from sklearn.model_selection import StratifiedKFold, train_test_split
from sklearn.preprocessing import StandardScaler
from statsmodels.regression.mixed_linear_model import MixedLM
from timing import row, run_parts

import dfwlearn


def school():
    file, errors = np.load(data.find("school.npz")), []
    X, y, task = StandardScaler().fit_transform(file["X"]), file["y"].astype(float), file["task"]
    Y = np.where(task[:, None] == np.arange(task.max() + 1), y[:, None], np.nan)
    scoring = make_scorer(lambda Y, guess: -np.nanmean((Y - guess) ** 2))
    for seed in range(5):
        train, test = train_test_split(
            range(len(y)), train_size=0.2, stratify=task, random_state=seed
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the smallest schools miss a fold
            cv = list(StratifiedKFold().split(train, task[train]))
        model = dfwlearn.TraceNormMultiTaskRegressorCV(
            cv=cv, scoring=scoring, missing_targets="ignore", random_state=0
        )
        ours = model.fit(X[train], Y[train]).predict(X)[np.arange(len(y)), task]
        ridge, separate = RidgeCV(np.logspace(-2, 4, 25)), np.empty(len(y))
        for t in np.unique(task):
            own = np.intersect1d(train, np.flatnonzero(task == t))
            separate[task == t] = ridge.fit(X[own], y[own]).predict(X[task == t])
        pooled = ridge.fit(X[train], y[train]).predict(X)
        table = np.column_stack([task, X])
        by_group = dfwlearn.TraceNormGroupedRegressor(group_column=0, random_state=0)
        grouped = by_group.fit(table[train], y[train]).predict(table)
        guesses = grouped, ours, separate, pooled
        errors.append([np.mean((guess - y)[test] ** 2) ** 0.5 for guess in guesses])
    row("test RMSE", "grouped", "multi-task CV", "a ridge for each school", "one pooled ridge")
    row("mean of 5 splits", *(f"{error:.2f}" for error in np.mean(errors, axis=0)))


def _mixed_model(X, y, group, train, slopes):
    """Return MixedLM's predictions, with a random intercept and random slopes for these columns."""
    left, strengths, _ = np.linalg.svd(X - X[train].mean(axis=0), full_matrices=False)
    ones = np.ones((len(X), 1))
    fixed = np.hstack([ones, left[:, strengths > 1e-6 * strengths[0]] * np.sqrt(len(X))])
    random = np.hstack([ones, X[:, slopes]])
    with warnings.catch_warnings(action="ignore"):  # it warns whenever a variance is 0
        fit = MixedLM(y[train], fixed[train], group[train], random[train]).fit()
    effects = np.array([fit.random_effects[number] for number in range(group.max() + 1)])
    return fixed @ fit.fe_params + (random * effects[group]).sum(axis=1)


def _schools(seed):
    file = np.load(data.find("school.npz"))
    X, y, task = StandardScaler().fit_transform(file["X"]), file["y"].astype(float), file["task"]
    train = train_test_split(range(len(y)), train_size=0.2, stratify=task, random_state=seed)[0]
    # A slope for each of the 27 features is more than MixedLM can fit; these two predict best.
    strongest = np.argsort(-np.abs(X.T @ (y - y.mean())))[:2]
    return X, y, task, np.isin(np.arange(len(y)), train), strongest


def _shops(spreads, rows, seed):
    """Return 60 shops whose level goes with their price; `spreads` are those of the slopes."""
    rng = np.random.default_rng(seed)
    shop, standing = np.tile(np.arange(60), rows + 30), 3 * rng.standard_normal(60)
    X = rng.standard_normal((len(shop), len(spreads)))
    X[:, 0] += standing[shop]
    slopes = rng.standard_normal((60, len(spreads))) * spreads - 1
    y = 4 * standing[shop] + (X * slopes[shop]).sum(axis=1) + rng.normal(0, 0.5, len(shop))
    return X, y, shop, np.arange(len(shop)) < 60 * rows, list(range(len(spreads)))


def mixed():
    row("test RMSE, mean of 3", "ours", "random intercepts", "random slopes", "over the better")
    for name, make in {
        "schools": _schools,
        "one slope for all, 10 rows a shop": partial(_shops, [0], 10),
        "three slopes for all, 3 rows a shop": partial(_shops, [0, 0, 0], 3),
        "one of three slopes differs, 10 rows": partial(_shops, [0.5, 0, 0], 10),
        "all three slopes differ, 10 rows": partial(_shops, [0.3, 0.3, 0.3], 10),
    }.items():
        errors = []
        for seed in range(3):
            X, y, group, train, slopes = make(seed)
            table = np.column_stack([group, X])
            ours = dfwlearn.TraceNormGroupedRegressor(group_column=0).fit(table[train], y[train])
            peers = (_mixed_model(X, y, group, train, columns) for columns in ([], slopes))
            guesses = ours.predict(table), *peers
            errors.append([np.mean((guess - y)[~train] ** 2) ** 0.5 for guess in guesses])
        ours, *peers = np.mean(errors, axis=0)
        row(name, *(f"{error:.4g}" for error in (ours, *peers)), f"{ours / min(peers) - 1:+.1%}")


if __name__ == "__main__":
    run_parts(school, mixed)
