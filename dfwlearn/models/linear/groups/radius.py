"""Chooses mu where the mixed model was fitted without the weights that the loss has.

No mu then gives the mixed model's deviations, and at their own norm much of the bound would go to
the noise of heavy rows. Under the mixed model, the expected error on new rows is a constant plus
the squared distance from its predictions. So mu is that of the fit nearest to them.
"""

from __future__ import annotations

import numpy as np

from dfwlearn.fitting.trace_norm import TraceNormSolver
from dfwlearn.kernels.matrix import Array
from dfwlearn.objectives.iterate import Iterate

# Of the mixed model's own norm. The distance is flat over a step, and the last is as good as 0.
_SHARES = 0.7 ** np.arange(20)


def nearest_radius(
    solver: TraceNormSolver, expected: Iterate, grams: Array
) -> tuple[float, Iterate]:
    """Return that mu and a rough fit at it. `grams` are those of each group's unweighted rows."""
    pilot, target = solver.as_pilot(), expected.V * expected.s @ expected.U.T
    least, best = np.inf, (expected.norm, expected)
    for radius in expected.norm * _SHARES:
        at = pilot.trial(pilot.terms.with_radius(radius), best[1]).iterate
        errors = at.V * at.s @ at.U.T - target
        distance = np.einsum("gi,gij,gj->", errors, grams, errors)
        if distance >= least:
            break
        least, best = distance, (float(radius), at)
    return best
