"""Chooses mu by cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.metrics import get_scorer
from sklearn.utils import _safe_indexing

from dfwlearn.engine.base import add_all
from dfwlearn.engine.lazy import rows_of
from dfwlearn.engine.partition import is_lazy
from dfwlearn.estimators.base import TraceNormEstimator, store
from dfwlearn.estimators.folds import Fold, make_folds
from dfwlearn.estimators.job import Job
from dfwlearn.estimators.model import Model
from dfwlearn.estimators.path import make_grid, walk
from dfwlearn.estimators.survey import Survey, survey
from dfwlearn.estimators.targets import Targets
from dfwlearn.estimators.trainer import Trainer, warn_unless_converged
from dfwlearn.solvers.form import Form
from dfwlearn.tasks.matrix import Array, Matrix

_TEST_ROWS = 2**13  # that are picked out of a block at a time


def _held_out(
    start: int,
    X: Matrix,
    y: Matrix,
    w: Array | None,
    fold: Fold,
    kernel: Callable[..., Any],
    models: list[Model],
    targets: Targets,
) -> tuple[Any, ...]:
    """Return the score's kernel on the test rows of a block, for each model."""
    counts = fold.counts(start, y)[1]
    test, parts = np.flatnonzero(counts), []
    for rows in np.array_split(test, len(test) // _TEST_ROWS + 1):
        data = X[rows], y[rows], counts[rows] * (1.0 if w is None else w[rows])
        parts.append(tuple(kernel(*data, model, targets) for model in models))
    return add_all(*parts)


def _test_rows(start: int, X: Matrix, y: Matrix, w: Any, fold: Fold) -> list[Array]:
    return [np.repeat(np.arange(start, start + X.shape[0]), fold.counts(start, y)[1])]


def _take(data: Any, rows: Array) -> Any:
    if is_lazy(data):
        return rows_of(data, rows)
    return _safe_indexing(data.tocsr() if hasattr(data, "tocsr") else data, rows)


class SelectingEstimator(TraceNormEstimator):
    """Replaces `mu` with `mus`, `cv` and `scoring`."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Score every radius on every fold, then fit all the rows at the best.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like or Dask collection of shape (n_samples,) or (n_samples, n_outputs)
            The targets.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights, for fitting and for scoring.
        groups : array-like of shape (n_samples,), default=None
            The group of each row, for a `cv` such as GroupKFold.

        Returns
        -------
        self
            The fitted estimator.
        """
        with Job(self) as job:
            whole = self._begin(job, X, y, sample_weight)
            folds = make_folds(job.engine, self.cv, whole.encoding.classes, groups)
            trainer = Trainer(job.parameters, job.engine, whole.problem)
            mus, scores = make_grid(self, trainer, self.mus), []
            job.progress.expect_fits(len(folds) * len(mus) + 1)
            for fold in folds:
                models = self._fit_fold(job, whole, fold, mus)
                if self.scoring is None:
                    scores.append(self._own_scores(job, whole, fold, models))
                else:
                    scores.append(self._scorers_scores(job, fold, models, X, y, sample_weight))
            job.draft.mus_, job.draft.cv_scores_ = mus, np.array(scores).T
            best = _best(job.draft.cv_scores_)
            whole.bind(job.engine)
            # A cold start: where the optimum is not unique, no fold should decide which is found.
            form = Form(float(mus[best]))
            solve = partial(trainer.solve, form, trainer.zero)
            model, history = job.run(solve, partial(store, whole, form))
        warn_unless_converged(job.parameters, history, whole.problem.loss_at_zero)
        return job.adopt(model)

    def _fit_fold(self, job: Job[Self], whole: Survey, fold: Fold, mus: Array) -> list[Self]:
        try:
            found = survey(job.engine, whole.targets, self.fit_intercept, whole.names, fold)
        except ValueError as error:
            raise ValueError(f"In the training rows of one fold of cv: {error}") from None
        # The gap is first-order in the distance to the optimum, and the loss second-order. So a
        # score has settled long before the gap reaches the tolerance of the final model.
        loose = job.parameters | {"tol": max(self.tol, self.tol**0.5), "certified": False}
        models = []
        for model, history in walk(job, found, Trainer(loose, job.engine, found.problem), mus):
            warn_unless_converged(loose, history, found.problem.loss_at_zero, stacklevel=4)
            models.append(model)
        return models

    def _own_scores(self, job: Job[Self], whole: Survey, fold: Fold, models: list[Self]) -> Any:
        applied = [model._model(True, whole.names) for model in models]
        totals = job.engine.scan(_held_out, fold, models[0]._score_kernel(), applied, whole.targets)
        return [self._score_from(total) for total in totals]

    def _scorers_scores(
        self, job: Job[Self], fold: Fold, models: list[Self], X: Any, y: Any, w: Any
    ) -> Any:
        rows = np.sort(np.concatenate(job.engine.scan(_test_rows, fold)))
        X, y, scorer = _take(X, rows), _take(y, rows), get_scorer(self.scoring)
        y = y.compute() if is_lazy(y) else y
        weights = {"sample_weight": np.asarray(_take(w, rows))} if hasattr(w, "__len__") else {}
        return [float(scorer(model, X, y, **weights)) for model in models]


def _best(scores: Array) -> int:
    """Return the smallest radius with the best mean score, over the folds that have a score."""
    scored = ~np.isnan(scores).all(axis=0)
    if not scored.any():
        raise ValueError(
            "The score is NaN on every fold of cv. Use larger folds or another scoring."
        )
    if not scored.all():
        warnings.warn(
            f"{np.sum(~scored)} fold(s) of cv have no score, and are left out.", stacklevel=3
        )
    return int(np.nan_to_num(scores[:, scored].mean(axis=1), nan=-np.inf).argmax())
