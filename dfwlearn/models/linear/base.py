"""What the trace-norm linear models share: the course of a fit, and the fitted factors."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dfwlearn.base.estimator import FrankWolfeEstimator
from dfwlearn.base.output import for_set_output
from dfwlearn.base.predictor import Predictor, prepare, unchanged
from dfwlearn.engine.base import Engine
from dfwlearn.engine.no_rows import NoRows, RowsNeededError
from dfwlearn.engine.partition import Source
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.memory import smallest_memory
from dfwlearn.fitting.sklearn_callbacks import CallbackSupportMixin
from dfwlearn.fitting.summary import DataSummary, Measures, summarise
from dfwlearn.inputs.frames import Names
from dfwlearn.inputs.scales import Table, warn_of_unequal_scales
from dfwlearn.inputs.targets import RealTargets, Targets, validate_for_fit
from dfwlearn.kernels.losses.base import LEAST_SHARE
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear.checked_radius import CheckedSolver
from dfwlearn.models.linear.one_reading import Reading, read_once, suits_one_reading, sums_to_keep
from dfwlearn.models.linear.representation import FORCED, LinearSolver, check_dense_fits
from dfwlearn.models.linear.stand_ins import StandInSolver, read_stand_ins, suits_stand_ins
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import NormalEquations
from dfwlearn.solvers.history import History
from dfwlearn.solvers.options import Options

E = TypeVar("E", bound="TraceNormLinearModel")

_INFINITE = -0.9 * np.log(LEAST_SHARE)  # an intercept of this size is that of an absent class


def fit_linear_model(estimator: E, X: Any, y: Any, sample_weight: Any) -> E:
    """Fit a linear model at one radius or penalty."""
    with FitContext(estimator) as context:
        context.tell_callbacks(X, y, sample_weight)
        options = context.options()
        targets, sources = _validate(context, options, X, y, sample_weight)
        names = sources[0].names

        def fit(engine: Engine, *known: Any) -> E:
            summary, solver = solver_for(context, options, engine, targets, names, *known)
            previous = estimator._previous(summary) if context.is_warm else None
            context.draft.__dict__.pop("_sums", None)
            if sums := sums_to_keep(summary, solver):
                context.draft._sums = sums
            return solver.fit(context, summary, previous)

        may_sum = options.sees_all_rows and FORCED[estimator.representation] is not False
        if may_sum and suits_one_reading(sources[0].data, targets):
            reading, sources = read_once(sources, targets, context.watcher)
            if reading is not None:
                with suppress(RowsNeededError):
                    return fit(NoRows(reading.n_rows), reading)
        elif may_sum and suits_stand_ins(sources[0].data, targets):
            found, sources = read_stand_ins(sources, targets, context.watcher)
            if found is not None:
                with closing(found[0]) as engine:
                    return fit(engine, None, StandInSolver, found[1])
        return fit(context.load(sources))


def set_up(
    context: FitContext[E], X: Any, y: Any, sample_weight: Any, metadata: Sequence[Source] = ()
) -> tuple[DataSummary, LinearSolver]:
    """Validate the inputs, load them and summarise them; return a solver for all the rows."""
    options = context.options()
    targets, sources = _validate(context, options, X, y, sample_weight)
    return solver_for(
        context, options, context.load([*sources, *metadata]), targets, sources[0].names
    )


def _validate(
    context: FitContext[E], options: Options, X: Any, y: Any, sample_weight: Any
) -> tuple[Targets, Sequence[Source]]:
    draft = context.draft
    targets = draft._targets(y)
    sources = validate_for_fit(draft, X, y, sample_weight, targets, context.is_warm)
    shape = draft.n_features_in_, targets.n_outputs
    check_dense_fits(FORCED[draft.representation], options, *shape, smallest_memory())
    return targets, sources


def solver_for(
    context: FitContext[E],
    options: Options,
    engine: Engine,
    targets: Targets,
    names: Names,
    reading: Reading | None = None,
    kind: type[LinearSolver] = LinearSolver,
    measures: Measures | None = None,
) -> tuple[DataSummary, LinearSolver]:
    """Summarise the rows that `engine` holds, unless there is a `reading` or `measures` of them."""
    draft, sums = context.draft, None
    measures = measures if reading is None else reading.measures
    summary = summarise(
        engine, targets, draft.fit_intercept, names, None, draft.standardize, measures
    )
    tables = [] if draft.standardize else [Table("X", summary.moments, names, "standardize")]
    if isinstance(targets, RealTargets) and not (targets.standardize or targets.loss.has_log_link):
        tables.append(Table("y", summary.of_targets, targets.names, "standardize_targets"))
    warn_of_unequal_scales(*tables)
    summary.bind_chunks(engine)
    problem = summary.problem
    if isinstance(targets, RealTargets) and not targets.loss.is_quadratic:
        return summary, CheckedSolver(engine, summary, options, context.parameters)
    if reading is not None:
        sums = NormalEquations(*reading.comoments.about(problem.design.centre, problem.null.centre))
    return summary, kind(engine, problem, options, draft.representation, sums)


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
    _sums: tuple[Any, ...] | None = None
    """For `partial_fit`, the plain `Reading` of the rows so far. Formats 1 and 2 have none."""
    _added_in_format_2: ClassVar[dict[str, Any]] = {"standardize": False}

    def _targets(self, y: Any) -> Targets:
        """Return the kind of y that this estimator takes, with its loss."""
        raise NotImplementedError

    def _store_outputs(self, V: Array, b: Array, summary: DataSummary) -> None:
        """Set `loadings_` and `intercept_` in scikit-learn's shapes."""
        raise NotImplementedError

    def _outputs(self, summary: DataSummary) -> tuple[Array, Array]:
        """Undo `_store_outputs`, for a warm start on the rows that `summary` describes."""
        return self.loadings_, np.atleast_1d(self.intercept_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def coef_(self) -> Array:
        """The weights, one row an output. Each access builds them from the factors."""
        check_is_fitted(self)
        coef = (self.loadings_ * self.singular_values_) @ self.components_
        return coef if np.ndim(self.intercept_) else coef[0]

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _store(self, history: History, summary: DataSummary) -> None:
        at, problem = history.iterate.with_fixed_signs(), summary.problem
        self.components_, self.singular_values_, V, b = problem.raw_model(at, problem.design.dtype)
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
        P = self.components_.T.astype(np.float64) * self.singular_values_
        return problem.iterate_of(P, V.astype(np.float64), b)

    def _predictor(self, is_single: bool, names: Names) -> Predictor:
        dtype = self.components_.dtype if is_single else np.float64
        parts = (
            self.components_.T * self.singular_values_,
            self.loadings_,
            np.atleast_1d(self.intercept_),
        )
        P, Q, b = (np.ascontiguousarray(part, dtype) for part in parts)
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
        predictor, features = prepare(self, X)
        projection = Predictor.projection(
            self.components_.T.astype(predictor.P.dtype), predictor.names
        )
        return for_set_output(self, projection.apply(features, unchanged, (len(self.components_),)))
