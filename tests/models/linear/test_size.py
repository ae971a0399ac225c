"""A fit that cannot be held is refused before its first epoch, and no other is."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import dfwlearn
from dfwlearn.models.linear.size import least_memory

Classifier = dfwlearn.TraceNormMultinomialClassifier


class SolverStartedError(Exception):
    pass


@pytest.fixture
def machine(monkeypatch):
    """Return what sets the memory. A fit that is not refused ends where it would begin to solve."""

    def start(*_):
        raise SolverStartedError

    monkeypatch.setattr("dfwlearn.models.linear.fit.LinearSolver", start)
    return lambda size: monkeypatch.setattr("dfwlearn.engine.settings.machine_memory", lambda: size)


def wide(n, d):
    """Return rows that use every column once."""
    values = np.random.default_rng(0).uniform(1, 2, d)
    return sp.csr_matrix((values, (np.arange(d) % n, np.arange(d))))


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize(
    "kind",
    [Classifier, dfwlearn.TraceNormMultinomialClassifierCV, dfwlearn.TraceNormMultiLabelClassifier],
)
def test_an_id_column_is_refused(kind, machine):
    machine(2**36)
    X = np.random.default_rng(0).standard_normal((300_000, 3))
    with pytest.raises(ValueError, match=r"300,000 classes.*670\.55 GiB.*64\.00 GiB.*right column"):
        kind().fit(X, np.arange(len(X)))


def test_many_real_classes_are_not_refused(machine):
    machine(2**31)
    with pytest.raises(SolverStartedError):
        Classifier().fit(wide(200_000, 200_000)[:, :256], np.arange(200_000) % 10_000)


def test_too_many_features_are_refused_but_empty_ones_do_not_count(machine):
    machine(2**26)
    X, y = wide(200, 100_000), np.arange(200) % 20
    with pytest.raises(ValueError, match=r"100,000 features.*at least 146\.\d+ MiB.*min_df"):
        Classifier().fit(X, y)
    X.data[X.indices >= 1000] = 0
    with pytest.raises(SolverStartedError):
        Classifier().fit(X, y)


def test_too_many_targets_are_refused(machine):
    machine(2**26)
    with pytest.raises(ValueError, match=r"100,000 outputs.*fewer outputs"):
        dfwlearn.TraceNormMultiTaskRegressor().fit(wide(200, 200), wide(200, 100_000))


@pytest.mark.parametrize("mu", ["auto", 1e-3])
def test_a_fit_takes_more_than_the_memory_that_is_asked_for(mu):
    X, y = wide(2000, 40_000), np.arange(2000) % 20
    tracemalloc.start()
    try:
        Classifier(mu, callback=lambda epoch: True, random_state=0).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert least_memory(40_000, 20, mu == "auto") < peak
