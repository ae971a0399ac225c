"""The correction of an epoch: a block step, then L-BFGS on the factors."""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Linearization, Objective
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.corrective.block_step import model_step
from dfwlearn.solvers.corrective.factors import Factors, coordinates
from dfwlearn.solvers.corrective.precondition import Preconditioner, intercept_step
from dfwlearn.solvers.corrective.schedule import ContinuationSchedule
from dfwlearn.solvers.regularization import Regularization


def correct(
    objective: Objective,
    linearization: Linearization,
    V: Array,
    GV: Array,
    regularization: Regularization,
    schedule: ContinuationSchedule,
) -> Iterate:
    """Lower the objective of `regularization`, over the current and new right vectors `V`."""
    at, pivot, outputs = linearization.at, linearization.pivot, linearization.outputs
    axes, features = objective.features(linearization).diagonalised()
    C = np.zeros(GV.shape)
    C[:, : at.rank] = at.U * at.s
    b = at.b + V @ (pivot @ C)
    C, GV = coordinates(axes, C), coordinates(axes, GV - np.outer(pivot, linearization.grad_b @ V))
    h, b_step = np.diag(outputs.gram(V)), intercept_step(objective, outputs, linearization.grad_b)
    to_beat = regularization.objective(linearization.loss, at.norm) + objective.rounding(at)

    damping = 1.0
    for _ in range(12):
        columns, multiplier = model_step(
            C, GV, features, damping * h, regularization.alpha, regularization.radius
        )
        lengths = np.linalg.norm(columns, axis=0)
        used, root = lengths > 0, np.sqrt(lengths[lengths > 0])
        factors = Factors(objective, linearization, axes, features, len(root))
        z = factors.join(columns[:, used] / root, V[:, used] * root, b - b_step / damping)
        loss, gradient, moments = factors.begin(z)
        if regularization.objective(loss, lengths.sum()) <= to_beat:
            break
        # The model was too flat. Raise its curvature to what the trial step met.
        linear = float(np.vdot(GV, columns - C)) - float(linearization.grad_b @ b_step) / damping
        modelled = damping * float(np.diag(features.gram(columns - C)) @ h)
        modelled += float(linearization.grad_b @ b_step) / damping
        met = 2 * (loss - linearization.loss - linear)
        damping *= min(max(met / modelled, 2.0), 1e3) if modelled > 0 and np.isfinite(met) else 1e3
    else:
        return at

    z = lbfgs.minimise(
        factors.evaluate,
        z,
        (loss, gradient),
        Preconditioner(
            factors, z, moments, multiplier, schedule.steps * schedule.is_ill_conditioned
        ),
        lbfgs.FactorNormConstraint(
            factors.size, regularization.alpha, regularization.radius, multiplier
        ),
        steps=schedule.steps,
        reduction=schedule.reduction,
        noise=objective.rounding(at),
        dtype=objective.dtype,
    )
    return factors.iterate(z).within(regularization.radius)
