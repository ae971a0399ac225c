"""What keeps a pickled estimator readable in later releases."""

from __future__ import annotations

from typing import Any, ClassVar

from sklearn.base import BaseEstimator

FORMAT = 1
_KEY = "_dfwlearn_format"


class Fitted:
    """The record of a fit."""

    _rules: ClassVar[tuple[tuple[str, Any], ...]] = ()
    """The parameters that accept other values here than in the other models."""
    history_: dict[str, Any]
    n_iter_: int
    gap_: float
    _epochs: int
    """The epochs behind the model, those of the fits that it was warm-started from included."""


class SavedEstimator(Fitted, BaseEstimator):
    """Pickles under the public name ``dfwlearn.<class>``, with a format version."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "history_")

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("dfwlearn.") and not cls.__name__.endswith("Estimator"):
            cls.__module__ = "dfwlearn"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (found := state.pop(_KEY)) > FORMAT:
            raise ValueError(
                f"This model was saved in format {found}, and this dfwlearn reads formats up to "
                f"{FORMAT}. Upgrade dfwlearn."
            )
        super().__setstate__(state)
