"""A batch of agents, each with a least-squares task (Mateos-Nunez and Cortes, 2015).

An agent's penalty is ``gamma (w^T D^-1 w + (epsilon tr(D^-1) + tr(D)) / N)``, for its own copy D
of a d x d matrix on which all must agree. For the squared norm, ``tr(D) <= 1`` replaces ``tr(D)``.
Every array has a first axis over the agents of the batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dfwlearn.kernels.matrix import Array, Matrix
from dfwlearn.kernels.projection import shrink_to_ball

_NO_LENGTH = 1e-200  # a squared length by which a squared radius can still be divided


class Tasks(NamedTuple):
    """The second moments of each agent's rows, about its means if there is an intercept."""

    xx: Array
    xy: Array
    yy: Array
    x_mean: Array
    y_mean: Array
    weight: Array

    def gradients(self, w: Array) -> Array:
        """Return the gradient of each loss."""
        return _times(self.xx, w) - self.xy


@dataclass(frozen=True)
class Penalty:
    """The constants that all agents share."""

    gamma: float
    epsilon: float
    squared: bool
    agents: int
    reach: float
    """A bound on the length of each w."""

    def project(self, D: Array) -> Array:
        """Project onto the reduced spectraplex (2b), or the reduced ice-cream (2a)."""
        d = D.shape[1]
        n = self.agents
        epsilon = self.epsilon
        if self.squared:
            floor = math.sqrt(epsilon / (d * (n * self.reach**2 + epsilon * d)))  # (11)
            return spectrally(D, lambda values: within_trace(values, floor))
        radius = math.sqrt(n) * self.reach + math.sqrt(epsilon * d)  # (12)
        return spectrally(D, lambda values: within_length(values, math.sqrt(epsilon), radius))

    def best(self, C: Array, smoothing: float = 0.0) -> Array:
        """Return the best D for ``W W^T = C``: equation (4).

        The root of epsilon is raised to `smoothing` times the largest singular value of W.
        """

        def roots(values: Array) -> Array:
            epsilon = np.maximum(self.epsilon, smoothing**2 * values[:, -1:])
            return np.sqrt(np.maximum(values, 0) + epsilon)

        D = spectrally(C, roots)
        return D / np.einsum("nii->n", D)[:, None, None] if self.squared else D


class Report(NamedTuple):
    """What the driver watches of each agent."""

    loss: Array
    gradient: Array
    intercept: Array
    D: Array
    loss_terms: Array
    gradient_terms: Array
    """The sizes of the terms that cancel in the loss and in the gradient."""
    score_terms: Array
    """The weighted squares of those that cancel in the predictions."""


@dataclass(frozen=True)
class State:
    """`shared` is the matrix that neighbours see; `own` is whatever else the solver keeps."""

    w: Array
    shared: Array
    own: tuple[Array, ...] = ()
    report: Report | tuple[()] = ()


def _times(A: Array, x: Array) -> Array:
    return (A @ x[:, :, None])[:, :, 0]


def _outer(x: Array) -> Array:
    return x[:, :, None] * x[:, None, :]


def spectrally(D: Array, function: Callable[[Array], Array]) -> Array:
    """Apply a function to the increasing eigenvalues of the symmetric part of each matrix."""
    values, vectors = np.linalg.eigh((D + D.transpose(0, 2, 1)) / 2)
    return (vectors * function(values)[:, None, :]) @ vectors.transpose(0, 2, 1)


def within_trace(values: Array, floor: float) -> Array:
    """Project rows onto ``x >= floor, sum(x) <= 1``."""
    return floor + shrink_to_ball(values - floor, 1 - values.shape[1] * floor)[0]


def within_length(values: Array, floor: float, radius: float) -> Array:
    """Project increasing rows onto ``x >= floor, |x| <= radius``: scale them, then clip."""
    d = values.shape[1]
    squares = np.cumsum(np.maximum(values[:, ::-1], 0) ** 2, axis=1)
    room = radius**2 - floor**2 * np.arange(d - 1, -1, -1)  # if only the first few are unclipped
    scales = np.sqrt(room / np.maximum(squares, _NO_LENGTH)).min(axis=1, keepdims=True)
    return np.maximum(values * np.minimum(scales, 1), floor)


