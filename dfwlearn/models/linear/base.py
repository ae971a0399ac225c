"""What the trace-norm linear models share: the fitted factors."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base.estimator import FrankWolfeEstimator
from dfwlearn.base.output import for_set_output
from dfwlearn.base.predictor import Predictor, prepare, unchanged
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.sklearn_callbacks import CallbackSupportMixin
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.targets import Targets
from dfwlearn.kernels.losses.base import LEAST_SHARE
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History

E = TypeVar("E", bound="TraceNormLinearModel")

UNKNOWN_ROUTE = "Fitted before version 0.4.0, which began to record the route."

_INFINITE = -0.9 * np.log(LEAST_SHARE)  # an intercept of this size is that of an absent class


class TraceNormLinearModel(
    CallbackSupportMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin, FrankWolfeEstimator
):
    """A linear model ``W = components_^T diag(singular_values_) loadings_^T``."""

    components_: Array
    singular_values_: Array
    loadings_: Array
    intercept_: Any
    rank_: int
    mu_: float
    route_: str
    _sums: tuple[Any, ...] | None = None
    """For `partial_fit`, the `SufficientStatistics` of the rows so far, from format 3 on."""
    _added_in_format_2: ClassVar[dict[str, Any]] = {"standardize": False}
    _added_in_format_4: ClassVar[dict[str, Any]] = {"route_": UNKNOWN_ROUTE, "max_rank": None}

    def _targets(self, y: Any) -> Targets:
        """Return the kind of y that this estimator takes, with its loss."""
        raise NotImplementedError

    def _store_outputs(self, V: Array, b: Array, summary: DataSummary) -> None:
        """Set `loadings_` and `intercept_` in scikit-learn's shapes."""
        raise NotImplementedError

    def _outputs(self, summary: DataSummary) -> tuple[Array, Array]:
        """Undo `_store_outputs`, for a warm start on the rows that `summary` describes."""
        return self.loadings_, np.atleast_1d(self.intercept_)

    def _expect_targets(self, y: Any, is_warm: bool) -> None:
        """Check the parameters that depend on the columns of y, before any row is read."""

    def _calibrate(self, engine: Engine, summary: DataSummary) -> None:
        """Set what takes another pass over the training rows, once the weights are fitted."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def coef_(self) -> Array:
        """The weights, one row an output. Each access builds them from the factors.

        They are read-only, since a change would not reach the model.
        """
        check_is_fitted(self)
        coef = (self.loadings_ * self.singular_values_) @ self.components_
        coef.flags.writeable = False
        return coef if np.ndim(self.intercept_) else coef[0]

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _store(self, history: History, summary: DataSummary) -> None:
        at, problem = history.iterate.with_fixed_signs(), summary.problem
        U, self.singular_values_, V, b = problem.raw_model(at, problem.design.dtype)
        # By columns, so that a sparse row finds the weights of each of its words side by side.
        self.components_ = np.asfortranarray(problem.design.columns.widened(U))
        is_finite = np.abs(problem.null.intercept) < _INFINITE
        b = problem.loss.visible(b, among=is_finite)
        self._store_outputs(V, b.astype(problem.design.dtype), summary)
        self.mu_ = history.penalty.radius_at(at)
        self.rank_ = at.rank

    def _previous(self, summary: DataSummary) -> Iterate:
        """Return the fitted model as an iterate on the rows that `summary` describes."""
        problem = summary.problem
        (V, b) = self._outputs(summary)
        if len(b) != problem.shape[1]:
            raise ValueError(
                f"warm_start=True carries on from a model of {len(b)} outputs, but y has "
                f"{problem.shape[1]}. Set warm_start=False to start afresh."
            )
        U = problem.design.columns.narrowed(self.components_)
        P = U.T.astype(np.float64) * self.singular_values_
        return problem.iterate_of(P, V.astype(np.float64), b)

    def _predictor(self, is_single: bool, names: Names) -> Predictor:
        dtype = self.components_.dtype if is_single else np.float64
        b = np.atleast_1d(self.intercept_).astype(dtype, copy=False)
        return Predictor(self.components_.T, self.loadings_, b, names, s=self.singular_values_)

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
        predictor, features = prepare(self, X)
        projection = Predictor.projection(self.components_.T, predictor.dtype, predictor.names)
        return for_set_output(self, projection.apply(features, unchanged, (len(self.components_),)))
