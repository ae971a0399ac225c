"""Frank-Wolfe over atoms that are spread over the workers (Bellet et al., 2014).

In each step the workers offer their best atoms, and only the winners travel. The vanilla solver
is Algorithm 3 and takes one. The corrective solver takes many, and re-optimises on the driver.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfwlearn.engine.base import Engine, call_method
from dfwlearn.engine.partition import stack
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.sparse.atoms import AtomChunk, Offer, Update
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.slack import is_within

_PATIENCE = 8  # idle epochs, after which a problem is given up
_PROGRESS = 0.9  # of the best gap so far
_ABOVE_NOISE = 1e-13  # of the scale, by which a lower value counts as progress too


class Run(ABC):
    """The driver's side of one problem. After `look`, `value` and `gap` describe the model."""

    value, gap = math.inf, math.inf
    rounding = 0.0
    """The part of the gap that allows for rounding."""
    offer: Offer

    def __init__(self, engine: Engine, problem: int, options: Options) -> None:
        self.engine, self.problem, self.options = engine, problem, options
        self.vanilla = not options.is_corrective
        self._number = 0

    @property
    @abstractmethod
    def scale(self) -> float:
        """What `tol` is relative to."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of atoms in use."""

    @abstractmethod
    def whole(self) -> Any:
        """Return the change that makes the model from nothing."""

    @abstractmethod
    def look(self, keep: float = 0.0, change: Any = None) -> None:
        """Tell the workers of a step, or of the whole model, and take their offer."""

    @abstractmethod
    def step(self, epoch: int) -> None:
        """Take lines 4 and 5 of Algorithm 3, then `look`."""

    @abstractmethod
    def correct(self) -> None:
        """Take in the atoms on offer and re-optimise, then `look`."""

    @abstractmethod
    def model(self) -> Any:
        """Return the model as it stands, in a form that later steps leave alone."""

    def certify(self) -> None:  # noqa: B027
        """Make `gap` a true bound, if it is only an estimate."""

    @property
    def bound(self) -> float:
        """A true bound on how far `value` is above the least, however loose."""
        return self.gap

    @property
    def is_stationary(self) -> bool:
        """Whether only rounding is left of the gradient."""
        return False

    @property
    def target(self) -> float:
        """The gap at which to stop."""
        return self.options.tol * self.scale

    @property
    def is_within_tol(self) -> bool:
        """Whether the gap meets the target."""
        return self.gap < math.inf and is_within(
            self.gap, self.rounding, self.options.tol, self.scale
        )

    def ask(self, keep: float, change: Any, *args: Any) -> Offer:
        """Line 3. If a worker has lost its state, ask again with the whole model."""
        self._number += 1
        offer = None
        if change is not None:
            update = Update(self._number, keep, change)
            offer = self.engine.sum(AtomChunk.offer, self.problem, update, *args)
        if offer is None:
            update = Update(self._number, 0, self.whole())
            offer = self.engine.sum(AtomChunk.offer, self.problem, update, *args)
        return offer

    def fetch(self, keys: Array) -> tuple[Array, Array, Matrix]:
        """Line 4: return the keys, facts and vectors of these atoms, in the order of the keys."""
        parts = self.engine.sum(call_method, AtomChunk.deliver, self.problem, keys).parts
        keys, facts, rows = (stack(side, 0) for side in zip(*parts, strict=True))
        order = np.lexsort(keys.T[::-1])
        return keys[order], facts[order], rows[order]


def solve_sparse(runs: Sequence[Run], options: Options, history: History) -> None:
    """Advance all the problems together; the history holds their sums."""
    idle = [0] * len(runs)
    best = [(math.inf, math.inf)] * len(runs)

    def is_done(run: Run) -> bool:
        if options.tol and run.is_within_tol:
            run.certify()
        return bool(options.tol) and run.is_within_tol

    def figures() -> tuple[Any, float, float, int]:
        value, gap = sum(run.value for run in runs), sum(run.gap for run in runs)
        return [run.model() for run in runs], value, gap, sum(run.size for run in runs)

    for run in runs:
        run.look()
    going = [index for index, run in enumerate(runs) if not is_done(run)]
    epochs = 0 if history.is_stopped else options.max_iter - len(history)
    for epoch in range(1, epochs + 1):
        for index in going:
            run, (value, gap) = runs[index], best[index]
            if run.vanilla:
                run.step(epoch)
            else:
                run.correct()
            gained = run.gap < _PROGRESS * gap or run.value < value - _ABOVE_NOISE * run.scale
            idle[index] = 0 if gained or run.vanilla or not options.tol else idle[index] + 1
            best[index] = min(value, run.value), min(gap, run.gap)
        going = [i for i in going if not is_done(runs[i]) and idle[i] < _PATIENCE]
        history.record(*figures(), 0, bound=sum(run.bound for run in runs))
        if history.is_stopped or not going:
            break
    for run in runs:
        run.certify()
    history.amend(*figures())
    history.scale = sum(run.scale for run in runs)
    if all(run.is_within_tol or run.is_stationary for run in runs):
        history.outcome = Outcome.CONVERGED
    elif history.is_stopped:
        history.outcome = Outcome.STOPPED
    else:
        history.outcome = Outcome.MAX_ITER if going else Outcome.STALLED
