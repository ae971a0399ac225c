"""Exam scores in 139 schools: one model for each, beside one for all."""

import warnings

import data
import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.metrics import make_scorer
from sklearn.model_selection import StratifiedKFold, train_test_split
from sklearn.preprocessing import StandardScaler
from timing import row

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


if __name__ == "__main__":
    school()
