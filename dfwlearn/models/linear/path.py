"""Fits along a grid of radii, each starting from the one before."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from dfwlearn.base.context import FitContext
from dfwlearn.base.parameters import check_parameters
from dfwlearn.base.summary import DataSummary
from dfwlearn.base.trace_norm import TraceNormSolver, warn_unless_converged
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.base import TraceNormEstimator, store
from dfwlearn.solvers.history import History
from dfwlearn.solvers.regularization import Regularization

E = TypeVar("E", bound=TraceNormEstimator)

_BELOW, _ABOVE = 30, 5


def make_grid(estimator: TraceNormEstimator, trainer: TraceNormSolver, mus: Any) -> Array:
    """Return the radii in increasing order: those listed, or that many around ``mu="auto"``."""
    if not isinstance(mus, Integral):
        return np.unique(np.asarray(mus, np.float64))
    centre = estimator._auto_radius(trainer)[0]
    return np.geomspace(centre / _BELOW, centre * _ABOVE, int(mus)) if mus != 1 else np.r_[centre]


def walk(
    context: FitContext[E], found: DataSummary, trainer: TraceNormSolver, mus: Array
) -> Iterator[tuple[E, History]]:
    """Yield the model at each radius."""
    start = trainer.zero
    for mu in mus:
        regularization = Regularization(float(mu))
        solve = partial(trainer.solve, regularization, start)
        model, history = context.run(solve, partial(store, found, regularization), final=False)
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
    with FitContext[E](clone(estimator)) as context:
        found = estimator._begin(context, X, y, sample_weight)
        trainer = TraceNormSolver(context.parameters, context.engine, found.problem)
        grid = make_grid(estimator, trainer, mus)
        context.progress.expect_fits(len(grid))
        for model, history in walk(context, found, trainer, grid):
            warn_unless_converged(context.parameters, history, found.problem.loss_at_zero)
            models.append(model.set_params(mu=model.mu_))
    return models
