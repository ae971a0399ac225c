"""The parameters `loss`, `power` and `delta`, which the regressors share."""

from __future__ import annotations

from typing import Any, ClassVar

from sklearn.utils import Tags

from dfwlearn.base.mixins import RegressionMixin
from dfwlearn.kernels.losses.base import Loss, NumberLoss
from dfwlearn.kernels.losses.huber import Huber
from dfwlearn.kernels.losses.squared import Squared
from dfwlearn.kernels.losses.tweedie import Poisson, Tweedie, tweedie


def power_of(loss: Loss) -> float | None:
    """Return what a fitted model keeps of its loss, which is None unless that has a log link."""
    return loss.parameter if isinstance(loss, Tweedie) else None


class RegressionLossMixin(RegressionMixin):
    """A regressor with a choice of losses."""

    loss: str
    power: float
    delta: float

    _added_in_format_3: ClassVar[dict[str, Any]] = {
        "loss": "squared_error",
        "power": 1.5,
        "delta": 1.0,
        "_power": None,
    }

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in ("poisson", "tweedie")
        return tags

    def _loss(self) -> NumberLoss:
        if self.loss == "huber":
            return Huber(float(self.delta))
        if self.loss == "tweedie":
            return tweedie(self.power)
        return Poisson() if self.loss == "poisson" else Squared()

    def _keeps_link(self) -> bool:
        """Return whether the fitted scores mean the same under the loss that is set now."""
        return (self._power is not None) == self._loss().has_log_link
