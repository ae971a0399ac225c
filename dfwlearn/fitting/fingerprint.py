"""What an automatic mu was chosen on, which tells a warm start whether it can keep that mu."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.objectives.problem import Problem

# The best radius grows at most with the root of the rows, and the choice is good to a tenth.
_ALIKE = 1.25
_KEPT_GAIN = 0.85  # of its share of the loss, which the old model must still explain
_SETTINGS = "loss", "power", "delta", "standardize", "standardize_targets", "offsets", "unlisted"


class FitFingerprint(NamedTuple):
    """It is saved as a plain tuple."""

    settings: str
    sizes: tuple[float, ...]
    """The rows, the outputs, the loss of a row without a model, and the spread of a feature."""
    explained: float
    """The share of that loss which the model took off."""

    @classmethod
    def of(cls, parameters: Mapping[str, Any], problem: Problem, loss: float) -> FitFingerprint:
        """Describe a problem, and a model that has this loss on it."""
        design, at_zero = problem.design, problem.null.value
        rows, outputs = design.size.observations, problem.shape[1]
        sizes = rows, outputs, at_zero / design.weight, design.typical_spread
        settings = repr([design.has_intercept, *map(parameters.get, _SETTINGS)])
        return cls(settings, tuple(map(float, sizes)), float(1 - loss / at_zero))

    def covers(self, now: FitFingerprint) -> bool:
        """Return whether the same mu would be chosen again, given the old model on the new data."""
        ratios = np.divide(now.sizes, self.sizes)
        is_alike = now.settings == self.settings and np.abs(np.log(ratios)).max() <= np.log(_ALIKE)
        return bool(is_alike and now.explained >= _KEPT_GAIN * self.explained > 0)
