"""The base of every estimator: its parameters, and what keeps it readable in later releases."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, SupportsIndex, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from dfwlearn.base.parameters import Rule
from dfwlearn.kernels.matrix import Array
from dfwlearn.solvers.history import History

T = TypeVar("T", bound=type)

FORMAT = 4
_FORMAT_KEY = "_dfwlearn_format"
_FIRST_PROTOCOL = 4  # of pickle, from which it saves the name of a module as an object
# scikit-learn shows the help of a parameter only on a link, and the manual has no fixed address.
_NO_PAGE = "about:blank"


def _with_help(table: Any) -> Any:
    table.doc_link = getattr(table, "doc_link", "") or _NO_PAGE
    return table


class _PublicModule(str):
    """The name of a class's own module, which a pickle spells "dfwlearn".

    Editors and `inspect` then find the source, and saved models survive a move of the file.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return str, ("dfwlearn",)


class _Blank:
    """Unpickles as an instance of a class, without any state."""

    def __init__(self, kind: type) -> None:
        self._kind = kind

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (self._kind,)


def public(cls: T) -> T:
    """Mark a class that `dfwlearn` exports, and that pickles name as ``dfwlearn.<class>``."""
    first_line = vars(cls).get("__firstlineno__")  # Python 3.13 drops it with the old module
    cls.__module__ = _PublicModule(cls.__module__)
    if first_line is not None:
        setattr(cls, "__firstlineno__", first_line)  # noqa: B010
    return cls


class Advice(NamedTuple):
    """The words in which a ConvergenceWarning speaks of one estimator."""

    regularise: str = "a lower mu"
    scale: str = "the loss of the empty model"
    best_solver: str = "corrective"


class _PicklesPublicly:
    """Keeps the public name of a class under every protocol of pickle."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        reduced = super().__reduce_ex__(max(int(protocol), _FIRST_PROTOCOL))
        if int(protocol) >= _FIRST_PROTOCOL:
            return reduced
        # Only the class goes in the later protocol. The state stays open to `joblib.hash`.
        return pickle.loads, (pickle.dumps(_Blank(type(self)), _FIRST_PROTOCOL),), *reduced[2:]


class FitResult(_PicklesPublicly):
    """What a `FitContext` fills in."""

    _rules: ClassVar[dict[str, Rule]] = {}
    """The parameters that accept other values here than in the other models."""
    history_: dict[str, Array]
    n_iter_: int
    gap_: float
    _epochs: int
    """The epochs behind the model, those of the fits that it was warm-started from included."""
    _fingerprint: tuple[Any, ...] | None = None
    """What an automatic mu was chosen on. Without it, as before format 4, it is chosen again."""

    def _store(self, history: History, facts: Any) -> None:
        """Set the fitted attributes from a run's last iterate and the facts of the data."""
        raise NotImplementedError

    def _advice(self, parameters: dict[str, Any]) -> Advice:
        return Advice("a higher alpha") if parameters.get("alpha") else Advice()


class PublicEstimator(_PicklesPublicly, BaseEstimator):
    """Pickles with a format version."""

    _added_in_format_2: ClassVar[dict[str, Any]] = {}
    """What a model that was saved in format 1 lacks, with the values that keep its meaning."""
    _added_in_format_3: ClassVar[dict[str, Any]] = {}
    """The same for formats 1 and 2. A name with an outer underscore belongs to a fitted model."""
    _added_in_format_4: ClassVar[dict[str, Any]] = {}

    def _parameters(self) -> dict[str, Any]:
        """Return the parameters of our own class, whatever the signature of a user's subclass."""
        ours: Any = next(c for c in type(self).__mro__ if isinstance(c.__module__, _PublicModule))
        return {name: getattr(self, name) for name in sorted(inspect.signature(ours).parameters)}

    def _get_params_html(self, *args: Any, **kwargs: Any) -> Any:
        return _with_help(super()._get_params_html(*args, **kwargs))

    def _get_fitted_attr_html(self, *args: Any, **kwargs: Any) -> Any:
        return _with_help(super()._get_fitted_attr_html(*args, **kwargs))

    def __getstate__(self) -> dict[str, Any]:
        return {**BaseEstimator.__getstate__(self), _FORMAT_KEY: FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (found := state.pop(_FORMAT_KEY)) > FORMAT:
            raise ValueError(
                f"This model was saved in format {found}, and this dfwlearn reads formats up to "
                f"{FORMAT}. Upgrade dfwlearn."
            )
        state.pop("_precedent", None)  # the fingerprint of format 3, which tells too little
        if found < 2:
            state = self._added_in_format_2 | state
        for name, value in (self._added_in_format_3 | self._added_in_format_4).items():
            if "history_" in state or name == name.strip("_"):
                state.setdefault(name, value)
        if found < 2 and "history_" in state:  # format 1 did not count the passes
            passes = np.full(state["n_iter_"], np.nan)
            state["history_"] = {**state["history_"], "passes": passes}
        super().__setstate__(state)


class FrankWolfeEstimator(FitResult, PublicEstimator):
    """A model that a solver fits. It takes sparse input."""

    n_features_in_: int
    feature_names_in_: Array
    target_names_in_: Array
    _feature_labels: Sequence[Any] | None = None
    _target_labels: Sequence[Any] | None = None
    """Column labels that are not text. A model of format 1 or 2 has none, and checks none."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "history_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
