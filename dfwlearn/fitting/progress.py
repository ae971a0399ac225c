"""What a running fit shows of itself: one progress bar, and a call after each epoch."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from dfwlearn.base.parameters import is_automatic
from dfwlearn.solvers.history import History

# The figures must fit in 80 columns.
_BAR = "{l_bar}{bar}| {unit} {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
_LOADING = "loading: {percentage:3.0f}%|{bar}| part {n_fmt}/{total_fmt} [{elapsed}]"
_PREPARING = "{desc}: {n:.0f} passes over the rows [{elapsed}]"  # of which no total is known


@dataclass(frozen=True)
class Epoch:
    """What a `callback` is given after each epoch.

    Attributes
    ----------
    number : int
        The epoch, counted from 1.
    objective, gap, rank, power_iter, seconds, rounds, floats_sent, passes
        This epoch's entry of `history_`. The gap is an estimate, not yet a certificate.
    model : callable
        ``model()`` returns the model as it stands, as a fitted copy of the estimator without
        its callback. That can be saved, and resumed with ``warm_start=True``. Its `gap_` is a
        true bound, but a loose one.
    """

    number: int
    objective: float
    gap: float
    rank: int
    power_iter: int
    seconds: float
    rounds: int
    floats_sent: int
    model: Callable[[], Any] = field(repr=False)
    passes: float = math.nan


Callback: TypeAlias = Callable[[Epoch], Any] | None


class Progress:
    """Counts the parts that are loaded, then passes, and then epochs or the fits of a path."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._callback = parameters["callback"]
        self._bar = None
        self._by_fit = False
        self._is_preparing, self._total = True, parameters["max_iter"]
        is_chosen = is_automatic(parameters) or "mus" in parameters
        self._task = "choosing mu" if is_chosen else "summarising"
        if parameters["verbose"]:
            with warnings.catch_warnings():  # without ipywidgets, a notebook gets the text bar
                warnings.filterwarnings("ignore", "IProgress not found")
                from tqdm.auto import tqdm
            self._bar = tqdm(total=1, unit="epoch", miniters=0, bar_format=_LOADING)

    def loaded(self, done: int, total: int) -> None:
        """Show how many parts of a lazy input have been computed."""
        if self._bar is not None and self._is_preparing:
            self._bar.total = total
            self._bar.update(done - self._bar.n)

    def passed(self, passes: float) -> None:
        """Show the passes so far, unless the solving has begun."""
        if self._bar is not None and self._is_preparing:
            is_first = self._bar.bar_format != _PREPARING
            self._bar.bar_format, self._bar.desc, self._bar.total = _PREPARING, self._task, None
            self._bar.update(passes - self._bar.n)
            if is_first:
                self._bar.refresh()

    def begin_solving(self) -> None:
        """Count epochs or fits from now on."""
        if self._bar is not None and self._is_preparing:
            self._bar.bar_format, self._bar.desc = _BAR, ""
            self._bar.reset(self._total)
        self._is_preparing = False

    @property
    def needs_epochs(self) -> bool:
        """Whether `epoch` must be called after each one."""
        return self._callback is not None or (self._bar is not None and not self._by_fit)

    def expect_fits(self, count: int) -> None:
        """Count fits, and not epochs, once the solving begins."""
        self._by_fit, self._total = True, count
        if self._bar is not None:
            self._bar.unit = "fit"

    def _show(self, history: History, steps: int) -> None:
        self.begin_solving()
        if self._bar is not None:
            figures = "objective={objective:.6g}, gap={gap:.3g}, rank={rank}"
            self._bar.set_postfix_str(figures.format(**history.entry), refresh=False)
            self._bar.update(steps)

    def epoch(self, history: History, checkpoint: Callable[[History], Any]) -> bool:
        """Take note of an epoch; return whether the callback asks to stop."""
        self._show(history, not self._by_fit)
        if self._callback is None:
            return False
        model = partial(checkpoint, history.snapshot())
        answer = self._callback(Epoch(len(history), **history.entry, model=model))
        # Not any true value: a callback that logs or saves often returns a count or a list.
        return answer is True or answer is np.True_

    def fitted(self, history: History) -> None:
        """Show the certified figures of a fit that has ended."""
        self._show(history, self._by_fit)
        if self._bar is not None and not self._by_fit:
            self._bar.total = self._bar.n
            if hasattr(self._bar, "container"):  # the widget keeps a total of its own
                self._bar.container.children[1].max = self._bar.n

    def say(self, text: str) -> None:
        """Print a line above the bar, if there is one."""
        if self._bar is not None:
            self._bar.write(text)

    def close(self) -> None:
        """Leave the bar in its last state."""
        if self._bar is not None:
            self._bar.close()
