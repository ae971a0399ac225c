"""Least squares from the sums of all the batches so far."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any, TypeVar, cast

import numpy as np

from dfwlearn.base.parameters import is_automatic
from dfwlearn.choice import gcv
from dfwlearn.choice.doubts import Doubt, has_uneven_weights
from dfwlearn.engine.graph import check_indexes
from dfwlearn.engine.partition import Source, is_lazy
from dfwlearn.engine.session import sum_streaming
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.course import choose_and_solve
from dfwlearn.fitting.memory import check_matrix_fits, smallest_memory
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.inputs.convert import describe
from dfwlearn.inputs.targets import RealTargets, validate_for_fit
from dfwlearn.inputs.warn import warn
from dfwlearn.models.linear.automatic import automatic_radius
from dfwlearn.models.linear.base import E
from dfwlearn.models.linear.diagnosis import diagnose
from dfwlearn.models.linear.fit import summary_and_solver
from dfwlearn.models.linear.route import Rows, is_wide
from dfwlearn.models.linear.statistics import SufficientStatistics

M = TypeVar("M", bound=Callable[..., Any])

# With any other value of these, the sums do not stand for the rows.
_NEEDED = {
    "loss": "squared_error",
    "missing_targets": "error",
    "solver": "corrective",
    "batch_size": None,
}
_FAR_OUT = 8  # standard deviations, which no row of a few thousand ordinary ones reaches
_DECISIVE = 0.2  # of a column's variance, if one row has it
_ROWS_A_FEATURE = 10  # with fewer, single rows decide weights, and no sum shows which do


class UnavailableError(AttributeError, ValueError):
    """As the first of these it makes `hasattr` false, which is how scikit-learn asks."""


class _IfSumsSuffice:
    """Like scikit-learn's `available_if`, but its error gives the reason."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None:
            return self._method
        if hasattr(model, "cv"):
            raise UnavailableError("partial_fit keeps no rows, so it cannot cross-validate.")
        others = [name for name, value in _NEEDED.items() if getattr(model, name) != value]
        if others := others + ["representation"] * (model.representation == "low_rank"):
            raise UnavailableError(
                f"partial_fit keeps only the sums of least squares, and {others[0]}="
                f"{getattr(model, others[0])!r} needs the rows. Fit them all with warm_start=True."
            )
        if not model._loss().is_uniform:
            raise UnavailableError(f"partial_fit keeps only sums, and {model._loss()} needs rows.")
        return MethodType(self._method, model)


def if_sums_suffice(method: M) -> M:
    """Make a method exist only for the parameters under which the rows can be summed up."""
    return cast(M, _IfSumsSuffice(method))


def _read_batch(
    context: FitContext[Any], sources: list[Source], targets: RealTargets
) -> SufficientStatistics:
    names, read = sources[0].names, SufficientStatistics.of
    if not any(is_lazy(source.data) for source in sources):
        check_indexes(sources, {})
        X, y, w = (source.data for source in sources)
        return read(X, y, w, targets, names)
    found = sum_streaming(sources, read, targets, names, watcher=context.watcher)
    return found or context.load(sources).sum(read, targets, names)


def _doubt(summary: DataSummary) -> str | None:
    """Return why the sums cannot choose mu as well as the rows could, if they cannot."""
    problem, moments, ranges = summary.problem, summary.moments, summary.ranges
    n, (d, m) = problem.design.n_rows, problem.shape
    if problem.is_trivial:
        return None
    if has_uneven_weights(problem):
        return Doubt.WEIGHTS.value
    if is_wide(problem) or n < _ROWS_A_FEATURE * d:
        return f"{n:,} rows are few for {d:,} features and {m:,} targets"
    if ranges is None:
        return None
    below, above = moments.mean - ranges.low, ranges.high - moments.mean
    is_far = np.maximum(below, above) ** 2 > max(_FAR_OUT**2, _DECISIVE * n) * moments.variance
    is_two_valued = np.isclose(below * above, moments.variance, atol=0)
    if (far := np.flatnonzero(is_far & ~is_two_valued & (moments.variance > 0))).size:
        return f"column {describe(far[0], problem.design.names)} of X has a row far from the others"
    return None


def add_batch(estimator: E, X: Any, y: Any, sample_weight: Any) -> E:
    """Fit the earlier rows and these."""
    if isinstance(y, tuple) and len(y) == 2 and isinstance(y[0], str):
        raise ValueError(
            "y is the name of a Dask task. dask-ml's Incremental cannot pass on an array of "
            "several targets; give it a Dask DataFrame, such as dask.dataframe.from_dask_array(y)."
        )
    with FitContext(estimator) as context:
        draft, is_fitted = context.draft, hasattr(estimator, "history_")
        if is_fitted and estimator._sums is None:
            raise ValueError(
                "partial_fit cannot go on from this model, which has no sums of its rows. fit "
                "keeps them only for least squares with at most 512 features and targets in all, "
                "and versions before 0.3.0 never did. Begin with partial_fit on a clone."
            )
        targets = cast(RealTargets, draft._targets(y))
        sources = validate_for_fit(draft, X, y, sample_weight, targets, is_fitted)
        if is_fitted and targets.n_outputs != len(estimator.loadings_):
            raise ValueError(
                f"y has {targets.n_outputs} targets, but the earlier batches had "
                f"{len(estimator.loadings_)}."
            )
        targets.flat = not np.ndim(estimator.intercept_) if is_fitted else targets.flat
        side = draft.n_features_in_ + targets.n_outputs
        check_matrix_fits("partial_fit", (side, side), smallest_memory(), "Use fit.")

        statistics = _read_batch(context, sources, targets)
        if is_fitted and estimator._sums is not None:
            statistics = SufficientStatistics.restored(estimator._sums) + statistics
        draft._sums = statistics.saved()
        set_up = partial(summary_and_solver, context, context.options(), targets, sources[0].names)
        summary, solver = set_up(statistics, Rows.BATCHES)
        wants_rows = gcv.reads_rows(summary.problem) or solver.route.doubt
        if is_automatic(context.parameters) and wants_rows:
            if not is_fitted:  # the first batch is all the rows
                summary, solver = set_up(context.load(sources))
            elif doubt := _doubt(summary):
                warn(
                    f"partial_fit chooses mu from sums, which can go far wrong here: {doubt}. "
                    "Give mu a value, such as the mu_ of a fit on some rows, or use fit."
                )
        previous = estimator._previous(summary) if is_fitted else None
        choose = partial(automatic_radius, context, summary, solver)
        choose_and_solve(context, solver, summary, previous, choose)
        diagnose(context, summary, solver)
        return context.store()
