"""Fits a matrix whose unlisted entries are 0, by block power iterations. See `clicks`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.base.parameters import is_automatic
from dfwlearn.engine.base import Engine
from dfwlearn.fitting.context import E, FitContext
from dfwlearn.kernels.matrix import TINY, Array, Matrix
from dfwlearn.kernels.projection import shrink_to_ball
from dfwlearn.models.completion.chunk import Slabs
from dfwlearn.models.completion.clicks import ClicksSummary, Projection, listed, normalised, split
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.oracles.spectral import spectral_norm
from dfwlearn.solvers.history import History, Outcome
from dfwlearn.solvers.penalty import Penalty, Terms

_SPARE, _LEAST_SPARE = 0.25, 16  # vectors beyond the rank, which speed up the last of those within
_NULL = 1e-13  # of the largest eigenvalue: a smaller one is rounding
_DEPENDENT = 1e-4  # the same for a block, whose whitening then loses at most four digits
_SEEN_SHARE = 0.3  # of the target, so that the dear search for unseen values seldom fails
_ROUNDING = 1e-12  # of F0
_RANKS = 2, 4, 8, 16, 32, 64, 128, 256  # more would gain little, and outweigh the entries by far
_ROUGH_SWEEPS = 2  # from the vectors of the rank before, after which a ranking hardly changes
_PATIENCE = 2  # ranks that may fail to gain before the search ends
_EASED = 0.5, 0.1  # of the threshold, which at a cap need not be what keeps the rank down
_SCORED_ROWS = 5000  # which tell two ranks apart well enough


class _Rows(NamedTuple):
    """Some rows of A."""

    start: int
    A: Matrix
    entries: Matrix


def _rows(start: int, entries: Matrix, column_scales: Array, hides: bool) -> _Rows:
    own = split(listed(entries))[0] if hides else listed(entries)
    return _Rows(start, normalised(own, column_scales), entries)


def _squares(rows: _Rows) -> float:
    return float(rows.A.data @ rows.A.data)


def _gram_times(rows: _Rows, V: Array) -> Array:
    return rows.A.T @ (rows.A @ V)


def _both_products(rows: _Rows, V: Array, height: int) -> tuple[Slabs, Array]:
    image = rows.A @ V
    return Slabs(height, ((rows.start, image),)), rows.A.T @ image


def _ranking_gain(rows: _Rows, model: Projection, stride: int) -> Array:
    return model.ranking_gain(rows.entries[-rows.start % stride :: stride])


class _Ritz(NamedTuple):
    """The best singular values of A in the span of a block, largest first."""

    values: Array
    block: Array
    turn: Array
    """What makes the right singular vectors V of the block."""
    AV: Array
    following: Array
    """``A^T A V`` over the squared values: the next block, which is nearly orthonormal."""

    def V(self, start: int, stop: int | None) -> Array:
        """Return some of those vectors."""
        return self.block @ self.turn[:, start:stop]

    def kept(self, rank: int, share: float) -> Array:
        """Return what is left of the first values by a threshold of this share of the next."""
        return self.values[:rank] - share * self.values[rank : rank + 1].sum()


@dataclass(frozen=True)
class _Rest:
    """An operator with the singular values of A outside the span of V, as Lanczos needs it."""

    engine: Engine
    V: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.V), len(self.V)

    def times(self, block: Array) -> Array:
        return block - self.V @ (self.V.T @ block)

    def transpose_times(self, block: Array) -> Array:
        return self.times(self.engine.sum(_gram_times, block))


def _principal(block: Array, least: float) -> tuple[Array, Array]:
    """Return a block's singular values, largest first, and what makes its left vectors of it."""
    squares, turn = np.linalg.eigh(block.T @ block)
    kept = np.flatnonzero(squares > least * squares.max(initial=0))[::-1]
    return np.sqrt(squares[kept]), turn[:, kept] / np.sqrt(squares[kept])


def _thresholded(values: Array, penalty: Penalty) -> tuple[Array, float]:
    """Return the positive values that the penalty leaves, and what it takes off each."""
    values, threshold = values[: penalty.max_rank], penalty.alpha
    if values.sum() > penalty.radius:
        threshold = float(values[0] - shrink_to_ball(values, penalty.radius)[0][0])
    return values[values > threshold] - threshold, threshold


