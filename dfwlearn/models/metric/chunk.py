"""The loss of the metric learner on one block of rows.

With d the squared distance under M, row i pays ``log(1 + sum_k exp(d(i, j) - d(i, k)))``,
averaged over its targets j. That is a smooth maximum over the triplets (i, j, k), and convex in
M. The targets are its nearest rows of the same class in the block, and the rivals k are the rows
of other classes in its group, a random part of the block.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike
from scipy.special import expit
from sklearn.metrics.pairwise import euclidean_distances

from dfwlearn.kernels.losses.base import least_exponent
from dfwlearn.kernels.matrix import Array, Matrix, row_dots, to_dense
from dfwlearn.kernels.matrix_loss import Factored, MatrixLossChunk

GROUP_ROWS = 512  # their matrix of distances stays in cache
_NEVER = -1e30  # the closeness of a classmate, who is no rival
_LEAST_EXPONENT = least_exponent(np.float32)
_WON = 1e-18  # a pair with less chance of losing would only make subnormal numbers


def _targets(X: Matrix, codes: Array, count: int) -> tuple[Array, Array]:
    """Return the pairs of a row and one of its nearest classmates."""
    order = np.argsort(codes, kind="stable")
    rows, targets = [order[:0]], [order[:0]]
    for members in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        if (k := min(count, len(members) - 1)) > 0:
            # Single precision turns the ties of discrete data into exact ones.
            distances = euclidean_distances(X[members], squared=True)
            distances = (distances / (distances.max() or 1.0)).astype(np.float32)
            np.fill_diagonal(distances, np.inf)
            rows.append(np.repeat(members, k))
            targets.append(members[np.argsort(distances, kind="stable")[:, :k]].ravel())
    return np.concatenate(rows), np.concatenate(targets)


@dataclass
class NeighbourChunk(MatrixLossChunk):
    """The rows, ordered by group. Each row of `pairs` takes a target off its anchor."""

    X: Matrix
    codes: Array
    groups: list[slice]
    pairs: Matrix
    anchors: Array
    shares: Array
    shape: tuple[int, int]
    n_rows: int
    cache: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, start: int, X: Matrix, y: Array, n_neighbors: int) -> NeighbourChunk:
        """Draw the groups, so that each has its share of every class, and find the targets."""
        (n, d) = X.shape
        codes = np.unique(y, return_inverse=True)[1]
        order = np.lexsort([np.random.default_rng(start).random(n), codes])
        count = -(-n // GROUP_ROWS)
        parts = [order[i::count] for i in range(count)]
        groups = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *map(len, parts)]))]
        order = np.concatenate(parts)
        X = X[order].astype(np.float64, copy=False)
        codes = codes[order]
        if not sp.issparse(X):
            X -= X[0].copy()  # leaves a constant column exactly 0
            X -= X.mean(axis=0)
        anchors, targets = _targets(X, codes, n_neighbors)
        mixed = np.concatenate([np.full(len(codes[g]), np.ptp(codes[g]) > 0) for g in groups])
        anchors, targets = anchors[mixed[anchors]], targets[mixed[anchors]]
        every = sp.identity(n, np.float32, "csr")
        shares = 1 / np.bincount(anchors, minlength=n)[anchors]
        return cls(X, codes, groups, every[anchors] - every[targets], anchors, shares, (d, d), n)

    def _rows(self, dtype: DTypeLike) -> Matrix:
        if dtype != np.float32:
            return self.X
        if "singles" not in self.cache:
            self.cache["singles"] = self.X.astype(np.float32)
        return self.cache["singles"]

    def _sides(self, W: Factored, dtype: DTypeLike) -> tuple[Array, Array]:
        """Return Z and Y such that ``d(i, j) = (Z_i - Z_j) . (Y_i - Y_j)``."""
        X = self._rows(dtype)
        Z = X @ W.P.astype(dtype)
        if W.Q is None:
            return Z, to_dense(X)
        return Z, Z if np.array_equal(W.P, W.Q) else X @ W.Q.astype(dtype)

    def _to_targets(self, Z: Array, Y: Array) -> Array:
        differences = self.pairs @ Z
        return row_dots(differences, differences if Y is Z else self.pairs @ Y)

    @staticmethod
    def _closeness(Z: Array, Y: Array) -> tuple[Array, Array]:
        """Return ``q_i - d(i, k)`` within a group, and q."""
        lengths = row_dots(Z, Y)
        closeness = (2 * Z) @ Y.T
        closeness -= lengths
        return closeness, lengths

    def _weigh(self, Z: Array, Y: Array) -> tuple[float, Array, list[Array]]:
        """Return the loss, each pair's chance of losing, and each rival's share of its row."""
        threat = np.empty(self.n_rows)
        rivals = []
        for group in self.groups:
            scores, lengths = self._closeness(Z[group], Y[group])
            codes = self.codes[group]
            for a, b in itertools.pairwise([0, *np.flatnonzero(np.diff(codes)) + 1, len(codes)]):
                scores[a:b, a:b] = _NEVER
            top = scores.max(axis=1)
            scores -= top[:, None]
            np.exp(scores.clip(_LEAST_EXPONENT, 0, out=scores), out=scores)
            sums = scores @ np.ones(len(scores), scores.dtype)
            scores *= (1 / sums)[:, None]
            threat[group] = np.log(sums) + (top - lengths)
            rivals.append(scores)
        margins = self._to_targets(Z, Y) + threat[self.anchors]
        return float(self.shares @ np.logaddexp(0, margins)), expit(margins), rivals

    def _laplacian(self, losing: Array, rivals: list[Array], A: Array, sign: int = -1) -> Array:
        """Return ``L A``, where ``X^T L X`` sums the pairs' outer products, rivals with `sign`."""
        pull = np.where(losing > _WON, self.shares * losing, 0).astype(A.dtype)
        push = sign * np.bincount(self.anchors, pull, self.n_rows).astype(A.dtype)
        result = self.pairs.T @ (pull[:, None] * (self.pairs @ A))
        for group, shares in zip(self.groups, rivals, strict=True):
            weights, rows = push[group], A[group]
            part = weights[:, None] * (rows - shares @ rows) + (weights @ shares)[:, None] * rows
            result[group] += part - shares.T @ (weights[:, None] * rows)
        return result

    def evaluate(self, P: Array, Q: Array, dtype: DTypeLike) -> tuple[float, Array, Array]:
        Z, Y = self._sides(Factored(P, Q), dtype)
        loss, losing, rivals = self._weigh(Z, Y)
        grad_Q = self._gram(losing, rivals, Z)
        return loss, grad_Q if Y is Z else self._gram(losing, rivals, Y), grad_Q

    def _gram(self, losing: Array, rivals: list[Array], A: Array, sign: int = -1) -> Array:
        product = self._rows(A.dtype).T @ self._laplacian(losing, rivals, A, sign)
        return product.astype(np.float64, copy=False)

    def linearize(self, W: Factored, dtype: DTypeLike = float) -> tuple[float, Array]:
        loss, losing, rivals = self._weigh(*self._sides(W, dtype))
        return loss, self._gram(losing, rivals, to_dense(self._rows(dtype)))

    def visible(self, G: Array) -> Array:
        return (G + G.T) / 2

    def scatter(self, W: Factored, dtype: DTypeLike) -> tuple[Array, float]:
        """Return the sum of the outer products of the pairs that matter at W, and their weight."""
        _, losing, rivals = self._weigh(*self._sides(W, dtype))
        scatter = self._gram(losing, rivals, to_dense(self._rows(dtype)), sign=1)
        return self.visible(scatter), 2 * float(self.shares @ losing)

    def along(self, W: Factored, D: Factored) -> Array:
        loss, losing, rivals = self._weigh(*self._sides(W, float))
        Z, Y = self._sides(D, float)
        mean, variance = np.empty((2, self.n_rows))
        for group, shares in zip(self.groups, rivals, strict=True):
            change, lengths = self._closeness(Z[group], Y[group])
            centre = row_dots(shares, change)
            mean[group] = centre - lengths
            variance[group] = row_dots(shares, (change - centre[:, None]) ** 2)
        slopes = self._to_targets(Z, Y) + mean[self.anchors]
        pull = self.shares * losing
        bends = (1 - losing) * slopes**2 + variance[self.anchors]
        return np.array([loss, pull @ slopes, pull @ bends])

    def at_zero(self) -> float:
        """Return the loss of M = 0."""
        nothing = np.zeros((self.n_rows, 0))
        return self._weigh(nothing, nothing)[0]
