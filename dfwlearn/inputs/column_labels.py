"""Checks that columns have the labels that they had in fit.

scikit-learn does that for X if its labels are text. This does it for y, and for other labels, such
as numbers and dates.
"""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from dfwlearn.inputs.frames import Names, is_permutation


def _are_text(names: Sequence[Any]) -> bool:
    return all(isinstance(name, str) for name in names)


def _only_count(names: Sequence[Any]) -> bool:
    """Return whether labels are those of a frame that was made of an array."""
    return list(names) == list(range(len(names)))


def record_labels(estimator: Any, attribute: str, names: Names) -> None:
    """Keep labels that are not all text in this attribute, whose default is None."""
    vars(estimator).pop(attribute, None)
    if names and not _are_text(names):
        setattr(estimator, attribute, range(len(names)) if _only_count(names) else list(names))


def check_labels(fitted: Names, given: Names, table: str) -> None:
    """Refuse labels that differ from those of the fit, if both have any of the same kind."""
    if not fitted or not given or list(given) == list(fitted):
        return
    noun = "feature" if table == "X" else "target"
    if is_permutation(given, fitted):
        index = next(i for i, name in enumerate(given) if name != fitted[i])
        order = "list(model.target_names_in_)" if _are_text(fitted) else reprlib.repr(list(fitted))
        raise ValueError(
            f"The {noun} names must be in the same order as they were in fit. Column {index} of "
            f"{table} is {given[index]!r}, where fit had {fitted[index]!r}. Select them with "
            f"{table}[{order}]."
        )
    if _are_text(fitted) != _are_text(given) or _only_count(fitted) or _only_count(given):
        return
    differences = {
        "unseen in fit": sorted(set(given) - set(fitted), key=str),
        "seen in fit, but now missing": sorted(set(fitted) - set(given), key=str),
    }
    listed = [f" Names {how}: {reprlib.repr(some)}." for how, some in differences.items() if some]
    raise ValueError(
        f"The {noun} names should match those that were passed during fit.{''.join(listed)} To "
        f"pair the columns by position, pass {table} as an array."
    )


def record_target_names(estimator: Any, names: Names, reset: bool) -> None:
    """Note the labels of y. Without `reset`, a y that has none keeps those of the fit."""
    if reset:
        vars(estimator).pop("target_names_in_", None)
    if names and _are_text(names):
        estimator.target_names_in_ = np.array(names, object)
    if reset or not estimator._target_labels:
        record_labels(estimator, "_target_labels", names)


def check_target_names(estimator: Any, names: Names) -> None:
    """Refuse labels of y that differ from those of the fit."""
    check_labels(list(getattr(estimator, "target_names_in_", ())), names, "y")
    check_labels(estimator._target_labels, names, "y")
