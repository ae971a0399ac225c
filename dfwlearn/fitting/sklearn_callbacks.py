"""Tells the callbacks of scikit-learn, which has them from version 1.9, how a fit goes."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

from sklearn import get_config

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks
except ImportError:

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """Adds nothing, so the estimators have `set_callbacks` only if scikit-learn's do."""


_BEGIN, _END = "on_fit_task_begin", "on_fit_task_end"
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
        self._estimator, self._data, self._sample_weight = (
            estimator,
            {"X": X, "y": y},
            sample_weight,
        )

    def _arguments(self, hook: str, estimator: Any) -> dict[str, Any]:
        """Return the arguments of a hook; routing refuses weights that no callback asks for."""
        callbacks, metadata = getattr(self._estimator, _SET), {"sample_weight": self._sample_weight}
        is_passed = self._sample_weight is not None
        if get_config()["enable_metadata_routing"] and hasattr(callbacks, "get_metadata_routing"):
            is_passed &= bool(callbacks.get_metadata_routing().consumes(hook, metadata))
        return {"estimator": estimator, **self._data, "metadata": metadata if is_passed else None}

    def begin(self) -> None:
        """Set the callbacks up, and tell them that the fit begins."""
        self._root = self._estimator._init_callback_context(max_subtasks=self._estimator.max_iter)
        self._root.call_on_fit_task_begin(**self._arguments(_BEGIN, self._estimator))

    def epoch(self, draft: Any, model: Callable[[], Any]) -> bool:
        """Report an epoch that is over; return whether a callback asks to stop.

        Only now is it known that the solver ran another, so its task begins and ends here.
        """
        task = self._root.subcontext(task_name="epoch")
        task.call_on_fit_task_begin(**self._arguments(_BEGIN, self._estimator))
        # scikit-learn lays the model over a copy of the estimator, so that must hold nothing of an
        # earlier fit that this one has dropped.
        estimator = self._estimator
        if dropped := vars(estimator).keys() - vars(draft).keys() - {*_RUNNING}:
            estimator = copy.copy(estimator)
            for name in dropped:
                delattr(estimator, name)
        return task.call_on_fit_task_end(
            **self._arguments(_END, estimator), reconstruction_attributes=lambda: vars(model())
        )

    def end(self) -> None:
        """Tell the callbacks that the estimator is fitted."""
        arguments = self._arguments(_END, self._estimator)
        self._root.call_on_fit_task_end(**arguments, reconstruction_attributes={})

    def close(self) -> None:
        """Tear the callbacks down, as scikit-learn's decorator does on leaving a method.

        Around ``fit`` itself, that decorator would stand between a warning and the user's line.
        """
        with_callbacks(lambda estimator: None)(self._estimator)
