"""The correction of an epoch in the symmetric and PSD domains, where ``W = P diag(signs) P^T``."""

from __future__ import annotations

import math

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.kernels.passes import Point
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.corrective.factors import coordinates
from dfwlearn.solvers.corrective.schedule import ContinuationSchedule
from dfwlearn.solvers.regularization import Regularization


def _shrink(wanted: Array, h: Array, regularization: Regularization) -> tuple[Array, float]:
    """Minimise ``sum(h (x - wanted)^2) / 2`` under `regularization`; return x and the multiplier."""
    sizes = np.maximum(wanted, 0) if regularization.domain == "psd" else np.abs(wanted)
    order = np.argsort(-sizes * h)
    levels = (np.cumsum(sizes[order]) - regularization.radius) / np.cumsum(1 / h[order])
    multiplier = max(regularization.alpha, float(levels.max()))
    sizes = np.maximum(sizes - multiplier / h, 0)
    if not sizes.any() and multiplier > regularization.alpha:  # the radius was lost in rounding
        sizes[order[0]] = regularization.radius
    return np.sign(wanted) * sizes * min(1, regularization.radius / (sizes.sum() or 1)), multiplier


def correct_symmetric(
    objective: Objective,
    linearization: Linearization,
    V: Array,
    GV: Array,
    regularization: Regularization,
    schedule: ContinuationSchedule,
) -> Iterate:
    """Size the current and new eigenvectors `V`, then run L-BFGS on ``z = sqrt(2) P``."""
    at, features, outputs = (
        linearization.at,
        objective.features(linearization),
        linearization.outputs,
    )
    old, slopes = np.zeros(V.shape[1]), np.einsum("ij,ij->j", V, GV)
    old[: at.rank] = at.s * np.sign(np.einsum("ij,ij->j", at.U, at.V))
    h = np.diag(features.gram(V)) * np.diag(outputs.gram(V))
    to_beat = regularization.objective(linearization.loss, at.norm) + objective.rounding(at)

    axes, features = features.diagonalised()  # z is held along these axes, as in `Factors`
    working = None if axes is None else axes.astype(objective.dtype, copy=False)

    def point(z: Array, axes: Array | None) -> Point:
        P = z.reshape(len(V), len(signs)) / math.sqrt(2)
        P = P if axes is None else axes @ P.astype(axes.dtype, copy=False)
        return Point(P, P * signs.astype(P.dtype), at.b)

    def evaluate(z: Array) -> tuple[float, Array]:
        loss, grad_P, grad_Q, _ = objective.evaluate(point(z, working))
        gradient = ((grad_P + grad_Q * signs) / math.sqrt(2)).astype(objective.dtype, copy=False)
        return loss, coordinates(working, gradient).ravel().astype(np.float64, copy=False)

    for _ in range(12):
        values, multiplier = _shrink(old - slopes / h, h, regularization)
        signs = np.sign(values[values != 0])
        z = coordinates(axes, (V * np.sqrt(2 * np.abs(values)))[:, values != 0]).ravel()
        loss, gradient = evaluate(z)
        if regularization.objective(loss, np.abs(values).sum()) <= to_beat:
            break
        # The model was too flat. Raise its curvature to what the trial step met.
        met, modelled = (
            2 * (loss - linearization.loss - slopes @ (values - old)),
            h @ (values - old) ** 2,
        )
        h = h * (min(max(met / modelled, 2.0), 1e6) if modelled > 0 and np.isfinite(met) else 1e3)
    else:
        return at

    curvatures, mix = np.linalg.eigh(outputs.gram(point(z, axes).Q))
    by = np.outer(features.values, np.maximum(curvatures, 0)) + multiplier

    def precondition(z: Array) -> Array:
        return (features.divide(z.reshape(len(V), len(signs)) @ mix, by) @ mix.T).ravel()

    z = lbfgs.minimise(
        evaluate,
        z,
        (loss, gradient),
        precondition,
        lbfgs.FactorNormConstraint(len(z), regularization.alpha, regularization.radius, multiplier),
        steps=schedule.steps,
        reduction=schedule.reduction,
        noise=objective.rounding(at),
        dtype=objective.dtype,
    )
    return regularization.project(Iterate.from_factors(*point(z, axes)))
