"""Fits along a grid of radii, each starting from the one before."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from dfwlearn.base.context import Job
from dfwlearn.base.parameters import check_parameters
from dfwlearn.base.summary import Survey
from dfwlearn.base.trace_norm import Trainer, warn_unless_converged
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.base import TraceNormEstimator, store
from dfwlearn.solvers.history import History
from dfwlearn.solvers.regularization import Form

E = TypeVar("E", bound=TraceNormEstimator)

_BELOW, _ABOVE = 30, 5


def make_grid(estimator: TraceNormEstimator, trainer: Trainer, mus: Any) -> Array:
    """Return the radii in increasing order: those listed, or that many around ``mu="auto"``."""
    if not isinstance(mus, Integral):
        return np.unique(np.asarray(mus, np.float64))
    centre = estimator._auto_radius(trainer)[0]
    return np.geomspace(centre / _BELOW, centre * _ABOVE, int(mus)) if mus != 1 else np.r_[centre]


def walk(job: Job[E], found: Survey, trainer: Trainer, mus: Array) -> Iterator[tuple[E, History]]:
    """Yield the model at each radius."""
    start = trainer.zero
    for mu in mus:
        form = Form(float(mu))
        solve = partial(trainer.solve, form, start)
        model, history = job.run(solve, partial(store, found, form), final=False)
        start = history.iterate
        yield model, history


def trace_norm_path(
    estimator: E, X: Any, y: Any, *, mus: Any = 20, sample_weight: Any = None
) -> list[E]:
    """Fit an estimator at many values of `mu`, for much less than a fit each.

    The rows are loaded once, and each fit starts from the one before.

    Parameters
    ----------
    estimator : estimator
        A `TraceNormMultiTaskRegressor`, `TraceNormMultinomialClassifier` or
        `TraceNormMultiLabelClassifier`, which gives the loss and every setting but `mu`. It is
        not modified.
    X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
        The features.
    y : array-like or Dask collection of shape (n_samples,) or (n_samples, n_outputs)
        The targets.
    mus : int or array-like of float, default=20
        The radii, or how many to space evenly on a log scale from 1/30 of ``mu="auto"`` to 5
        times it.
    sample_weight : array-like or Dask collection of shape (n_samples,), default=None
        Non-negative weights.

    Returns
    -------
    list of estimators
        A fitted model for each distinct radius, in increasing order of `mu_`.

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from dfwlearn import TraceNormMultiTaskRegressor, trace_norm_path
    >>> X, Y = load_linnerud(return_X_y=True)
    >>> path = trace_norm_path(TraceNormMultiTaskRegressor(), X, Y, mus=[0.1, 10])
    >>> [(model.mu_, model.rank_) for model in path]
    [(0.1, 1), (10.0, 3)]
    """
    if not isinstance(estimator, TraceNormEstimator) or not hasattr(estimator, "mu"):
        raise ValueError(
            "estimator must be a TraceNormMultiTaskRegressor, TraceNormMultinomialClassifier or "
            f"TraceNormMultiLabelClassifier. Got {estimator!r} instead."
        )
    check_parameters({"mus": mus})
    if estimator.alpha is not None:
        raise ValueError("mus cannot be combined with alpha: the path bounds the trace norm.")
    models = []
    with Job[E](clone(estimator)) as job:
        found = estimator._begin(job, X, y, sample_weight)
        trainer = Trainer(job.parameters, job.engine, found.problem)
        grid = make_grid(estimator, trainer, mus)
        job.progress.expect_fits(len(grid))
        for model, history in walk(job, found, trainer, grid):
            warn_unless_converged(job.parameters, history, found.problem.loss_at_zero)
            models.append(model.set_params(mu=model.mu_))
    return models
