"""Checks the automatic radius on real folds, for the losses of counts and of outliers.

The calibrated radius gives every row a typical leverage. Rare events and outliers are far from
typical, and a model that follows one of them can be wrong without limit.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dfwlearn.base.metrics import MeanLoss
from dfwlearn.choice.fold_assignment import assign_folds, row_keys
from dfwlearn.choice.walk import Stop, walk_to_best_radius
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.context import FitContext
from dfwlearn.fitting.summary import DataSummary, Fold
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.linear.cv.fold_fits import fold_paths
from dfwlearn.models.linear.cv.folds import listed_folds
from dfwlearn.models.linear.cv.held_out import HeldOut, held_out_scores
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.solvers.corrective.tall import is_tall

_TEST_ROWS = 2000  # which settle the choice, so further folds are not fitted


def _keys(start: int, X: Matrix, y: Matrix, w: Array | None, scale: Array) -> list[tuple[Any, ...]]:
    has_weight = np.ones(X.shape[0], bool) if w is None else w > 0
    return [(start, row_keys(X, y, scale), has_weight)]


def _folds(engine: Engine, problem: Problem) -> list[Fold]:
    parts = sorted(engine.scan(_keys, problem.design.centre.divisors), key=lambda part: part[0])
    _, keys, has_weight = (np.hstack(each) for each in zip(*parts, strict=True))
    numbers = np.full(len(has_weight), -1)
    numbers[has_weight] = assign_folds(keys[:, has_weight])
    sizes = np.bincount(numbers[has_weight])
    needed = np.flatnonzero(np.cumsum(sizes) - sizes < _TEST_ROWS)
    splits = ((numbers != number, numbers == number) for number in needed)
    return listed_folds(splits, len(numbers)) if len(sizes) > 1 else []


def checked_radius(
    context: FitContext[Any], whole: DataSummary, solver: LinearSolver, first: float, pilot: Iterate
) -> float | None:
    """Walk from the radius `first` to that of the least held-out loss; None without any fold."""
    engine, problem, rough = solver.engine, solver.problem, solver.as_pilot()
    if not pilot.rank or (solver.may_sample and is_tall(rough.objective, rough.options, pilot)):
        return None  # on tall data, no row has much leverage
    gain = problem.null.value - rough.trial(solver.terms.with_radius(first), pilot).loss
    if not (gain > 0 and (folds := _folds(engine, problem))):
        return None
    gain /= problem.design.weight  # losses are compared as shares of this
    losses = []
    paths = fold_paths(context, engine, whole, folds, rough.options, [0] * len(folds))
    metrics = [MeanLoss.for_fold(whole.targets.loss, path.solver.problem) for path in paths]

    def visit(radius: float, starts: list[Iterate] | None) -> Stop[list[Iterate]]:
        starts = starts or [path.solver.problem.zero for path in paths]
        runs = [next(p.fits([radius], start=at)) for p, at in zip(paths, starts, strict=True)]
        tests = [
            HeldOut(fold, metric, [path.predictor(run.iterate)])
            for fold, metric, path, run in zip(folds, metrics, paths, runs, strict=True)
        ]
        losses.append(-np.mean(held_out_scores(engine, tests)))
        error = math.exp(math.asinh((losses[-1] - losses[0]) / gain))  # 1 + x, kept positive
        is_inactive = all(run.penalty.is_inactive(run.iterate.norm) for run in runs)
        return Stop(error, is_inactive, [run.iterate for run in runs])

    radius = walk_to_best_radius(visit, first)[0]
    whole.bind_chunks(engine)
    return radius
