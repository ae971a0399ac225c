"""The one loop over radii, which paths, cross-validation and the check of mu share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from dfwlearn.base.predictor import Predictor
from dfwlearn.fitting.summary import DataSummary
from dfwlearn.models.linear.solver import LinearSolver
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers.history import History


@dataclass
class RadiusPath:
    """The fits of one problem: all the rows, or the training rows of one fold."""

    summary: DataSummary
    solver: LinearSolver
    last: Iterate | None = field(default=None, init=False)

    def fits(
        self,
        radii: Iterable[float],
        begin: Callable[[DataSummary], History] | None = None,
        start: Iterate | None = None,
    ) -> Iterator[History]:
        """Yield the run at each radius, recorded in what `begin` returns.

        Without a `start`, the first goes on from the last solution if that is within its bound.
        """
        solver = self.solver
        self.summary.bind_chunks(solver.engine)
        for radius in radii:
            if start is None and self.last is not None and self.last.norm <= radius:
                start = self.last
            if not solver.route.shares_folds:
                start = None
            history = History(solver.engine) if begin is None else begin(self.summary)
            solver.solve(solver.terms.with_radius(radius), start or solver.problem.zero, history)
            self.last = start = history.iterate
            yield history

    def predictor(self, at: Iterate) -> Predictor:
        """Return a solution as a model of the raw rows, narrowed to the summary's columns."""
        U, s, V, b = self.summary.problem.raw_model(at)
        return Predictor(U.T * s, V, b, None)
