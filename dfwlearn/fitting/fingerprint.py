"""What an automatic mu was chosen on, which tells a warm start whether it can keep that mu.

The same bound is still right if the problem has the same size, if the old model still fits, and if
the optimum under that bound fits as well as before and presses on the bound as hard.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dfwlearn.objectives.problem import Problem
from dfwlearn.solvers.history import History

_SIZES = 1.25  # the best radius grows at most with the root of the rows, so by a tenth
_SHARES = 1.25  # of the loss that is explained, and of the rest
_SLIGHT_LOSS = 0.01  # is added to the rest, which on separable classes any few rows double
_STILL_EXPLAINED = 0.85  # of what the old model explained; a tenth of new rows takes off less
_PULLS = 1.4  # the radius follows about the cube root of the multiplier
_SLIGHT_PULL = 0.02  # of the smaller of those shares: the bound then hardly matters
_SETTINGS = (
    *("loss", "power", "delta", "class_weight", "fit_intercept"),
    *("standardize", "standardize_targets", "offsets", "unlisted", "n_neighbors", "max_rank"),
)


def _settings(parameters: Mapping[str, Any]) -> str:
    return repr([parameters.get(name) for name in _SETTINGS])


def _sizes(problem: Problem) -> tuple[float, ...]:
    design = problem.design
    loss_of_a_row = problem.null.value / design.weight
    sizes = design.size.observations, problem.shape[1], loss_of_a_row, design.typical_spread
    return tuple(map(float, sizes))


def _are_within(ratio: float, first: Sequence[float], second: Sequence[float]) -> bool:
    return all(0 < max(pair) <= ratio * min(pair) for pair in zip(first, second, strict=True))


class FitFingerprint(NamedTuple):
    """It is saved as a plain tuple."""

    settings: str
    sizes: tuple[float, ...]
    """The rows, the outputs, the loss of a row without a model, and the spread of a feature."""
    mu: float
    explained: float
    """The share of that loss which the model took off."""
    pull: float
    """The bound's multiplier times mu, as a share of that loss too."""

    @classmethod
    def of(
        cls, parameters: Mapping[str, Any], problem: Problem, history: History
    ) -> FitFingerprint:
        """Describe a problem, and the run that has solved it."""
        explained = float(1 - history.entry["objective"] / problem.null.value)
        pull = float(-history.inner / problem.null.value)
        return cls(_settings(parameters), _sizes(problem), history.penalty.radius, explained, pull)

    def is_of_a_problem_like(self, parameters: Mapping[str, Any], problem: Problem) -> bool:
        """Return whether its mu is worth trying on this problem."""
        is_same = self.settings == _settings(parameters)
        return is_same and _are_within(_SIZES, self.sizes, _sizes(problem))

    def still_holds(self, problem: Problem, loss: float) -> bool:
        """Return whether the old model, which has this `loss` now, suits the data as it did.

        With few rows a weight, a refit explains noise as well as signal, and so cannot tell.
        """
        return 1 - loss / problem.null.value >= _STILL_EXPLAINED * self.explained

    def is_of_a_solution_like(self, other: FitFingerprint) -> bool:
        """Return whether its mu would be chosen again, given the `other` fit at that mu."""
        shares = [(each.explained, 1 - each.explained + _SLIGHT_LOSS) for each in (self, other)]
        pulls = [[each.pull + _SLIGHT_PULL * min(shares[0])] for each in (self, other)]
        return _are_within(_SHARES, *shares) and _are_within(_PULLS, *pulls)
