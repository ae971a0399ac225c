"""The l1 ball and the group ball, over atoms that are vectors of predictions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dfwlearn.engine.base import Engine
from dfwlearn.engine.partition import stack
from dfwlearn.kernels.matrix import TINY, Array, Matrix, scale_rows, to_dense
from dfwlearn.models.sparse.losses import VectorLoss
from dfwlearn.models.sparse.quadratic import Ball, minimise
from dfwlearn.models.sparse.solver import Run
from dfwlearn.solvers.options import Options
from dfwlearn.solvers.penalty import INSIDE
from dfwlearn.solvers.slack import EPS, ROUNDINGS

_FEWEST_NEW = 32  # atoms on offer; beyond that, as many as are in use, so the set can double
_NEWTON_STEPS = 20  # in an epoch, after which new atoms gain more
_QUADRATIC_ROUNDS = 30  # of `minimise` for one Newton step
_AIM = 0.3  # of the target, so that the atoms not yet held can add the rest
_EPOCH_REDUCTION = 0.01  # of the gap, which is all that pays before the next atoms come in
_STEP_REDUCTION = 0.03  # of the gap, which is all that a Newton model is good for
_ARMIJO, _HALVINGS = 1e-4, 40  # the usual sufficient decrease; a shorter step is rounding
_NOISE = 1e-14  # of the scale, in the loss
_VANISHED = 1e-11  # a relative slope that is rounding
_DENSE_ATOMS = 0.1  # from this share of stored entries on, BLAS forms the Hessian faster


class Weights(NamedTuple):
    """A model: the key, the column and the coefficient of each vector in use."""

    keys: Array
    columns: Array
    x: Array
    intercept: float


class Precision(NamedTuple):
    """What the rounding in a gap depends on."""

    atom_size: float
    """A bound on the root mean square of any atom, before it is centred."""
    stored_eps: float = EPS
    """The precision of the fitted attributes."""


class ColumnRun(Run):
    """Holds the active atoms as the rows of A. Those of a group are adjacent and share a key."""

    def __init__(
        self,
        engine: Engine,
        problem: int,
        options: Options,
        loss: VectorLoss,
        radius: float,
        precision: Precision,
    ) -> None:
        super().__init__(engine, problem, options)
        self.loss, self.radius, self.precision = loss, radius, precision
        self._stored_error = 0.0
        self.keys = np.zeros((0, 1))
        self.columns = np.zeros(0, np.intp)
        self.x, self.means = np.zeros((2, 0))
        self.A: Matrix = np.zeros((0, len(loss.w)))
        self.b, self._first_slope = 0.0, 0.0
        self._move_to(np.zeros(len(loss.w)))
        self._scale = self.value if loss.form.floor == 0 else 1.0  # a logarithm is relative already

    @property
    def scale(self) -> float:
        return self._scale

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self._ball().norms(self.x)))

    @property
    def is_stationary(self) -> bool:
        inside = self.norm < INSIDE * self.radius
        inside = inside and self._stored_error <= self.target
        return bool(inside and self.offer.scores[0] <= _VANISHED * self._first_slope)

    def _ball(self) -> Ball:
        starts = np.r_[True, (self.keys[1:] != self.keys[:-1]).any(axis=1)][: len(self.keys)]
        return Ball(self.radius, np.cumsum(starts) - 1, np.ones(starts.sum()))

    def _at(self, z: Array) -> tuple[float, float, Array, Array]:
        b = self.loss.intercept(z, self.b)
        return b, *self.loss.derivatives(z + b)

    def _move_to(self, z: Array) -> None:
        self.z = z
        (self.b, self.value, self.r, self.h) = self._at(z)

    def _take(self, keys: Array) -> None:
        """Fetch those of these atoms that are not yet held."""
        held = set(map(tuple, self.keys.tolist()))
        keys = keys[[key not in held for key in map(tuple, keys.tolist())]]
        if not len(keys):
            return
        keys, columns, A = self.fetch(keys)
        means = np.zeros(len(keys))
        if self.loss.has_intercept and not sp.issparse(A):  # an offset would cancel digits
            means = A @ self.loss.w / self.loss.w.sum()
            A = A - means[:, None]
        self.keys = np.vstack([self.keys, keys]) if held else keys
        self.columns, self.means = np.append(self.columns, columns), np.append(self.means, means)
        self.x = np.append(self.x, 0 * means)
        self.A = stack([self.A, A], 0) if held else A

    def start_from(self, keys: Array, coefficients: Any) -> None:
        """Take in some atoms, with ``coefficients(keys, columns)`` projected onto the ball."""
        self._take(keys)
        self.x = self._ball().project(coefficients(self.keys, self.columns))
        empty = self.value
        self._move_to(self.A.T @ self.x)
        if self.value > empty and not self.vanilla:  # a model of other data can saturate the loss
            self.x = 0 * self.x
            self._move_to(0 * self.z)

    def resize(self, radius: float) -> None:
        """Change the radius, and project the model onto the new ball."""
        self.radius = radius
        if len(self.x):
            self.x = self._ball().project(self.x)
            self._move_to(self.A.T @ self.x)

    @property
    def norm(self) -> float:
        """The norm that the radius bounds."""
        return float(self._ball().norms(self.x).sum())

    def degrees_of_freedom(self) -> float:
        """Return one for each atom in use, and a share for each further column of its group.

        Across its own direction, a group is shrunk as by a ridge of the multiplier over its norm
        (Yuan and Lin, 2006).
        """
        ball = self._ball()
        norms = ball.norms(self.x)
        if len(norms) == len(self.x) or not norms.any():
            return self.size
        squares = self.A.multiply(self.A) if sp.issparse(self.A) else self.A**2
        stiffness = (squares @ self.h) * norms[ball.groups]
        multiplier = max(-float(self.r @ self.z) / norms.sum(), TINY)
        further = 1 - 1 / np.bincount(ball.groups)[ball.groups]
        return self.size + float(further @ (stiffness / (stiffness + multiplier)))

    def whole(self) -> tuple[Array, float]:
        return self.z, self.b

    def look(self, keep: float = 0.0, change: Any = None) -> None:
        self.offer = self.ask(keep, change, 1 if self.vanilla else max(_FEWEST_NEW, self.size))
        slope = float(self.offer.scores[0])
        self._first_slope = max(self._first_slope, slope)
        inner = float(self.r @ self.z)
        in_slope, in_value = self._rounding(inner)
        self.rounding = self.radius * in_slope + in_value
        self.gap = abs(inner + self.radius * slope) + self.rounding  # line 7
        if not self.vanilla and (excess := self.value - self.loss.form.floor + in_value) < self.gap:
            self.gap, self.rounding = excess, in_value

    def _rounding(self, inner: float) -> tuple[float, float]:
        """Return how far rounding and the intercept can move the steepest slope, and the value."""
        (size, eps) = self.precision
        w = self.loss.w
        r = self.r
        leftover = abs(float(r.sum())) * self.loss.has_intercept  # 0 at the best intercept
        in_slope = size * (leftover + ROUNDINGS * EPS * float(np.linalg.norm(r)))
        terms = abs(self.value) + float(np.abs(r) @ (np.abs(self.z) + abs(self.b)))
        shift = abs(self.b) + float(np.abs(self.means) @ np.abs(self.x))
        squares = float(w.sum()) * shift**2 + float(w @ self.z**2)
        self._stored_error = 2 * eps * abs(inner) + eps**2 * squares * (self.loss.form.floor == 0)
        return in_slope, ROUNDINGS * EPS * terms + leftover * abs(self.b) + self._stored_error

    def step(self, epoch: int) -> None:
        self._take(self.offer.keys)
        members = np.flatnonzero((self.keys == self.offer.keys[0]).all(axis=1))
        atom = self.A[members]
        slopes = atom @ self.r
        vertex = -self.radius * slopes / (np.linalg.norm(slopes) or 1.0)
        direction = atom.T @ vertex - self.z

        def derivatives(step: float) -> tuple[float, float]:
            *_, r, h = self._at(self.z + step * direction)
            return r @ direction, max(
                h @ direction**2 - (self.loss.coupling(r, h) @ direction) ** 2, 0
            )

        gamma = self.options.step_size(epoch, derivatives, self.loss.form.is_quadratic)
        self.x = (1 - gamma) * self.x
        self.x[members] += gamma * vertex
        self._move_to(self.z + gamma * direction)
        weights = gamma * vertex[None]
        self.look(
            1 - gamma, ((sp.csr_matrix(weights) if sp.issparse(atom) else weights) @ atom, self.b)
        )

    def _hessian(self) -> Array:
        A = self.A
        root = np.sqrt(self.h)
        if sp.issparse(A) and A.nnz > _DENSE_ATOMS * A.shape[0] * A.shape[1]:
            A = A.toarray()
        B = scale_rows(A.T, root)
        coupling = A @ self.loss.coupling(self.r, self.h)
        return to_dense(B.T @ B) - np.outer(coupling, coupling)

    def _newton(self, target: float) -> None:
        """Minimise over the atoms that are held, by Newton's method with a line search."""
        ball = self._ball()
        for _ in range(1 if self.loss.form.is_quadratic else _NEWTON_STEPS):
            g = self.A @ self.r
            if (gap := ball.gap(self.x, g)) <= target:
                return
            enough = (
                target if self.loss.form.is_quadratic else max(0.5 * target, _STEP_REDUCTION * gap)
            )
            move = minimise(self._hessian(), g, self.x, ball, enough, _QUADRATIC_ROUNDS) - self.x
            change = self.A.T @ move
            slope = min(float(g @ move), 0.0)
            for length in 0.5 ** np.arange(_HALVINGS * bool(move.any())):
                limit = self.value + _ARMIJO * length * slope + _NOISE * self.scale
                if self._at(self.z + length * change)[1] <= limit:
                    self.x = self.x + length * move
                    self._move_to(self.A.T @ self.x)
                    break
            else:
                return

    def correct(self) -> None:
        multiplier = max(-float(self.r @ self.z), 0.0) / self.radius
        self._take(self.offer.keys[self.offer.scores > multiplier * (1 + _VANISHED)])
        if len(self.x):
            enough = _EPOCH_REDUCTION * min(self.gap, self.scale)
            self._newton(max(_AIM * self.target, enough, _NOISE / 10 * self.scale))
            ball = self._ball()
            used = ball.norms(self.x)[ball.groups] > 0
            self.keys = self.keys[used]
            self.columns = self.columns[used]
            self.A = self.A[used]
            self.x, self.means = self.x[used], self.means[used]
        self.look()

    def model(self) -> Weights:
        return Weights(self.keys, self.columns, self.x.copy(), self.b - float(self.means @ self.x))