class ClicksSolver:
    """Each epoch is one round, which multiplies a block of vectors by ``A^T A``."""

    def __init__(self, engine: Engine, summary: ClicksSummary) -> None:
        self._engine, self._summary = engine, summary
        self._width = len(summary.column_scales)

    def _sweep(self, block: Array, rank: int, rng: Any) -> _Ritz:
        """Return the Ritz vectors of a block, which is cut or padded to suit this rank."""
        count = min(rank + max(int(_SPARE * rank), _LEAST_SPARE), self._width)
        block = np.ascontiguousarray(block[:, :count])
        if count > block.shape[1]:
            noise = rng.standard_normal((self._width, count - block.shape[1]))
            more = self._engine.sum(_gram_times, noise)
            more -= block @ (block.T @ more)
            block = np.hstack([block, more / (np.linalg.norm(more, axis=0) + TINY)])
        slabs, image = self._engine.sum(_both_products, block, self._engine.n_rows)
        whitening, AV = _principal(block, _DEPENDENT)[1], slabs.whole()
        values, turn = _principal(AV @ whitening, _NULL)
        turn = whitening @ turn * values
        return _Ritz(values, block, turn, AV @ turn, image @ (turn / values**2))

    def _rough(self, block: Array, rank: int, rng: Any) -> _Ritz:
        """Return rough vectors."""
        for _ in range(_ROUGH_SWEEPS):
            ritz = self._sweep(block, rank, rng)
            block = ritz.following
        return ritz

    def _gain(self, ritz: _Ritz, kept: Array) -> float:
        """Return how well the model with these singular values finds the hidden entries."""
        summary, stride = self._summary, -(-self._engine.n_rows // _SCORED_ROWS)
        popularity = summary.popularity / np.abs(summary.popularity).max(initial=TINY)
        shares = kept / ritz.values[: len(kept)]
        factors = ritz.V(0, len(kept)), shares, summary.column_scales, popularity
        model = Projection(*(part.astype(np.float32) for part in factors))
        return self._engine.sum(_ranking_gain, model, stride)[0]

    def _automatic_radius(self, max_rank: int | None) -> tuple[float, Array]:
        """Return the radius of the rank that best finds hidden entries, and its rough vectors."""
        engine, summary, rng = self._engine, self._summary, np.random.default_rng(0)
        engine.bind(_rows, summary.column_scales, True)
        side, block = min(engine.n_rows, self._width), np.zeros((self._width, 0))
        gains, best = [-1.0], (1, block, 1.0)
        for rank in sorted({min(rank, max_rank or rank) for rank in _RANKS if rank < side}):
            ritz = self._rough(block, rank, rng)
            block, shares = ritz.following, (1.0, *_EASED * (rank == max_rank))
            gain, share = max((self._gain(ritz, ritz.kept(rank, s)), s) for s in shares)
            best = (rank, block, share) if gain > max(gains) else best
            gains.append(gain)
            if np.argmax(gains) < len(gains) - _PATIENCE:
                break
        engine.bind(_rows, summary.column_scales, False)
        rank, block, share = best
        ritz = self._rough(block, rank, rng)
        # Among equal values, no threshold leaves just that rank.
        norm = ritz.kept(rank, share).sum()
        is_tied = norm < math.sqrt(_NULL) * ritz.values[0]
        return float(ritz.values[0] if is_tied else norm), ritz.following

    def _unseen(self, V: Array, ritz: _Ritz, threshold: float, allowed: float) -> float:
        """Bound what the values of A outside the span of V could still take off the objective."""
        count = min(self._engine.n_rows, self._width)
        if V.shape[1] == self._width:
            return 0.0

        def bound(sigma: float) -> float:
            return count * max(sigma - threshold, 0.0) ** 2 / 2

        def is_settled(lower: float, upper: float) -> bool:
            return bound(upper) <= allowed or (bound(lower) > allowed and upper < math.inf)

        hints, rest = ritz.V(V.shape[1], None), _Rest(self._engine, V)
        return bound(spectral_norm(rest, V[:, :0], hints, is_settled, lambda _: True)[0])

    def _solve(
        self, penalty: Penalty, block: Array, context: FitContext[Any], history: History
    ) -> None:
        options, rank = context.options(), int(block.shape[1] / (1 + _SPARE))
        at_zero = self._engine.sum(_squares) / 2
        history.penalty, history.scale, target = penalty, at_zero, options.tol * at_zero
        rounding = at_zero * max(_ROUNDING, np.finfo(self._summary.dtype).eps)
        while history.outcome is None:
            ritz = self._sweep(block, rank, options.rng)
            s, threshold = _thresholded(ritz.values, penalty)
            kept, block = len(s), ritz.following
            values, V = ritz.values[:kept], ritz.V(0, kept)
            at = Iterate(ritz.AV[:, :kept] / values, s, V, np.zeros(self._width))
            value = max(penalty.objective(at_zero - float(s @ (values - s / 2)), at.norm), 0.0)
            history.inner = -threshold * at.norm

            # Where the block is too narrow to reach below the threshold, it is doubled.
            is_full = kept == len(ritz.values) and at_zero - values @ values / 2 > rounding
            is_at_cap = penalty.is_at_cap(at)
            is_full = is_full and not is_at_cap
            rank = 2 * kept if is_full else kept
            rank = min(rank, penalty.max_rank or rank)
            residuals = np.linalg.norm((block[:, :kept] - V) * values**2)
            # At a cap, what is left out is as large as the last value, whatever the threshold.
            edge = values[-1] if is_at_cap else threshold
            gap = value if is_full or not edge else min((residuals / edge) ** 2 / 4, value)
            is_stopped = history.record(at, value, gap, kept, 1, bound=value + rounding)
            is_last = is_stopped or len(history) >= options.max_iter
            is_seen = options.tol > 0 and gap <= max(_SEEN_SHARE * target, rounding)
            if is_last or is_seen:
                if is_at_cap:
                    gap = min((residuals / threshold) ** 2 / 4, value) if threshold else value
                if gap < value:
                    gap += self._unseen(V, ritz, threshold, max(target - gap - rounding, rounding))
                gap = min(gap, value) + rounding
                is_converged = gap <= max(target, 3 * rounding) or (is_at_cap and is_seen)
                history.amend(at, value, gap, kept)
                ending = Outcome.STOPPED if is_stopped else Outcome.MAX_ITER if is_last else None
                history.outcome = Outcome.CONVERGED if is_converged else ending

    def fit(self, context: FitContext[E], previous: Iterate | None) -> E:
        """Choose mu unless it is given, solve, and store the model."""
        mu, alpha = context.parameters["mu"], context.parameters["alpha"]
        terms = Terms(max_rank=context.parameters["max_rank"])
        block = np.zeros((self._width, 0)) if previous is None else terms.project(previous).V
        if is_automatic(context.parameters):
            mu, block = self._automatic_radius(terms.max_rank)
        else:
            self._engine.bind(_rows, self._summary.column_scales, False)
        penalty = terms.as_asked(mu, alpha)
        self._solve(penalty, block, context, context.record(self._engine, self._summary))
        return context.store()
