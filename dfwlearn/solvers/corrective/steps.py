"""The steps of L-BFGS in one epoch: on the whole loss, or on shortlists between full passes."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import suppress
from typing import Any

from numpy.typing import DTypeLike

from dfwlearn.kernels.chunk import Point
from dfwlearn.kernels.curvature import Request
from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.shortlist import Draw
from dfwlearn.objectives.base import Objective
from dfwlearn.objectives.listed import ListedLoss, boosts, list_length, lists_pay
from dfwlearn.objectives.rows import RowObjective
from dfwlearn.solvers.corrective.factors import Factors
from dfwlearn.solvers.corrective.trust import Trust
from dfwlearn.solvers.lbfgs import Descent, Position

_STRETCH = 12  # steps on one draw; with twice as many, its error costs more steps than they save
# Shares of the objective. A step that is to gain more moves the model so far that a list goes
# stale, and steps that have gained more are checked by a full pass before the epoch ends.
_CALM, _UNCHECKED = 0.1, 0.3


class Steps:
    """Steps on the whole loss."""

    def __init__(self, objective: Objective, factors: Factors, dtype: DTypeLike) -> None:
        self._objective, self._factors, self._dtype = objective, factors, dtype

    def position(self, z: Array, sums: Any) -> Position:
        """Return a point with the loss and the gradients that a pass has found there."""
        loss, grad_P, grad_Q, grad_b = sums
        gradient = self._factors.join(grad_P, grad_Q, grad_b * self._objective.null.is_free)
        return Position(z, loss, gradient)

    def evaluate(self, z: Array) -> Position:
        """Make a pass."""
        return self.position(z, self._objective.evaluate(self._factors.split(z), self._dtype))

    def take(self, descent: Descent, start: Position) -> Iterator[Position]:
        """Yield ever lower points. The `descent` is to call `evaluate`."""
        return descent.steps(start)

    def checked(self, z: Array) -> Array:
        """Return where the epoch ends, given where its steps have led."""
        return z


def draw_lists(
    objective: Objective, at: Point, dtype: DTypeLike, trust: Trust, request: Request | None = None
) -> ListedLoss:
    """Make a full pass, which draws the next shortlists."""
    assert isinstance(objective, RowObjective)
    trust.draws += 1
    problem = objective.problem
    draw = Draw(trust.draws, trust.growth * list_length(problem), boosts(problem))
    return ListedLoss(objective, at, dtype, draw, request)


class _ListsLostError(Exception):
    """A worker has dropped its cache, or another has taken over its rows."""


class ShortSteps(Steps):
    """Once the model moves calmly, a full pass draws shortlists, and the next steps use those.

    The following full pass shows what they have really gained, and draws the next lists.
    """

    _descent: Descent
    _last: Position
    _anchor: Position
    """Where the lists were drawn, if there are any."""

    def __init__(
        self,
        objective: Objective,
        factors: Factors,
        dtype: DTypeLike,
        lists: ListedLoss | None,
        trust: Trust,
        noise: float,
    ) -> None:
        super().__init__(objective, factors, dtype)
        self._lists, self._trust, self._noise = lists, trust, noise
        self._is_short, self._may_draw = False, True

    def _value(self, at: Position) -> float:
        return at.value + self._descent.penalty * self._factors.norm(at.z)

    def _draw(self, z: Array) -> Position:
        self._lists = None  # frees the last correction first
        self._lists = draw_lists(self._objective, self._factors.split(z), self._dtype, self._trust)
        self._anchor = self.position(z, self._lists.at_anchor)
        return self._anchor

    @property
    def _pays(self) -> bool:
        return self._may_draw and lists_pay(self._objective.problem, self._trust.growth)

    def evaluate(self, z: Array) -> Position:
        if not self._is_short:
            if not (self._descent.predicted < _CALM * self._value(self._last) and self._pays):
                return super().evaluate(z)
            if self._lists is None or self._last is not self._anchor:
                return self._draw(z)
            self._is_short = True
        assert self._lists is not None
        if (sums := self._lists.evaluate(self._factors.split(z))) is None:
            raise _ListsLostError
        return self.position(z, sums)

    def _better(self, anchor: Position, whole: Position) -> Position:
        """Judge the steps since the `anchor`, given the `whole` loss where they have ended."""
        promised, delivered = (self._value(anchor) - self._value(at) for at in (self._last, whole))
        self._trust.judge(promised, delivered, self._noise)
        return whole if delivered >= -self._noise else anchor

    def _stretch(self) -> Generator[Position, None, int]:
        """Yield steps until the lists are used up, or none is found; return how many used them."""
        taken = 0
        with suppress(_ListsLostError):
            for at in self._descent.steps(self._last):
                taken += self._is_short
                self._last = at
                yield at
                if taken == _STRETCH:
                    break
        return taken

    def take(self, descent: Descent, start: Position) -> Iterator[Position]:
        self._descent, self._last, self._anchor = descent, start, start
        while True:
            taken = yield from self._stretch()
            if not self._is_short:
                return
            # If the lists are lost or lead nowhere, the whole loss has the rest of the epoch.
            self._may_draw, self._is_short = taken == _STRETCH, False
            if taken:
                anchor, z = self._anchor, self._last.z
                whole = self._draw(z) if self._pays else super().evaluate(z)
                self._last = self._better(anchor, whole)

    def checked(self, z: Array) -> Array:
        anchor = self._anchor
        if not self._is_short:
            return z
        is_slight = self._value(self._last) > (1 - _UNCHECKED) * self._value(anchor)
        if is_slight and self._trust.is_proven:
            return z
        return self._better(anchor, super().evaluate(z)).z
