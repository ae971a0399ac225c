"""The correction of an epoch: a block step, then L-BFGS on the factors."""

from __future__ import annotations

import numpy as np

from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.expand import model_step
from dfwlearn.solvers.iterate import Iterate
from dfwlearn.solvers.metric import Metric
from dfwlearn.solvers.objective import Objective, Tangent
from dfwlearn.tasks.kernels import Point
from dfwlearn.tasks.matrix import Array


def rounding(objective: Objective, dtype: object = np.float64) -> float:
    """Return the change of the loss that is lost in rounding at this precision."""
    return objective.problem.loss_at_zero * (1e-6 if dtype == np.float32 else 1e-12)


def solve_outputs(objective: Objective, outputs: Metric, block: Array, by: Array) -> Array:
    """Divide a block over the outputs, without moving along a direction the loss cannot see."""
    if not objective.problem.loss.shift_invariant:
        return outputs.divide(block, by)
    solved = outputs.divide(block - block.mean(axis=0), by)
    return solved - solved.mean(axis=0)


def intercept_step(objective: Objective, outputs: Metric, grad_b: Array) -> Array:
    """Return the Newton step on the intercept, with its sign reversed."""
    if not objective.problem.free_intercept:
        return np.zeros_like(grad_b)
    by = outputs.values + 1e-9 * outputs.values.max()
    return solve_outputs(objective, outputs, grad_b[:, None], by[:, None])[:, 0]


class _Factors:
    """The loss as a function of one vector: P, Q, and the intercept taken about the pivot."""

    def __init__(self, objective: Objective, tangent: Tangent, rank: int) -> None:
        self.objective, self.tangent, self.rank = objective, tangent, rank
        self.d, self.m = objective.problem.shape
        self.size = (self.d + self.m) * rank

    def split(self, z: Array) -> tuple[Array, Array, Array]:
        P, Q, b = np.split(z, [self.d * self.rank, self.size])
        return P.reshape(self.d, self.rank), Q.reshape(self.m, self.rank), b

    @staticmethod
    def join(P: Array, Q: Array, b: Array) -> Array:
        return np.concatenate([P.ravel(), Q.ravel(), b])

    def point(self, z: Array) -> Point:
        P, Q, b = self.split(z)
        return Point(P, Q, b - Q @ (self.tangent.pivot @ P))

    def evaluate(self, z: Array) -> tuple[float, Array]:
        point, pivot = self.point(z), self.tangent.pivot
        loss, grad_P, grad_Q, grad_b = self.objective.evaluate(point)
        if not self.objective.problem.free_intercept:
            return loss, self.join(grad_P, grad_Q, 0 * grad_b)
        grad_P = grad_P - np.outer(pivot, grad_b @ point.Q)
        return loss, self.join(grad_P, grad_Q - np.outer(grad_b, pivot @ point.P), grad_b)


class _Preconditioner:
    """Inverts the model's diagonal blocks ``A (x) Q^T B Q + l`` and ``B (x) P^T A P + l``."""

    def __init__(self, factors: _Factors, z: Array, features: Metric, multiplier: float) -> None:
        self.factors, self.features, self.outputs = factors, features, factors.tangent.outputs
        P, Q, _ = factors.split(z)
        q_values, self.q_axes = np.linalg.eigh(self.outputs.gram(Q))
        p_values, self.p_axes = np.linalg.eigh(features.gram(P))
        q_values, p_values = (np.maximum(v, 1e-15 * v.max(initial=0)) for v in (q_values, p_values))
        self.p_by = np.outer(features.values, q_values) + multiplier
        self.q_by = np.outer(self.outputs.values, p_values) + multiplier

    def __call__(self, vector: Array) -> Array:
        objective = self.factors.objective
        P, Q, b = self.factors.split(vector)
        return self.factors.join(
            self.features.divide(P @ self.q_axes, self.p_by) @ self.q_axes.T,
            solve_outputs(objective, self.outputs, Q @ self.p_axes, self.q_by) @ self.p_axes.T,
            intercept_step(objective, self.outputs, b),
        )


def correct(
    objective: Objective,
    tangent: Tangent,
    V: Array,
    GV: Array,
    least: float,
    radius: float,
    steps: int,
) -> Iterate:
    """Lower ``F + least ||W||_*`` within `radius`, over the current and new right vectors `V`."""
    at, pivot, outputs = tangent.at, tangent.pivot, tangent.outputs
    features, noise = objective.features(tangent), rounding(objective, objective.dtype)
    C = np.zeros(GV.shape)
    C[:, : at.rank] = at.U * at.s
    b = at.b + V @ (pivot @ C)
    GV = GV - np.outer(pivot, tangent.grad_b @ V)
    h, b_step = np.diag(outputs.gram(V)), intercept_step(objective, outputs, tangent.grad_b)

    damping = 1.0
    for _ in range(12):
        columns, multiplier = model_step(C, GV, features, damping * h, least, radius)
        lengths = np.linalg.norm(columns, axis=0)
        used, root = lengths > 0, np.sqrt(lengths[lengths > 0])
        factors = _Factors(objective, tangent, len(root))
        z = factors.join(columns[:, used] / root, V[:, used] * root, b - b_step / damping)
        start = factors.evaluate(z)
        if start[0] + least * lengths.sum() <= tangent.loss + least * at.norm + noise:
            break
        # The model was too flat. Raise its curvature to what the trial step met.
        linear = float(np.vdot(GV, columns - C)) - float(tangent.grad_b @ b_step) / damping
        modelled = damping * float(np.diag(features.gram(columns - C)) @ h)
        modelled += float(tangent.grad_b @ b_step) / damping
        met = 2 * (start[0] - tangent.loss - linear)
        damping *= min(max(met / modelled, 2.0), 1e3) if modelled > 0 and np.isfinite(met) else 1e3
    else:
        return at

    z = lbfgs.minimise(
        factors.evaluate,
        z,
        start,
        _Preconditioner(factors, z, features, multiplier),
        lbfgs.Ridge(factors.size, least, radius, multiplier),
        steps=steps,
        reduction=1e-2 ** (steps / 10),
        noise=noise,
    )
    return Iterate.from_factors(*factors.point(z)).within(radius)
