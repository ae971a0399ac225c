"""The correction of an epoch: a block step, then L-BFGS on the factors."""

from __future__ import annotations

import numpy as np

from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.base import Objective, Tangent
from dfwlearn.objectives.iterate import Iterate
from dfwlearn.solvers import lbfgs
from dfwlearn.solvers.corrective.block_step import model_step
from dfwlearn.solvers.corrective.factors import Factors, coordinates
from dfwlearn.solvers.corrective.precondition import Preconditioner, intercept_step
from dfwlearn.solvers.corrective.schedule import Pace
from dfwlearn.solvers.regularization import Form


def correct(
    objective: Objective,
    tangent: Tangent,
    V: Array,
    GV: Array,
    form: Form,
    pace: Pace,
) -> Iterate:
    """Lower the objective of `form`, over the current and new right vectors `V`."""
    at, pivot, outputs = tangent.at, tangent.pivot, tangent.outputs
    axes, features = objective.features(tangent).diagonalised()
    C = np.zeros(GV.shape)
    C[:, : at.rank] = at.U * at.s
    b = at.b + V @ (pivot @ C)
    C, GV = coordinates(axes, C), coordinates(axes, GV - np.outer(pivot, tangent.grad_b @ V))
    h, b_step = np.diag(outputs.gram(V)), intercept_step(objective, outputs, tangent.grad_b)
    to_beat = form.objective(tangent.loss, at.norm) + objective.rounding(at)

    damping = 1.0
    for _ in range(12):
        columns, multiplier = model_step(C, GV, features, damping * h, form.alpha, form.radius)
        lengths = np.linalg.norm(columns, axis=0)
        used, root = lengths > 0, np.sqrt(lengths[lengths > 0])
        factors = Factors(objective, tangent, axes, features, len(root))
        z = factors.join(columns[:, used] / root, V[:, used] * root, b - b_step / damping)
        loss, gradient, moments = factors.begin(z)
        if form.objective(loss, lengths.sum()) <= to_beat:
            break
        # The model was too flat. Raise its curvature to what the trial step met.
        linear = float(np.vdot(GV, columns - C)) - float(tangent.grad_b @ b_step) / damping
        modelled = damping * float(np.diag(features.gram(columns - C)) @ h)
        modelled += float(tangent.grad_b @ b_step) / damping
        met = 2 * (loss - tangent.loss - linear)
        damping *= min(max(met / modelled, 2.0), 1e3) if modelled > 0 and np.isfinite(met) else 1e3
    else:
        return at

    z = lbfgs.minimise(
        factors.evaluate,
        z,
        (loss, gradient),
        Preconditioner(factors, z, moments, multiplier, pace.steps * pace.is_ill_conditioned),
        lbfgs.Ridge(factors.size, form.alpha, form.radius, multiplier),
        steps=pace.steps,
        reduction=pace.reduction,
        noise=objective.rounding(at),
        dtype=objective.dtype,
    )
    return factors.iterate(z).within(form.radius)
