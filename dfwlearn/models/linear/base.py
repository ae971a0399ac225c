"""What the trace-norm linear models share: fitting, and the fitted factors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base.context import FitContext
from dfwlearn.base.frames import Names, column_names
from dfwlearn.base.predicting import PredictingEstimator
from dfwlearn.base.predictor import Predictor, unchanged
from dfwlearn.base.summary import DataSummary, summarise
from dfwlearn.base.trace_norm import TraceNormSolver, fit_once
from dfwlearn.engine import settings
from dfwlearn.engine.partition import Source
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.representation import check_dense_fits
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.regularization import Regularization


class TraceNormEstimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, PredictingEstimator):
    """A linear model ``W = components_^T diag(singular_values_) loadings_^T``."""

    components_: Array
    singular_values_: Array
    loadings_: Array
    intercept_: Any

    def _auto_radius(self, trainer: TraceNormSolver) -> tuple[float, Iterate | None]:
        """Return the radius for ``mu="auto"``, and the solution there if it came with it."""
        raise NotImplementedError

    def _store_outputs(self, V: Array, b: Array, found: DataSummary) -> None:
        """Set `loadings_` and `intercept_` in scikit-learn's shapes."""
        raise NotImplementedError

    def _outputs(self, found: DataSummary) -> tuple[Array, Array]:
        """Undo `_store_outputs` for a warm start on the rows that `found` describes."""
        return self.loadings_, np.atleast_1d(self.intercept_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def coef_(self) -> Array:
        """The weights, one row an output. Each access builds them from the factors."""
        check_is_fitted(self)
        return (self.loadings_ * self.singular_values_) @ self.components_

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model on Dask's current scheduler: an active Client, or else threads.

        A fit that fails leaves the estimator as it was. One that is interrupted with Ctrl-C
        keeps its last complete epoch, from which ``warm_start=True`` carries on.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like or Dask collection of shape (n_samples,) or (n_samples, n_outputs)
            The targets.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights. The loss is a sum, so a weight of 2 counts a row twice.

        Returns
        -------
        self
            The fitted estimator.
        """
        with FitContext(self) as context:
            found = self._begin(context, X, y, sample_weight)
            trainer = TraceNormSolver(context.parameters, context.engine, found.problem)
            start = self._previous(found) if context.warm else None
            model = fit_once(context, trainer, self._auto_radius, start, partial(store, found))
        return context.adopt(model)

    def _begin(
        self,
        context: FitContext[Self],
        X: Any,
        y: Any,
        sample_weight: Any,
        metadata: Sequence[Source] = (),
    ) -> DataSummary:
        """Check the inputs, load them, and survey them."""
        targets, draft = self._targets(y), context.draft
        sources = draft._sources(X, y, sample_weight, targets, reset=not context.warm)
        shape = draft.n_features_in_, targets.n_outputs
        check_dense_fits(context.parameters, *shape, settings.machine_memory())
        return summarise(
            context.load([*sources, *metadata]),
            targets,
            context.parameters["fit_intercept"],
            column_names(X),
        )

    def _previous(self, found: DataSummary) -> Iterate:
        V, b = self._outputs(found)
        if len(b) != found.problem.shape[1]:
            raise ValueError(
                f"warm_start=True carries on from a model of {len(b)} outputs, but y has "
                f"{found.problem.shape[1]}. Set warm_start=False to start afresh."
            )
        P, V = self.components_.T.astype(np.float64) * self.singular_values_, V.astype(np.float64)
        b = b + V @ (found.centre.mean @ P) - found.encoding.offset
        if found.problem.loss.is_shift_invariant:
            V = V - V.mean(axis=0)
        return Iterate.from_factors(
            P, V, b if found.problem.free_intercept else found.problem.intercept
        )

    def _predictor(self, single: bool, names: Names) -> Predictor:
        dtype = self.components_.dtype if single else np.float64
        P, b = self.components_.T * self.singular_values_, np.atleast_1d(self.intercept_)
        P, Q, b = (np.ascontiguousarray(part, dtype) for part in (P, self.loadings_, b))
        return Predictor(P, Q, b, names)

    def transform(self, X: Any) -> Any:
        """Return the features that all outputs share: ``X @ components_.T``, strongest first.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray or lazy Dask array of shape (n_samples, rank_)
            The coordinates of each row along `components_`.
        """
        model, features = self._prepare(X)
        projection = Predictor.projection(self.components_.T.astype(model.P.dtype), model.names)
        return projection.apply(features, unchanged, (len(self.components_),))


def store(
    found: DataSummary, regularization: Regularization, model: TraceNormEstimator, at: Iterate
) -> None:
    """Set the fitted factors of `model` from an iterate."""
    at = at.with_fixed_signs()
    U, s, V = (np.ascontiguousarray(part, found.dtype) for part in (at.U.T, at.s, at.V))
    # The intercept is taken from the rounded factors, or a large column mean would magnify their
    # rounding.
    b = at.b + found.encoding.offset - V @ (U @ found.centre.mean * s)
    if found.problem.loss.is_shift_invariant:
        b = b - b[found.problem.intercept > -60].mean()
    model.components_, model.singular_values_ = U, s
    model._store_outputs(V, b.astype(found.dtype), found)
    model.mu_, model.rank_ = at.norm if regularization.alpha else regularization.radius, at.rank
