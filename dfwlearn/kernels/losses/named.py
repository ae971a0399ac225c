"""The losses that the regressors' parameter `loss` names, and the form in which one is saved."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from dfwlearn.kernels.losses.base import NumberLoss
from dfwlearn.kernels.losses.huber import Huber
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.losses.tweedie import Poisson, tweedie

NAMED: dict[str, Callable[[float], NumberLoss]] = {
    "squared_error": lambda _: Squared(),
    "huber": Huber,
    "poisson": lambda _: Poisson(),
    "tweedie": tweedie,
}
"""Each is given its `delta` or its `power`."""

SavedLoss: TypeAlias = tuple[str, float] | NumberLoss


def saved(loss: NumberLoss) -> SavedLoss:
    """Return a name and a parameter, which any release can read; or a user's own loss as it is."""
    is_named = loss.name in NAMED and type(NAMED[loss.name](loss.parameter)) is type(loss)
    return (loss.name, loss.parameter) if is_named else loss


def restored(loss: SavedLoss) -> NumberLoss:
    """Undo `saved`."""
    return loss if isinstance(loss, NumberLoss) else NAMED[loss[0]](loss[1])
