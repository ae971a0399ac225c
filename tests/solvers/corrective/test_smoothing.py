"""The gap that ends a run of L-BFGS, against the gap of a dense gradient."""

import numpy as np
import pytest
from problems import ESTIMATORS, awkward
from reference import Audit

from dfwlearn.solvers.corrective.smoothing import GapSmoother


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("options", [{"mu": 3}, {"alpha": 5.0}])
def test_a_run_that_is_ended_early_has_reached_the_tolerance(monkeypatch, kind, options):
    verdicts, judge = [], GapSmoother.__call__

    def watched(*args):
        verdicts.append(judge(*args))
        return verdicts[-1]

    monkeypatch.setattr(GapSmoother, "__call__", watched)
    X, y = awkward(kind, "digits")
    model = kind(tol=1e-6, random_state=0, **options).fit(X, y)
    audit = Audit(model, X, y)
    assert 1 <= np.count_nonzero(verdicts) <= 2  # its estimate is seldom too hopeful
    assert verdicts[-1]
    assert audit.gap <= 1e-6 * audit.at_zero
