"""Least squares in which each output has rows of its own, from each one's normal equations."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization
from dfwlearn.objectives.batches import Batches
from dfwlearn.objectives.hessian import HessianFactor
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.normal_equations import SummedObjective
from dfwlearn.objectives.problem import Problem


class GroupEquationsObjective(SummedObjective):
    """`grams` and `slopes` hold ``X^T X`` and ``X^T y`` of each output. There is no intercept."""

    def __init__(self, problem: Problem, rows: Batches, grams: Array, slopes: Array) -> None:
        super().__init__(problem, rows)
        self._grams, self._slopes = grams, slopes

    @property
    def _entries(self) -> float:
        return self._grams.size

    @cached_property
    def _singles(self) -> Array:
        return self._grams.astype(np.float32)

    def _times(self, weights: Array, dtype: Any) -> Array:
        """Return each output's Gram matrix times its row of `weights`."""
        grams = self._singles if dtype == np.float32 else self._grams
        return (grams @ weights.astype(dtype, copy=False)[..., None])[..., 0]

    def _gradient(self, at: Point, dtype: Any) -> tuple[float, Array]:
        """Return the loss and the transpose of its gradient."""
        weights = at.Q @ at.P.T
        pulls = self._times(weights, dtype) - self._slopes
        return self.null.value + 0.5 * np.vdot(weights, pulls - self._slopes), pulls

    def evaluate(self, at: Point, dtype: DTypeLike) -> tuple[float, Array, Array, Array]:
        loss, pulls = self._gradient(at, dtype)
        return loss, pulls.T @ at.Q, pulls @ at.P, np.zeros_like(at.b)

    def linearize(self, at: Iterate, dtype: DTypeLike) -> Linearization:
        loss, pulls = self._gradient(at.point, np.float64)
        return self._linearization(at, loss, np.ascontiguousarray(pulls.T), dtype)

    def along(self, at: Point, direction: Array, dtype: DTypeLike) -> Array:
        (loss, pulls), change = self._gradient(at, np.float64), direction @ at.P.T
        curvature = np.vdot(self._times(change, np.float64), change)
        return np.array([loss, np.vdot(pulls, change), curvature])

    @cached_property
    def _features(self) -> HessianFactor:
        return HessianFactor.of(self._grams.sum(axis=0) / self.design.weight)

    def features(self, point: Linearization) -> HessianFactor:
        return self._features
