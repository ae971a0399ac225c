"""The parameters `loss`, `power` and `delta`, which the regressors share."""

from __future__ import annotations

from typing import Any, ClassVar

from sklearn.utils import Tags

from dfwlearn.base.mixins import RegressionMixin
from dfwlearn.kernels.losses.base import NumberLoss
from dfwlearn.kernels.losses.named import NAMED, saved
from dfwlearn.models.linear.delta import UNCHOSEN


class RegressionLossMixin(RegressionMixin):
    """A regressor with a choice of losses."""

    loss: str
    power: float
    delta: float | str

    _added_in_format_3: ClassVar[dict[str, Any]] = {
        "loss": "squared_error",
        "power": 1.5,
        "delta": 1.0,
    }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "history_" in state and "_saved_loss" not in state:
            # Format 3 kept only the power of a loss with a log link, and earlier ones had none.
            power = state.pop("_power", None)
            state["_saved_loss"] = ("squared_error", 0.0) if power is None else ("tweedie", power)
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in ("poisson", "tweedie")
        return tags

    def _loss(self) -> NumberLoss:
        delta = UNCHOSEN if self.delta == "auto" else self.delta
        return NAMED[self.loss](float(delta if self.loss == "huber" else self.power))

    def _store_loss(self, loss: NumberLoss) -> None:
        self._saved_loss = saved(loss)

    def _keeps_link(self) -> bool:
        """Return whether the fitted scores mean the same under the loss that is set now."""
        return self._fitted_loss.link == self._loss().link
