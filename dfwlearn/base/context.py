"""The course of every ``fit``: it works on a draft, which the estimator adopts when it is whole."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

from dfwlearn.base.estimator import Fitted
from dfwlearn.base.parameters import check_parameters
from dfwlearn.base.progress import Progress
from dfwlearn.engine.base import Engine
from dfwlearn.engine.layout import Chunked, Layout, MakeLayout
from dfwlearn.engine.partition import Source, is_lazy
from dfwlearn.engine.session import open_engine
from dfwlearn.solvers.history import History, Meter, Outcome

E = TypeVar("E", bound=Fitted)


class FitContext(ExitStack, Generic[E]):
    """One call of ``fit``. Leaving the context frees the rows and ends the progress bar."""

    def __init__(self, estimator: E, parameters: dict[str, Any] | None = None) -> None:
        super().__init__()
        self._started: float | None = time.perf_counter()
        self.parameters = parameters or cast(Any, estimator).get_params(deep=False)
        check_parameters(self.parameters, estimator._rules)
        self.estimator, self.draft = estimator, copy.copy(estimator)
        self.warm = self.parameters.get("warm_start") and hasattr(estimator, "history_")
        self.epochs_before = estimator._epochs if self.warm else 0

    @cached_property
    def progress(self) -> Progress:
        """The bar and the callback; the bar appears when the work begins."""
        return self.enter_context(closing(Progress(self.parameters)))

    def load(self, sources: Sequence[Source], layout: MakeLayout = Layout) -> Engine:
        """Put the rows in place."""
        # Averaging depends on how the rows are grouped, so each Dask chunk is a worker of its own.
        averaged = "average" in (self.parameters.get("oracle"), self.parameters.get("power_init"))
        if averaged and layout is Layout and is_lazy(sources[0].data):
            layout = Chunked
        self.engine = self.enter_context(open_engine(sources, layout))
        return self.engine

    def run(
        self,
        solve: Callable[[History], Outcome],
        finish: Callable[[E, Any], None],
        final: bool = True,
        meter: Meter | None = None,
    ) -> tuple[E, History]:
        """Return a fitted copy of the draft, on which `finish` has stored the last iterate.

        After Ctrl-C, the estimator adopts the last complete epoch of a `final` run.
        """

        def fitted(history: History) -> E:
            model = copy.copy(self.draft)
            finish(model, history.iterate)
            model.history_, model.n_iter_ = history.arrays(), len(history)
            model.gap_ = float(history.entry["gap"])
            model._epochs = len(history) + self.epochs_before
            return model

        def checkpoint(history: History) -> E:
            self.history, running = history, self.history
            model = fitted(history)
            self.history = running
            if hasattr(model, "callback"):  # it seldom pickles, and seldom exists elsewhere
                model.callback = None
            return model

        def observe(history: History) -> bool:
            return progress.epoch(history, checkpoint)

        progress = self.progress
        history = self.history = History(meter or self.engine, self._started, observe)
        self._started = None  # a later run starts its own clock
        try:
            history.outcome = solve(history)
        except KeyboardInterrupt:
            if final and len(history):
                self.adopt(fitted(history.snapshot()))
            raise
        self.progress.fitted(history)
        return fitted(history), history

    def adopt(self, model: E) -> E:
        """Make the estimator that model, and return it."""
        self.estimator.__dict__ = model.__dict__  # one assignment, so that Ctrl-C cannot split it
        return self.estimator
