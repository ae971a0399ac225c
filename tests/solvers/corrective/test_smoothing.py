"""The gap that ends an epoch, against the gap of a dense gradient."""

import numpy as np
import pytest
from problems import ESTIMATORS, awkward
from reference import Audit

from dfwlearn.solvers.corrective.smoothing import GapSmoother


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_epoch_that_is_ended_early_has_reached_the_tolerance(monkeypatch, kind):
    verdicts, judge = [], GapSmoother.within

    def watched(*args):
        smoothed = judge(*args)
        verdicts.append(smoothed is not None)
        return smoothed

    monkeypatch.setattr(GapSmoother, "within", watched)
    X, y = awkward(kind, "digits")
    ended_early = 0
    for options in ({"mu": 1}, {"mu": 3}, {"alpha": 5.0}, {"alpha": 20.0}):
        verdicts.clear()
        audit = Audit(kind(tol=1e-6, random_state=0, **options).fit(X, y), X, y)
        assert np.count_nonzero(verdicts) <= 2  # its estimate is seldom too hopeful
        assert audit.gap <= 1e-6 * audit.at_zero
        ended_early += verdicts[-1]
    assert ended_early >= 2
