"""The loss on shortlists of the outputs, corrected by the gradient of them all."""

from __future__ import annotations

import math
import operator

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.kernels import passes, shortlist
from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.losses.likelihoods import Logistic, Softmax
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.shortlist import Draw, Sums
from dfwlearn.objectives.affine import Affine
from dfwlearn.objectives.by_output import Curvature
from dfwlearn.objectives.problem import Problem
from dfwlearn.objectives.rows import RowObjective

_RIVALS = 5  # drawn outputs for each further label of a row; with fewer, the steps mislead
# Entries, from which the curvature of a row is known to a fifth, and that of an output in each of
# the directions that matter. Longer lists save no steps.
_ENOUGH_FOR_A_ROW, _ENOUGH_FOR_AN_OUTPUT = 32, 512
_MOST_SHARE = 1 / 6  # of the outputs: an entry of a list costs about four of a whole product
_MOST_BOOST = 1e6  # so that a class without any weight does not fill the lists
_FEWEST_OUTPUTS = 256  # with fewer, X and the correction cost as much as the lists save
_FEWEST_ROWS = 4096  # with fewer, a step is mostly the driver's work


def rivals_of_one_label(n_rows: int, n_outputs: int) -> float:
    """Return how many outputs to draw for a row. Those that it confuses grow slowly in number."""
    enough = max(_ENOUGH_FOR_A_ROW, _ENOUGH_FOR_AN_OUTPUT * n_outputs / n_rows)
    return min(math.sqrt(n_outputs), enough)


def list_length(problem: Problem) -> float:
    """Return the mean length of a list."""
    assert problem.null.totals is not None
    labels = problem.null.totals.sum() / problem.design.weight
    first = rivals_of_one_label(problem.design.n_rows, problem.shape[1])
    return first + _RIVALS * max(labels - 1, 0)


def boosts(problem: Problem) -> Array:
    """Return factors of the chances under which a rare output is on as many lists as a usual one.

    On too few, nothing would hold its scores back.
    """
    totals = problem.null.totals
    assert totals is not None
    return np.maximum(totals.mean() / np.maximum(totals, totals.mean() / _MOST_BOOST), 1)


def lists_pay(problem: Problem, growth: float = 1.0) -> bool:
    """Return whether this loss has shortlists, and a step on them is much the cheaper."""
    n, m = problem.design.n_rows, problem.shape[1]
    if type(problem.loss) not in (Softmax, Logistic) or m < _FEWEST_OUTPUTS or n < _FEWEST_ROWS:
        return False
    return growth * list_length(problem) <= _MOST_SHARE * m


def loss_alone(whole: RowObjective, at: Point, dtype: DTypeLike) -> float:
    """Return the whole loss, from a pass that takes a fraction of the time of a draw."""
    return float(whole.rows.sum(passes.evaluate_intercept, at, dtype)[0])


class ListedLoss:
    """Makes a full pass at `at`, which draws the lists. They stay with the rows."""

    def __init__(
        self,
        whole: RowObjective,
        at: Point,
        dtype: DTypeLike,
        draw: Draw,
        request: Request | None = None,
    ) -> None:
        self._engine, self._dtype, self._draw = whole.rows.engine, dtype, draw
        (loss, C, c_b), own, moments = self._engine.sum(
            shortlist.anchor, at, dtype, draw, request, is_disposable=True
        )
        self.curvature = request and Curvature.of(moments, request, whole.null.is_free)
        """Each output's own, from the lists, if there was a `request` for it."""
        whole.count_work(at.P.shape[1])
        self._correction = Affine(C, c_b)
        sums = self._corrected(at, own)
        self._correction = Affine(C, c_b, loss - sums[0])
        self.at_anchor: Sums = (loss, *sums[1:])
        """The whole loss there, and its gradients."""

    def _corrected(self, at: Point, sums: Sums) -> Sums:
        return tuple(map(operator.iadd, sums, self._correction.evaluate(at)))

    def evaluate(self, at: Point) -> Sums | None:
        """Return the corrected loss and its gradients, or None if a worker has lost its lists."""
        share = self._draw.length / len(at.Q)
        sums = self._engine.sum(
            shortlist.evaluate_kept, at, self._dtype, self._draw, share=share, is_disposable=True
        )
        return sums and self._corrected(at, sums)
