"""What the sparse models share: their solver's options, and the course of their fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from dfwlearn.base.estimator import FrankWolfeEstimator
from dfwlearn.base.parameters import one_of
from dfwlearn.engine.partition import Source
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.fitting.context import FitContext
from dfwlearn.inputs.targets import Targets, validate_inputs
from dfwlearn.models.sparse.solver import Run, solve_sparse
from dfwlearn.solvers.options import Options


class SparseEstimator(FrankWolfeEstimator):
    """A few of very many atoms, which are spread over the workers."""

    _rules: ClassVar = {"solver": one_of("corrective", "vanilla")}

    def _runs(
        self, context: FitContext[Self], sources: list[Source], targets: Targets, options: Options
    ) -> tuple[Sequence[Run], Any]:
        """Load the atoms, note on this draft what was learned, return the problems and facts."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model on Dask's current scheduler: an active Client, or else threads.

        Parameters
        ----------
        X : array-like, sparse matrix, Dask array or DataFrame of shape (n_samples, n_features)
            The features.
        y : array-like or Dask collection of shape (n_samples,)
            The targets.
        sample_weight : array-like or Dask collection of shape (n_samples,), default=None
            Non-negative weights.

        Returns
        -------
        self
            The fitted estimator.
        """
        with FitContext(self) as context, tuned_for_kernels():
            draft = context.draft
            targets = self._targets(y)
            options = context.options()
            sources = validate_inputs(
                draft, X, y, sample_weight, targets, reset=not context.is_warm
            )
            # Load, summarise and choose mu; then solve and store.
            runs, facts = draft._runs(context, sources, targets, options)
            if context.history is None:  # or else it has begun with the choice of mu
                context.record(runs[0].engine, facts)
            assert context.history is not None
            solve_sparse(runs, options, context.history)
            return context.store()
