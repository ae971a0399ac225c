"""The loss of a sample of the rows, corrected by the gradient of them all.

With ``F_s`` the weighted loss of the sample, the corrected loss is ``F_s(W) + <C, W> + c``, where
C and c give it the value and the gradient of the whole loss at an anchor. The sample thus supplies
only the curvature, and a model that is optimal for all the rows is optimal for it too.
"""

from __future__ import annotations

import dataclasses
import operator
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization
from dfwlearn.objectives.by_output import Curvature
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

    last_loss = 0.0
    """What the last evaluation gave."""

    def anchor_at(self, whole: Linearization) -> Linearization:
        """Match the `whole` loss at its iterate; return that with the sample's curvature."""
        at = whole.at
        own = self.linearize(at)
        slopes = _Affine(_matrix(whole) - _matrix(own), whole.grad_b - own.grad_b, 0.0)
        if not at.rank:  # every residual is large, and their sums add more noise than they remove
            slopes = _Affine(0 * slopes.C, 0 * slopes.c_b, 0.0)
        constant = whole.loss - own.loss - slopes.evaluate(at.point)[0]
        self._correction = slopes._replace(constant=constant)
        return dataclasses.replace(whole, outputs=own.outputs, pivot=own.pivot)

    def _corrected(self, at: Point, sums: tuple[Any, ...]) -> Any:
        if self._correction is not None:
            sums = tuple(map(operator.add, sums, self._correction.evaluate(at)))
        self.last_loss = sums[0]
        return sums

    def evaluate(self, at: Point) -> tuple[float, Array, Array, Array]:
        return self._corrected(at, super().evaluate(at))

    def survey(self, at: Point, request: Request | None) -> tuple[Any, Curvature | None]:
        sums, curvature = super().survey(at, request)
        return self._corrected(at, sums), curvature
