"""The settings of a run, with the power-iteration schedules."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from sklearn.utils import check_random_state

from dfwlearn.oracles.methods import (
    AveragingOracle,
    ExactOracle,
    LanczosOracle,
    Oracle,
    PowerOracle,
)
from dfwlearn.solvers.line_search import (
    ConstantStep,
    Derivatives,
    DiminishingStep,
    LineSearch,
    StepRule,
)

Schedule: TypeAlias = int | str | Callable[[int], int]

MOST_POWER_ITERATIONS = 10_000  # each is two rounds, so this many take minutes on a cluster
_SCHEDULES = {"log": lambda t: math.floor(1 + math.log10(t)), "linear": lambda t: t}


def power_iterations(schedule: Schedule, epoch: int) -> int:
    """Return K(t) for epoch t, counted from 1."""
    rule: Any = _SCHEDULES.get(schedule, schedule) if isinstance(schedule, str) else schedule
    count = rule(epoch) if callable(rule) else rule
    whole = isinstance(count, Integral) or (isinstance(count, float) and count.is_integer())
    if not whole or not 1 <= int(count) <= MOST_POWER_ITERATIONS:
        raise ValueError(
            f"power_iter must give an integer from 1 to {MOST_POWER_ITERATIONS:,}, but gave "
            f"{count!r} for epoch {epoch}."
        )
    return int(count)


def _generator(random_state: Any) -> np.random.RandomState:
    """Return the generator of a fit. NumPy's global one only seeds it; threads share that."""
    rng = check_random_state(random_state)
    return np.random.RandomState(rng.randint(2**31 - 1)) if rng is check_random_state(None) else rng


class Solver(Enum):
    """The Frank-Wolfe variants."""

    CORRECTIVE = "corrective"
    VANILLA = "vanilla"
    AWAY = "away"
    PAIRWISE = "pairwise"


class PowerInit(Enum):
    """Where power iterations start."""

    AUTO = "auto"
    RANDOM = "random"
    AVERAGE = "average"
    PREVIOUS = "previous"


_ORACLES = {
    "power": PowerOracle(),
    "lanczos": LanczosOracle(),
    "exact": ExactOracle(),
    "average": AveragingOracle(),
}
_STEP_RULES: dict[Any, StepRule] = {"line_search": LineSearch(), "diminishing": DiminishingStep()}

_MOST_DOUBLINGS = 100  # more rows than exist, and still a finite number
_BATCH_EPOCHS = 10  # plain Frank-Wolfe's batch has quadrupled after this many


@dataclass(frozen=True)
class Options:
    """What the estimators' parameters of the same names mean to a solver."""

    rng: np.random.RandomState
    max_iter: int
    tol: float
    solver: Solver
    oracle: Oracle
    power_iter: Schedule
    power_init: PowerInit
    step: StepRule
    batch_size: int | None
    max_rank: int | None = None
    is_certified: bool = True
    """Whether the corrective solver must certify its gap, or can stop on the estimate."""
    epochs_before: int = 0
    """Epochs that earlier fits spent on the starting point."""

    @classmethod
    def of(cls, parameters: Mapping[str, Any], epochs_before: int = 0) -> Options:
        """Read an estimator's checked parameters; those that it lacks get their defaults."""
        step = parameters.get("step", "line_search")
        return cls(
            rng=_generator(parameters.get("random_state")),
            max_iter=parameters["max_iter"],
            tol=parameters["tol"],
            solver=Solver(parameters["solver"]),
            oracle=_ORACLES[parameters.get("oracle", "power")],
            power_iter=parameters.get("power_iter", "log"),
            power_init=PowerInit(parameters.get("power_init", "auto")),
            step=_STEP_RULES.get(step) or ConstantStep(float(step)),
            batch_size=parameters.get("batch_size"),
            max_rank=parameters.get("max_rank"),
            epochs_before=epochs_before,
        )

    @classmethod
    def for_pilot(cls, max_rank: int | None = None) -> Options:
        """Return options whose results depend on the data alone, for fits that choose `mu`."""
        fixed = {"solver": "corrective", "max_iter": 200, "tol": 1e-4, "random_state": 0}
        return cls.of(fixed | {"max_rank": max_rank})

    @property
    def is_corrective(self) -> bool:
        """Whether an epoch re-optimises all the atoms, and does not just add one."""
        return self.solver is Solver.CORRECTIVE

    @property
    def sees_all_rows(self) -> bool:
        """Whether the solver needs nothing of the rows but sums over them all."""
        return self.is_corrective and self.batch_size is None

    @property
    def averages(self) -> bool:
        """Whether the result depends on how the rows are grouped into chunks."""
        return isinstance(self.oracle, AveragingOracle) or self.power_init is PowerInit.AVERAGE

    def iterations(self, epoch: int) -> int:
        """Return the power iterations of an epoch of this run, counted from 1."""
        if not self.oracle.is_iterative:
            return 0
        return power_iterations(self.power_iter, self.epochs_before + epoch)

    def step_size(self, epoch: int, derivatives: Derivatives, is_quadratic: bool) -> float:
        """Return the share of its segment that an epoch of this run goes."""
        return self.step.size(self.epochs_before + epoch - 1, derivatives, is_quadratic)

    def batch(self, epoch: int) -> float:
        """Return the expected rows in an epoch's batch.

        Plain Frank-Wolfe keeps its O(1/t) rate if the batch grows like t^2.
        The corrective solver converges geometrically, so its batch doubles.
        """
        if self.batch_size is None:
            return math.inf
        t = self.epochs_before + epoch - 1
        if self.is_corrective:
            return self.batch_size * 2.0 ** min(t, _MOST_DOUBLINGS)
        return self.batch_size * (1 + t / _BATCH_EPOCHS) ** 2
