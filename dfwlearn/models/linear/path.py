"""Fits along a grid of radii, each starting from the one before."""

from __future__ import annotations

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone

from dfwlearn.base.parameters import check_parameters
from dfwlearn.fitting.context import FitContext
from dfwlearn.models.linear.automatic import automatic_radius
from dfwlearn.models.linear.base import E, TraceNormLinearModel
from dfwlearn.models.linear.diagnosis import diagnose
from dfwlearn.models.linear.fit import load_and_summarise
from dfwlearn.models.linear.radii import RadiusPath

_BELOW, _ABOVE = 30, 2  # times mu="auto"; fits above it have a high rank, and cost the most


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
        The radii, or how many to space evenly on a log scale from 1/30 of ``mu="auto"`` to
        twice it.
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
    if not isinstance(estimator, TraceNormLinearModel) or not hasattr(estimator, "mu"):
        raise ValueError(
            "estimator must be a TraceNormMultiTaskRegressor, TraceNormMultinomialClassifier or "
            f"TraceNormMultiLabelClassifier. Got {estimator!r} instead."
        )
    check_parameters({"mus": mus})
    if estimator.alpha is not None:
        raise ValueError("mus cannot be combined with alpha: the path bounds the trace norm.")
    with FitContext[E](clone(estimator)) as context:
        summary, solver = load_and_summarise(context, X, y, sample_weight)
        if isinstance(mus, Integral):
            centre = automatic_radius(context, summary, solver)[0]
            mus = np.geomspace(centre / _BELOW, centre * _ABOVE, int(mus)) if mus != 1 else [centre]
        radii = np.unique(np.asarray(mus, np.float64))
        context.source_of_mu = "one of a path"
        context.progress.expect_fits(len(radii))
        begin = partial(context.record, solver.engine, is_final=False)
        models = [context.result() for _ in RadiusPath(summary, solver).fits(radii, begin)]
        for model in models:
            model._calibrate(solver.engine, summary)
        diagnose(context, summary, solver)  # at the largest radius, which neglects least
        return [model.set_params(mu=model.mu_) for model in models]
