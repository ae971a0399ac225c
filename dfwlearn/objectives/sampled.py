"""The loss of a sample of the rows, corrected by the gradient of them all."""

from __future__ import annotations

import operator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.base import Engine
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.affine import Affine
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.by_output import Survey
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.problem import Problem
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.oracles.operator import Dense

_ROWS_PER_WEIGHT = 1.5  # with fewer, an epoch gains less than a factor of 3
_LEAST_RANK = 16  # a model at zero may have about this rank after one epoch
_LEAST_ROWS = 8192  # on fewer, an evaluation is all overhead
_FREE_SHARE = 1 / 30  # an epoch's evaluations on this share of the rows cost as much as its pass
_MOST_SHARE = 0.25  # of the rows: a sample needs about twice as many evaluations as they all do


def _matrix(point: Linearization) -> Array:
    assert isinstance(point.G, Dense)
    return point.G.matrix


def _weights(problem: Problem, rank: int) -> int:
    """Return how many numbers there are in a model that may double this rank."""
    d, m = problem.shape
    return min(max(2 * rank, _LEAST_RANK), d, m) * (d + m)


def sample_pays(problem: Problem, engine: Engine, size: float) -> bool:
    """Return whether so many rows can be kept, and are much faster to work on than all."""
    share = size / problem.design.n_rows
    time = share * engine.threads / engine.kept_threads  # fewer threads may work on the sample
    return max(share, time / 2) <= _MOST_SHARE and engine.may_keep(share)


def sample_size(problem: Problem, engine: Engine, rank: int) -> float:
    """Return the rows that determine the curvature, or more if they cost less than a full pass."""
    needed = max(_ROWS_PER_WEIGHT * _weights(problem, rank), _LEAST_ROWS)
    free = _FREE_SHARE * problem.design.n_rows * engine.kept_threads / engine.threads
    while free > needed and not sample_pays(problem, engine, free):
        free /= 2
    return max(needed, free)


class SampledObjective(RowObjective):
    """`rows` are the sample. It needs a formed gradient."""

    _correction: Affine | None = None
    rows_per_draw = 1.0
    """How many rows of the data a row of the sample stands for."""

    @classmethod
    def of(cls, whole: RowObjective, size: float) -> SampledObjective:
        """Return the loss of a sample of about this size, which has yet to be given its `rows`."""
        design = replace(whole.design, size=replace(whole.design.size, n_rows=int(size)))
        sample = cls(replace(whole.problem, design=design), whole.rows, True, whole.dense_hessian)
        sample.rows_per_draw = whole.design.n_rows / size
        sample.learn_from(whole)
        return sample

    def rows_per_weight(self, rank: int) -> float:
        """Return how well the sample determines a model near one of this rank."""
        return self.design.n_rows / _weights(self.problem, rank)

    def anchor_at(self, whole: Linearization, is_corrected: bool = True) -> Linearization:
        """Match the `whole` loss at its iterate; return that with the sample's curvature.

        Unless it `is_corrected`, only the value is matched.
        """
        at, self._correction = whole.at, None
        own = self.linearize(at, whole.dtype)
        C, c_b = _matrix(whole) - _matrix(own), whole.grad_b - own.grad_b
        slopes = Affine(is_corrected * C, is_corrected * c_b, 0.0)
        constant = whole.loss - own.loss - slopes.evaluate(at.point)[0]
        self._correction = slopes._replace(constant=constant)
        return replace(whole, outputs=own.outputs, pivot=own.pivot)

    def _corrected(self, at: Point, sums: tuple[Any, ...]) -> Any:
        if self._correction is None:
            return sums
        return tuple(map(operator.add, sums, self._correction.evaluate(at)))

    def evaluate(self, at: Point, dtype: DTypeLike) -> tuple[float, Array, Array, Array]:
        return self._corrected(at, super().evaluate(at, dtype))

    def survey(self, at: Point, request: Request | None, dtype: DTypeLike) -> Survey:
        if self.loss.is_uniform:  # its survey is an evaluation
            return self.evaluate(at, dtype), None
        sums, curvature = super().survey(at, request, dtype)
        return self._corrected(at, sums), curvature

    def evaluate_intercept(self, at: Point) -> tuple[float, Array]:
        return Objective.evaluate_intercept(self, at)

    def linearization_of(self, at: Iterate, sums: Any, dtype: DTypeLike) -> Linearization:
        if (correction := self._correction) is not None:
            change = correction.evaluate(at.point)[0], correction.C, correction.c_b
            sums = (*map(operator.add, sums, change), *sums[len(change) :])
        return super().linearization_of(at, sums, dtype)

    def along(self, at: Point, direction: Array, dtype: DTypeLike) -> Array:
        assert self._correction is not None
        value, _, grad_Q, _ = self._correction.evaluate(at)
        return super().along(at, direction, dtype) + np.r_[value, np.vdot(grad_Q, direction), 0.0]

    def left_out_slope(self, point: Linearization, along_V: Array, by_output: Array) -> float:
        assert self._correction is not None
        P, Q, _ = point.at.point
        by_correction = float(np.vdot(self._correction.C @ Q, P))
        return super().left_out_slope(point, along_V, by_output) + by_correction
