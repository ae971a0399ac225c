"""The column names of y, which are recorded and checked as scikit-learn does those of X."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from dfwlearn.base.frames import Names, is_permutation


def _usable(names: Names) -> list[str] | None:
    """Return the names if all are strings; the numbers of a bare frame only count its columns."""
    is_named = names and all(isinstance(name, str) for name in names)
    return list(names or ()) if is_named else None


def record_target_names(estimator: Any, names: Names, reset: bool) -> None:
    """Set `target_names_in_`. Without `reset`, a y that has no names keeps those of the fit."""
    if usable := _usable(names):
        estimator.target_names_in_ = np.array(usable, object)
    elif reset:
        vars(estimator).pop("target_names_in_", None)


def check_target_names(estimator: Any, names: Names) -> None:
    """Refuse names that differ from those of the fit, if both have any."""
    fitted = list(getattr(estimator, "target_names_in_", ()))
    given = _usable(names)
    if not fitted or not given or given == fitted:
        return
    if is_permutation(given, fitted):
        index = next(i for i, name in enumerate(given) if name != fitted[i])
        raise ValueError(
            "The target names must be in the same order as they were in fit. Column "
            f"{index} of y is {given[index]!r}, where fit had {fitted[index]!r}. Select them with "
            "y[list(model.target_names_in_)]."
        )
    differences = {
        "unseen in fit": sorted(set(given) - set(fitted)),
        "seen in fit, but now missing": sorted(set(fitted) - set(given)),
    }
    listed = [f" Names {how}: {reprlib.repr(some)}." for how, some in differences.items() if some]
    raise ValueError(
        f"The target names should match those that were passed during fit.{''.join(listed)} To "
        "pair the columns by position, pass y as an array."
    )
