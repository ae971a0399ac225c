"""Checks the automatic radius on real folds, where the estimate's assumptions do not hold."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dfwlearn.base.metrics import MeanLoss
from dfwlearn.choice.doubts import Doubt, Estimate
from dfwlearn.choice.walk import Stop, walk_to_best_radius
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.models.linear.cv.fold_fits import fold_paths
from dfwlearn.models.linear.cv.held_out import HeldOut, held_out_scores
from dfwlearn.models.linear.cv.own_folds import (
    HeldOutLoss,
    OwnFolds,
    ceilings,
    own_folds,
    target_sizes,
)
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.iterate import Iterate

# A model that begins to follow a few heavy rows first gets worse, and only then learns from the
# rest. So the walk goes on through a rise of this share of the loss.
_HUMP = 0.3
_CLEAR = 0.02  # of what the best radius explains: a smaller gain is within the noise of five folds
_LEAST_EXPLAINED = 0.1  # of the loss: the noise of folds does not shrink with a fainter signal
_LEAST_TOL = 1e-4  # that of a default fit


class _Trials:
    """Rough fits of the folds, scored by the share of the held-out loss that they leave."""

    def __init__(
        self, context: FitContext[Any], whole: DataSummary, solver: LinearSolver, own: OwnFolds
    ) -> None:
        self._engine, options = solver.engine, solver.as_pilot().options
        sizes, least_share = target_sizes(whole)
        # A tolerance is a share of the whole loss, and light rows and small targets have little.
        options = replace(options, tol=max(options.tol * own.unclipped * least_share, _LEAST_TOL))
        self._paths = fold_paths(
            context, self._engine, whole, own.folds, options, [0] * len(own.folds)
        )
        pooled = [MeanLoss.for_fold(whole.targets.loss, p.solver.problem) for p in self._paths]
        rest = sizes, own.heaviest, ceilings(self._engine, whole)
        self._metrics = [HeldOutLoss(whole.encoding, whole.targets, each, *rest) for each in pooled]
        self._zeros = [path.solver.problem.zero for path in self._paths]
        self.null = self._loss(self._zeros)
        self.errors: dict[float, float] = {}

    def _loss(self, models: list[Iterate]) -> float:
        tests = [
            HeldOut.of(path.summary, metric, [path.predictor(at)])
            for path, metric, at in zip(self._paths, self._metrics, models, strict=True)
        ]
        return float(np.sum(held_out_scores(self._engine, tests)))

    def visit(self, radius: float, starts: list[Iterate] | None) -> Stop[list[Iterate]]:
        """Fit and score every fold at one radius."""
        pairs = zip(self._paths, starts or self._zeros, strict=True)
        runs = [next(path.fits([radius], start=at)) for path, at in pairs]
        models = [run.iterate for run in runs]
        self.errors[radius] = self._loss(models) / self.null
        is_inactive = all(run.penalty.is_inactive(run.iterate.norm) for run in runs)
        return Stop(self.errors[radius], is_inactive, models)


def checked_radius(
    context: FitContext[Any], whole: DataSummary, solver: LinearSolver, estimate: Estimate
) -> float | None:
    """Return the radius of the least held-out loss, or None if no fold can be made.

    The estimate stands unless that is clearly better, since it is the less noisy of the two.
    """
    engine, problem = solver.engine, solver.problem
    if not (own := own_folds(engine, whole)).folds:
        return None
    explained = 1 - solver.as_pilot().loss_at(estimate.pilot) / problem.null.value
    trials = _Trials(context, whole, solver, own)
    if not trials.null > 0:
        return None
    first = max(estimate.radius, problem.faint_radius)
    hump = _HUMP * (estimate.doubt in (Doubt.WEIGHTS, Doubt.EMPTY))
    radius = walk_to_best_radius(trials.visit, first, hump, max(explained, _LEAST_EXPLAINED))[0]
    whole.bind_chunks(engine)
    least = min(trials.errors.values())
    is_clear = trials.errors[first] - least > _CLEAR * max(1 - least, _LEAST_EXPLAINED)
    return radius if is_clear else estimate.radius
