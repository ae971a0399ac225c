"""Tells the callbacks of scikit-learn, which has them from version 1.9, how a fit goes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Adds nothing, so the estimators have `set_callbacks` only if scikit-learn's do."""


_SET = "_skl_callbacks"
_RUNNING = "_callback_fit_ctx", "_skl_callbacks_to_teardown", "_parent_callback_ctx"


def has_callbacks(estimator: Any) -> bool:
    """Return whether `set_callbacks`, or a meta-estimator, gave the estimator any."""
    return hasattr(estimator, _SET) and hasattr(estimator, "set_callbacks")


def running_state(estimator: Any) -> dict[str, Any]:
    """Return the attributes that scikit-learn adds for the time of a fit, and then deletes."""
    return {name: value for name, value in vars(estimator).items() if name in _RUNNING}


def drop_callbacks(model: Any) -> None:
    """Take all that belongs to the callbacks off a copy of an estimator."""
    for name in (_SET, *_RUNNING):
        vars(model).pop(name, None)


class FitTask:
    """A fit as scikit-learn's callbacks see it: one task, with a subtask for each epoch."""

    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> None:
        self._estimator = estimator
        metadata = None if sample_weight is None else {"sample_weight": sample_weight}
        self._arguments = {"estimator": estimator, "X": X, "y": y, "metadata": metadata}

    def begin(self) -> None:
        """Set the callbacks up, and tell them that the fit begins."""
        self._root = self._estimator._init_callback_context(max_subtasks=self._estimator.max_iter)
        self._root.call_on_fit_task_begin(**self._arguments)

    def epoch(self, model: Callable[[], Any]) -> bool:
        """Report an epoch that is over; return whether a callback asks to stop.

        Only now is it known that the solver ran another, so its task begins and ends here.
        """
        task = self._root.subcontext(task_name="epoch").call_on_fit_task_begin(**self._arguments)
        return task.call_on_fit_task_end(
            **self._arguments, reconstruction_attributes=lambda: vars(model())
        )

    def end(self) -> None:
        """Tell the callbacks that the estimator is fitted."""
        self._root.call_on_fit_task_end(**self._arguments, reconstruction_attributes={})

    def close(self) -> None:
        """Tear the callbacks down, as scikit-learn's decorator does on leaving a method.

        Around ``fit`` itself, that decorator would stand between a warning and the user's line.
        """
        with_callbacks(lambda estimator: None)(self._estimator)
