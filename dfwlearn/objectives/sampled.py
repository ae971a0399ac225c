"""The loss of a sample of the rows, corrected by the gradient of them all.

With ``F_s`` the weighted loss of the sample, the corrected loss is ``F_s(W) + <C, W> + c``, where
C and c give it the value and the gradient of the whole loss at an anchor. The sample thus supplies
only the curvature, and a model that is optimal for all the rows is optimal for it too.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.oracles.operator import Dense


class _Affine(NamedTuple):
    """The function ``<C, P Q^T> + <c_b, b> + constant``."""

    C: Array
    c_b: Array
    constant: float

    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        grad_P = self.C @ at.Q
        value = self.constant + float(np.vdot(grad_P, at.P) + self.c_b @ at.b)
        return value, grad_P, self.C.T @ at.P, self.c_b


def _matrix(point: Linearization) -> Array:
    assert isinstance(point.G, Dense)
    return point.G.matrix


class SampledObjective(RowObjective):
    """`rows` are the sample. It needs a formed gradient."""

    _correction: _Affine | None = None

    def anchor_at(self, whole: Linearization | None, at: Iterate) -> Linearization:
        """Match the `whole` loss at its iterate `at`, or use no correction; return the point."""
        self._correction = None
        own = self.linearize(at)
        if whole is None:
            return own
        slopes = _Affine(_matrix(whole) - _matrix(own), whole.grad_b - own.grad_b, 0.0)
        constant = whole.loss - own.loss - slopes.evaluate(at.point)[0]
        self._correction = slopes._replace(constant=constant)
        return dataclasses.replace(whole, outputs=own.outputs, pivot=own.pivot)

    def _corrected(self, at: Point, sums: tuple[Any, ...]) -> Any:
        if self._correction is None:
            return sums
        terms = self._correction.evaluate(at)
        return *(a + b for a, b in zip(sums, terms, strict=False)), *sums[len(terms) :]

    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        return self._corrected(at, super().evaluate(at))

    def evaluate_with_moments(self, at: Point) -> tuple[Any, ...]:
        return self._corrected(at, super().evaluate_with_moments(at))

    def along(self, at: Point, direction: Array) -> Array:
        derivatives = super().along(at, direction)
        if self._correction is not None:
            value, _, grad_Q, _ = self._correction.evaluate(at)
            derivatives += value, np.vdot(grad_Q, direction), 0.0
        return derivatives

    def linearization_of(self, at: Iterate, sums: tuple[Any, ...]) -> Linearization:
        if (correction := self._correction) is not None:
            loss, G, grad_b, *rest = sums
            loss += correction.evaluate(at.point)[0]
            sums = loss, G + correction.C, grad_b + correction.c_b, *rest
        return super().linearization_of(at, sums)
