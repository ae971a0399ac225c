"""One call of ``fit``. It works on a draft, which the estimator adopts only when it is whole."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar, cast

from sklearn.exceptions import ConvergenceWarning

from dfwlearn.base.estimator import FitResult
from dfwlearn.base.parameters import check_parameters, is_automatic
from dfwlearn.engine import settings
from dfwlearn.engine.base import Engine
from dfwlearn.engine.layout import Chunked, Layout, MakeLayout
from dfwlearn.engine.network import Network
from dfwlearn.engine.partition import Source, is_lazy
from dfwlearn.engine.session import open_engine, open_network
from dfwlearn.fitting.progress import Progress
from dfwlearn.fitting.sklearn_callbacks import FitTask, drop_callbacks, has_callbacks, running_state
from dfwlearn.inputs.read import OtherColumnsError
from dfwlearn.inputs.warn import users_stacklevel
from dfwlearn.solvers.history import History, Meter, Outcome
from dfwlearn.solvers.options import Options

E = TypeVar("E", bound=FitResult)


class FitContext(Generic[E]):
    """Checks the parameters on entry. On exit it frees the rows and ends the progress bar.

    If that exit is a Ctrl-C, the estimator adopts the last complete epoch.
    """

    def __init__(self, estimator: E, parameters: dict[str, Any] | None = None) -> None:
        self._started: float | None = time.perf_counter()
        self.parameters = parameters or cast(Any, estimator)._parameters()
        check_parameters(self.parameters, estimator._rules)
        settings.kernels()  # these refuse an unknown value before any rows are read
        settings.shortcuts()
        self.draft = copy.copy(estimator)
        self.last_fingerprint = vars(self.draft).pop("_fingerprint", None)
        self.is_warm = bool(self.parameters.get("warm_start")) and hasattr(estimator, "history_")
        self.epochs_before = estimator._epochs if self.is_warm else 0
        self._estimator = estimator
        self._resources = ExitStack()
        self._history: History | None = None
        self._is_final = False
        self._task: FitTask | None = None
        self._describe: Callable[[], str] | None = None
        self.source_of_mu = "given" if self.parameters.get("alpha") is None else "set by alpha"
        """Completes the sentence "mu was ..." of `route_`."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: Any, _: Any) -> None:
        history, self._history = self._history, None
        with self._resources:
            if kind is None and self._route:
                self.progress.say(self._route)
            if kind is KeyboardInterrupt and self._is_final and history:
                self._adopt(self._fitted(self._facts, history.snapshot()))
        if self.is_warm and isinstance(error, OtherColumnsError):
            raise ValueError(
                f"{str(error).strip()} With warm_start=True, X needs the features of the last fit, "
                "and an encoder before the model may have made others. Set warm_start=False."
            ) from None

    def options(self) -> Options:
        """Return the solver's settings."""
        return Options.of(self.parameters, self.epochs_before)

    @cached_property
    def progress(self) -> Progress:
        """The bar and the callback; the bar appears when the work begins."""
        return self._resources.enter_context(closing(Progress(self.parameters)))

    @property
    def watcher(self) -> Progress | None:
        """What the engine is to report to."""
        return self.progress if self.parameters.get("verbose") else None

    def tell_callbacks(self, X: Any, y: Any, sample_weight: Any) -> None:
        """Report this fit, and the epochs of its final run, to what `set_callbacks` was given."""
        if has_callbacks(self._estimator):
            self._task = FitTask(self._estimator, X, y, sample_weight)
            self._resources.enter_context(closing(self._task)).begin()

    def follow_route(self, describe: Callable[[], str]) -> None:
        """Give every model of this fit a `route_`, which begins with what `describe` then says."""
        self._describe = describe

    @property
    def _route(self) -> str | None:
        return self._describe and f"{self._describe()} mu was {self.source_of_mu}."

    def _after_epoch(self, history: History) -> bool:
        checkpoint = partial(self._checkpoint, self._facts)
        stop = self.progress.epoch(history, checkpoint)
        if self._task is not None and self._is_final:
            stop |= self._task.epoch(self.draft, partial(checkpoint, history.snapshot()))
        return stop

    def load(self, sources: Sequence[Source], layout: MakeLayout = Layout) -> Engine:
        """Put the rows in place."""
        # Averaging depends on how the rows are grouped, so each Dask chunk is a worker of its own.
        if layout is Layout and is_lazy(sources[0].data) and self.options().averages:
            layout = Chunked
        return self._resources.enter_context(open_engine(sources, layout, self.watcher))

    def open_network(self, futures: Sequence[Any] = ()) -> Network:
        """Return an empty network of agents."""
        return self._resources.enter_context(open_network(futures))

    def record(self, meter: Meter, facts: Any, is_final: bool = True) -> History:
        """Begin the history of a run. The estimator's `_store` will be given these `facts`."""
        if not (is_final and is_automatic(self.parameters)):  # which may begin with many passes
            self.progress.begin_solving()
        is_observed = self.progress.needs_epochs or (is_final and self._task is not None)
        self._history = History(meter, self._started, self._after_epoch if is_observed else None)
        self._facts, self._is_final = facts, is_final
        self._started = None  # a later run starts its own clock
        return self._history

    @property
    def history(self) -> History | None:
        """That of the current run."""
        return self._history

    def result(self, tol: float | None = None, facts: Any = None) -> E:
        """Return the model of the run that has ended, with a warning if it missed its `tol`.

        Any `facts` take the place of those that the run was recorded with.
        """
        history = self._history
        assert history is not None
        self._is_final = False
        self.progress.fitted(history)
        self._warn_unless_converged(history, self.parameters["tol"] if tol is None else tol)
        return self._fitted(self._facts if facts is None else facts, history)

    def store(self, finish: Callable[[E], None] | None = None) -> E:
        """Make the estimator that model, once `finish` has completed it, and return it."""
        model = self.result()
        if finish is not None:
            finish(model)
        estimator = self._adopt(model)
        if self._task is not None:
            self._task.end()
        return estimator

    def _adopt(self, model: E) -> E:
        state = model.__dict__ | running_state(self._estimator)
        self._estimator.__dict__ = state  # one assignment, so Ctrl-C cannot split it
        return self._estimator

    def _fitted(self, facts: Any, history: History) -> E:
        model = copy.copy(self.draft)
        model._store(history, facts)
        if self._route:
            vars(model)["route_"] = self._route
        model.history_ = history.arrays()
        model.n_iter_ = len(history)
        model.gap_ = float(history.entry["gap"])
        model._epochs = len(history) - history.n_trials + self.epochs_before
        return model

    def _checkpoint(self, facts: Any, history: History) -> E:
        model = self._fitted(facts, history)
        if hasattr(model, "callback"):  # it seldom pickles, and seldom exists elsewhere
            model.callback = None
        drop_callbacks(model)
        return model

    def _warn_unless_converged(self, history: History, tol: float) -> None:
        if history.outcome not in (Outcome.MAX_ITER, Outcome.STALLED) or not tol:
            return
        solver = self.parameters["solver"]
        regularise, scale, best_solver = self.draft._advice(self.parameters)
        cause = f"reached max_iter={self.parameters['max_iter']}"
        if history.outcome is Outcome.STALLED:
            cause = f"made no more progress after {len(history)} epochs"
            advice = (
                f"Standardise the features, give them in float64, regularise more ({regularise}), "
                "or raise tol."
            )
        elif solver == best_solver:
            advice = (
                "Raise max_iter or tol; standardising the features or regularising more "
                f"({regularise}) also helps."
            )
        else:
            faster = f"solver={best_solver!r}, which needs far fewer epochs"
            advice = f"Raise max_iter or tol, or use {faster}."
        gap = history.entry["gap"] / history.scale
        warnings.warn(
            f"The {solver} solver {cause}, with a gap of {gap:.2g} times {scale}; tol is {tol:g}. "
            + advice,
            ConvergenceWarning,
            stacklevel=users_stacklevel(),
        )
