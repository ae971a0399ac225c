"""Multi-task least squares under a trace-norm bound."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin

from dfwlearn.base.docstrings import with_shared_docs
from dfwlearn.base.progress import Callback
from dfwlearn.base.regressing import RegressingEstimator
from dfwlearn.base.summary import DataSummary
from dfwlearn.base.targets import ObservedTargets, RealTargets, Targets
from dfwlearn.base.trace_norm import TraceNormSolver
from dfwlearn.kernels.matrix import Array
from dfwlearn.models.linear import radius
from dfwlearn.models.linear.base import TraceNormEstimator
from dfwlearn.models.linear.selection import SelectingEstimator
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.options import Schedule


class MultiTaskEstimator(MultiOutputMixin, RegressingEstimator, TraceNormEstimator):
    """What the regressor is, however its radius is chosen."""

    def _targets(self, y: Any) -> Targets:
        return ObservedTargets() if self.missing_targets == "ignore" else RealTargets()

    def _auto_radius(self, trainer: TraceNormSolver) -> tuple[float, Iterate | None]:
        return radius.for_least_squares(trainer)

    def _store_outputs(self, V: Array, b: Array, found: DataSummary) -> None:
        assert isinstance(found.targets, RealTargets)
        self.loadings_, self.intercept_ = V, b[0] if found.targets.flat else b

    @property
    def coef_(self) -> Array:
        """The weights, one row a target. Each access builds them from the factors."""
        coef = super().coef_
        return coef if np.ndim(self.intercept_) else coef[0]


@with_shared_docs
class TraceNormMultiTaskRegressor(MultiTaskEstimator):
    """Linear regression for many targets that share a few directions in feature space.

    Minimises ``0.5 * ||X W + b - Y||^2`` subject to ``||W||_* <= mu``, where the trace norm
    ``||W||_*`` is the sum of the singular values.

    Parameters
    ----------
    {radius}
    {solver}
    {batch_size}
    {linear}
    {missing_targets}
    {run}
    {warm_start}

    Attributes
    ----------
    {tasks}
    {fitted}
    {rank}
    {record}
    {features}

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from dfwlearn import TraceNormMultiTaskRegressor
    >>> X, Y = load_linnerud(return_X_y=True)
    >>> model = TraceNormMultiTaskRegressor(mu=0.1).fit(X, Y)
    >>> model.rank_, model.predict(X).shape
    (1, (20, 3))
    """

    def __init__(
        self,
        mu: float | str = "auto",
        *,
        alpha: float | None = None,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
        missing_targets: str = "error",
        max_iter: int = 200,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self._keep(locals())


@with_shared_docs
class TraceNormMultiTaskRegressorCV(SelectingEstimator, MultiTaskEstimator):
    """`TraceNormMultiTaskRegressor` with `mu` chosen by cross-validation.

    Parameters
    ----------
    {grid}
    {solver}
    {batch_size}
    {linear}
    {missing_targets}
    {run}

    Attributes
    ----------
    {selected}
    {tasks}
    {fitted}
    {rank}
    {record}
    {features}

    Examples
    --------
    >>> from dfwlearn import TraceNormMultiTaskRegressorCV
    >>> from dfwlearn.datasets import make_low_rank_regression
    >>> X, Y = make_low_rank_regression(200, 30, 20, rank=2, noise=0.1, random_state=0)
    >>> model = TraceNormMultiTaskRegressorCV([0.1, 0.3, 1, 3]).fit(X, Y)
    >>> model.mu_, model.cv_scores_.shape
    (1.0, (4, 5))
    """

    def __init__(
        self,
        mus: Any = 20,
        *,
        cv: Any = None,
        scoring: Any = None,
        power_iter: Schedule = "log",
        solver: str = "corrective",
        oracle: str = "power",
        power_init: str = "auto",
        step: str | float = "line_search",
        representation: str = "auto",
        batch_size: int | None = None,
        fit_intercept: bool = True,
        missing_targets: str = "error",
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        callback: Callback = None,
    ) -> None:
        self._keep(locals())