def letter(state: State, agents: Array) -> Array:
    """Return the matrices of those agents that have a neighbour in another batch."""
    return state.shared[agents]


def gossip(_: Tasks, state: State, *arguments: Any) -> State:
    """Move each matrix toward its neighbours'.

    The arguments are the letters, then this batch's rows of the Laplacian, with a column for each
    of its own agents and then for each matrix in the letters, and then the step size.
    """
    *letters, laplacian, size = arguments
    known = np.concatenate([state.shared, *letters]) if letters else state.shared
    pull: Matrix = laplacian @ known.reshape(len(known), -1)
    pull *= -size
    pull += state.shared.reshape(len(pull), -1)
    return State(state.w, pull.reshape(state.shared.shape), state.own)


def _reported(tasks: Tasks, state: State, D: Array) -> State:
    """Attach the agents' `Report`."""
    w = state.w
    gradients = tasks.gradients(state.w)
    losses = 0.5 * (tasks.yy + ((gradients - tasks.xy) * w).sum(axis=1))
    intercepts = tasks.y_mean - (tasks.x_mean * w).sum(axis=1)
    terms = _times(np.abs(tasks.xx), np.abs(w)) + np.abs(tasks.xy)
    loss_terms = tasks.yy + (terms * np.abs(w)).sum(axis=1)
    shifts = np.abs(tasks.y_mean) + np.abs(tasks.x_mean * w).sum(axis=1)
    score_terms = loss_terms + tasks.weight * shifts**2
    report = Report(losses, gradients, intercepts, D, loss_terms, terms, score_terms)
    return replace(state, report=report)


def solve_locally(tasks: Tasks, state: State, penalty: Penalty) -> State:
    """Find the best w for the agent's D, and add its change to the estimate of ``W W^T``."""
    D = state.own[0]
    ridge = 2 * penalty.gamma * np.eye(state.w.shape[1])
    w = np.linalg.solve(D @ tasks.xx + ridge, D @ tasks.xy[:, :, None])[:, :, 0]
    return State(w, state.shared + penalty.agents * (_outer(w) - _outer(state.w)), state.own)


def agree(tasks: Tasks, state: State, penalty: Penalty, smoothing: float) -> State:
    """Take the best D for the estimate, with Nesterov's momentum, restarted where it overshot."""
    used, before, age = state.own
    D = penalty.best(state.shared, smoothing)
    age = np.where(((used - D) * (D - before)).sum(axis=(1, 2)) > 0, 0, age + 1)
    ahead = penalty.project(D + (age / (age + 3))[:, None, None] * (D - before))
    return _reported(tasks, State(state.w, state.shared, (ahead, D, age)), D)


class Rates(NamedTuple):
    """The step size of each variable of the paper's dynamics."""

    w: float
    D: float
    x: float
    Y: float


def descend(tasks: Tasks, state: State, *arguments: Any) -> State:
    """One round of (15), or of (20) if the state has x and Y; `gossip`'s arguments come first."""
    *mixing, penalty, rates = arguments
    w = state.w
    D = state.shared
    gamma = penalty.gamma
    share = penalty.epsilon / penalty.agents
    eye = np.eye(w.shape[1])
    own = state.own
    if own:
        x, Y = own
        own = (
            x - 2 * rates.x * gamma * (_times(D, x) + w),
            Y - 2 * rates.Y * gamma * share * (D @ Y + eye),
        )
    else:  # (15) is (20) with x and Y at their best
        Y = -np.linalg.inv(D)
        x = _times(Y, w)
    slope = (
        eye * (not penalty.squared) / penalty.agents - _outer(x) - share * Y @ Y.transpose(0, 2, 1)
    )
    D = penalty.project(gossip(tasks, state, *mixing).shared - rates.D * gamma * slope)
    w = w - rates.w * (tasks.gradients(w) - 2 * gamma * x)
    w /= np.maximum(np.linalg.norm(w, axis=1, keepdims=True) / penalty.reach, 1)
    return _reported(tasks, State(w, D, own), D)
