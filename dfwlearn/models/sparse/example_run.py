"""The simplex, over the examples of a support vector machine.

The objective ``a^T K a`` on the simplex is ``a^T K a / sum(a)^2`` on its cone. There it has the
same minimiser as ``a^T K a / 2 - sum(a)``, which the corrective solver lowers a block at a time.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dfwlearn.engine.base import Engine
from dfwlearn.engine.partition import stack
from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.models.sparse.example_chunk import Coefficients, Kernel
from dfwlearn.models.sparse.quadratic import Ball, minimise
from dfwlearn.models.sparse.solver import Run
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.slack import EPS, ROUNDINGS

_NEW, _KEPT = 512, 256  # examples in a block: on offer, and from the block before
_SINGLE_ROWS = 4096  # with fewer, the kernel is a small part of the time in either precision
_SINGLE_GAP = 1e-6  # a relative gap that single precision hides
_EXACT_ROUNDS = 6  # of `minimise`, while one block holds all the examples in use
_AIM = 0.9  # of the target, so that the certificate in double precision meets it too


class Support(NamedTuple):
    """A model: the examples that were ever used, and their coefficients times their labels."""

    numbers: Array
    signed: Array
    rows: tuple[Matrix, ...]


class ExampleRun(Run):
    """Holds the examples that have been used, and no more of their kernel than one block."""

    def __init__(self, engine: Engine, problem: int, options: Options, kernel: Kernel) -> None:
        super().__init__(engine, problem, options)
        self.kernel, self.square = kernel, 0.0
        self.numbers = np.zeros(0, np.intp)
        self.signed = np.zeros(0)
        self.rows: list[Matrix] = []
        self._places: dict[int, int] = {}
        self._kept = np.zeros((0, 1), np.intp)
        self._is_certified = False
        single = engine.n_rows > _SINGLE_ROWS and not self.vanilla
        self.dtype: DTypeLike = np.float32 if single else np.float64

    @property
    def scale(self) -> float:
        return self.value if self.value < math.inf else 0.0

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.signed))

    def _hold(self, numbers: Array, rows: Matrix) -> Array:
        """Store the examples that are new, and return the place of each."""
        known = len(self._places)
        places = np.array([self._places.setdefault(n, len(self._places)) for n in numbers.tolist()])
        if (new := places >= known).any():
            self.numbers = np.append(self.numbers, numbers[new])
            self.signed = np.append(self.signed, np.zeros(new.sum()))
            self.rows.append(rows[new])
        return places

    def start_from(self, numbers: Array, coefficients: Array) -> None:
        """Give these examples, whose numbers are sorted, these positive coefficients."""
        _, facts, rows = self.fetch(numbers[:, None])
        coefficients = coefficients * (facts[:, 1] > 0)
        places = self._hold(numbers, rows)
        self.signed[places] = facts[:, 0] * coefficients
        self.signed /= (coefficients.sum() or 1.0) if self.vanilla else 1.0

    def whole(self) -> Coefficients:
        used = self.signed != 0
        self.rows = [stack(self.rows, 0)] if self.rows else []
        rows = self.rows[0][used] if self.rows else np.zeros((0, 0))
        return Coefficients(self.numbers[used], self.signed[used], rows, self.dtype)

    def look(self, keep: float = 0.0, change: Any = None) -> None:
        seed = None if self.vanilla else int(self.options.rng.randint(2**31 - 1))
        self.offer = self.ask(keep, change, 1 if self.vanilla else _NEW, seed)
        (norm, ridge, slack) = self.offer.sums
        total = float(np.abs(self.signed).sum())
        if not total:
            return
        self._check(norm + ridge > 0)
        self.square = norm + ridge
        self.value = (norm + ridge) / total**2
        # Line 7; or else the primal objective, whose inverse bounds the optimum from below.
        least = -2 * self.offer.scores[0] - self.value if self.vanilla else 1 / (norm + slack)
        self.gap = abs(self.value - least)
        self.rounding = 0.0
        self._is_certified = False

    @property
    def bound(self) -> float:
        return self.gap if self._is_certified else self.value

    def certify(self) -> None:
        """Recompute the margins in double precision, and allow for the rounding in the kernel."""
        if self._is_certified or not self.size:
            return
        if not self.vanilla:  # whose steps average their rounding away
            self.dtype = np.float64
            self.look()
        whole = self.whole()
        sizes = (
            np.abs(whole.signed) @ self.kernel.magnitudes(whole.rows) / np.abs(whole.signed).sum()
        )
        # The dual objective is off by up to `error`, and the primal one by three times its share.
        error = ROUNDINGS * EPS * float(sizes) ** 2
        self.rounding = 4 * error
        self._is_certified = True
        self.gap += self.rounding

    def _check(self, is_convex: Any) -> None:
        if is_convex:
            return
        if self.kernel.is_surely_convex:
            raise ValueError(
                f"kernel={self.kernel.kind!r} overflows or loses all its digits on this data. "
                "Standardise the features, above all any as large as a timestamp, or lower C."
            )
        raise ValueError(
            f"kernel={self.kernel.kind!r} is not finite and positive semidefinite on this data, "
            "so the problem is not convex. Standardise the features, change the kernel, gamma or "
            "coef0, or lower C."
        )

    def step(self, epoch: int) -> None:
        (number,), ((sign, ridge, _),), row = self.fetch(self.offer.keys)
        gamma = 1.0  # the origin is not on the simplex
        if self.size:
            slope = -self.offer.scores[0] - self.value
            curvature = self.kernel(row, row)[0, 0] + 1 + ridge - 2 * slope - self.value
            gamma = self.options.step_size(epoch, lambda _: (slope, max(curvature, 0.0)), True)
        place = self._hold(number, row)
        self.signed *= 1 - gamma
        self.signed[place] += gamma * sign
        self.look(1 - gamma, Coefficients(number, np.array([gamma * sign]), row, self.dtype))

    def _block(self) -> None:
        keys = np.unique(np.append(self.offer.keys[self.offer.scores > 0], self._kept))[:, None]
        if not len(keys):
            return
        keys, facts, rows = self.fetch(keys)
        (signs, ridge, margins) = facts.T
        numbers = keys[:, 0]
        if np.isnan(margins).any():  # they were lost with a worker, or spilled
            whole = self.whole()
            margins = signs * (
                self.kernel.times(rows, whole.rows, whole.signed) + whole.signed.sum()
            )
        places = self._hold(numbers, rows)
        old = np.abs(self.signed[places])
        H = (self.kernel(rows, rows) + 1) * signs * signs[:, None]
        H.flat[:: len(H) + 1] += ridge
        self._check(np.isfinite(H).all())
        if not self.kernel.is_surely_convex:
            self._check(np.linalg.eigvalsh(H)[0] > 0)
        g = margins + ridge * old - 1
        cone = Ball(math.inf, np.arange(len(H)), np.ones(len(H)))
        few = self.size <= _NEW
        new = minimise(H, g, old, cone, 0.0, _EXACT_ROUNDS if few else 1)
        self.signed[places] = signs * new
        self._kept = self.options.rng.permutation(numbers[new > 0])[: _NEW if few else _KEPT]
        moved = new != old
        self.look(
            1.0, Coefficients(numbers[moved], (signs * (new - old))[moved], rows[moved], self.dtype)
        )

    def correct(self) -> None:
        """An epoch has about as many blocks as the examples in use would fill."""
        if self.gap < _SINGLE_GAP * self.value and self.dtype == np.float32:
            self.certify()
        for _ in range(1 + self.size // _NEW):
            self._block()
            if self.gap <= _AIM * self.target:
                break

    def model(self) -> Support:
        # A point of the simplex is scaled so that the margins are 1 at the optimum. One of the
        # cone has that scale already, and the gap is of its primal objective as it stands.
        scale = np.abs(self.signed).sum() / (self.square or 1.0) if self.vanilla else 1.0
        return Support(self.numbers, scale * self.signed, tuple(self.rows))
