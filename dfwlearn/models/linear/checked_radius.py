"""Checks the automatic radius on real folds, for the losses of counts and of outliers.

The calibrated radius gives every row a typical leverage. Rare events and outliers are far from
typical, and a model that follows one of them can be wrong without limit.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dfwlearn.base.metrics import MeanLoss
from dfwlearn.base.predictor import Predictor
from dfwlearn.choice.fold_assignment import assign_folds, row_keys
from dfwlearn.choice.walk import Stop, walk_to_best_radius
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.summary import DataSummary, Fold, summarise_folds
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.linear.cv.folds import listed_folds
from dfwlearn.models.linear.cv.held_out import held_out_scores
from dfwlearn.models.linear.representation import LinearSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.solvers.corrective.tall import is_tall
from dfwlearn.solvers.options import Options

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


def _predictor(problem: Problem, at: Iterate) -> Predictor:
    U, s, V, b = problem.raw_model(at)
    return Predictor(U.T * s, V, b, None)


class CheckedSolver(LinearSolver):
    """Walks from the calibrated radius to the one with the least held-out loss."""

    def __init__(
        self, engine: Engine, whole: DataSummary, options: Options, parameters: dict[str, Any]
    ) -> None:
        super().__init__(engine, whole.problem, options, parameters["representation"])
        self._whole, self._representation = whole, parameters["representation"]
        self._standardize = parameters["standardize"]

    def automatic_radius(self) -> tuple[float, Iterate]:
        radius, pilot = super().automatic_radius()
        if self.problem.is_trivial or not pilot.rank:
            return radius, pilot
        rough = self.as_pilot()
        if is_tall(rough.objective, rough.options, pilot):  # then no row has much leverage
            return radius, pilot
        gain = self.problem.null.value - rough.trial(self.terms.with_radius(radius), pilot)[1]
        if gain > 0 and (folds := _folds(self.engine, self.problem)):
            radius = self._walk(folds, rough.options, radius, gain / self.problem.design.weight)
            self._whole.bind_chunks(self.engine)
        return radius, pilot

    def _walk(self, folds: list[Fold], options: Options, first: float, gain: float) -> float:
        """Return the best radius. Losses are compared as shares of the pilot's mean `gain`."""
        engine, metric = self.engine, MeanLoss.for_folds(self.problem)
        summaries, losses = summarise_folds(engine, self._whole, folds, self._standardize), []
        solvers = [
            LinearSolver(
                engine,
                each.problem,
                replace(options, rng=np.random.RandomState(0)),
                self._representation,
            )
            for each in summaries
        ]

        def visit(radius: float, starts: list[Iterate] | None) -> Stop[list[Iterate]]:
            bound, fits, models = self.terms.with_radius(radius), [], []
            starts = starts or [summary.problem.zero for summary in summaries]
            for summary, solver, start in zip(summaries, solvers, starts, strict=True):
                summary.bind_chunks(engine)
                fits.append(solver.trial(bound, start)[0])
                models.append([_predictor(summary.problem, fits[-1])])
            losses.append(-np.mean(held_out_scores(engine, folds, models, metric)))
            error = math.exp(math.asinh((losses[-1] - losses[0]) / gain))  # 1 + x, kept positive
            return Stop(error, all(bound.is_inactive(at.norm) for at in fits), fits)

        return walk_to_best_radius(visit, first)[0]
