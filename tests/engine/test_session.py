"""`distributed` is imported only if there may be a cluster."""

import subprocess
import sys

import dask
import numpy as np
import pytest
from distributed.system import memory_limit

from dfwlearn.engine import session, settings
from dfwlearn.engine.partition import Source

FITS = """
import sys
import dask, dask.array as da, numpy as np, scipy.sparse as sp
import dfwlearn

X = np.random.default_rng(0).standard_normal((80, 4))
y = X[:, 0] > 0
dfwlearn.TraceNormMultinomialClassifier().fit(sp.csr_matrix(X), y)
dfwlearn.TraceNormMultiTaskRegressorCV(mus=2, cv=2).fit(X, X[:, :2])
for name in dfwlearn.__all__:
    if name.startswith(("Decentralized", "FrankWolfe")) and "SVC" not in name:
        if hasattr(kind := getattr(dfwlearn, name), "fit"):
            kind(max_iter=2, tol=0).fit(X, y * 1.0)
            assert "distributed" not in sys.modules, name
for scheduler in None, "threads", "synchronous":
    with dask.config.set(scheduler=scheduler):
        dfwlearn.TraceNormMultinomialClassifier(1.0).fit(da.from_array(X, (10, 4)), y)
    assert "distributed" not in sys.modules, scheduler
"""


@pytest.mark.slow
def test_a_fit_without_a_cluster_does_not_import_distributed():
    subprocess.run([sys.executable, "-c", FITS], check=True)


@pytest.mark.parametrize(
    ("config", "threads"),
    [
        ({}, 3),
        ({"scheduler": "Threads"}, 3),
        ({"scheduler": "sync"}, 1),
        ({"scheduler": dask.get}, 1),
        ({"scheduler": "distributed"}, None),
        ({"scheduler": "misspelt"}, None),
        ({"scheduler-address": "never connected to"}, None),
    ],
)
def test_dask_is_asked_whenever_its_configuration_may_name_a_cluster(config, threads, monkeypatch):
    monkeypatch.setattr(session, "may_have_client", lambda: False)
    with dask.config.set(config, num_workers=3):
        assert session._threads_without_cluster() == threads


def test_an_open_client_is_found(client):
    with session.open_engine([Source("X", np.eye(4), np.asarray)]) as engine:
        assert not engine.is_local


def test_the_memory_is_that_which_dask_finds():
    assert settings.machine_memory() == memory_limit()


def test_a_containers_limit_is_heeded(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("123456\n")
    (tmp_path / "memory.high").write_text("max\n")
    (tmp_path / "memory.low").write_text("0\n")
    monkeypatch.setattr(settings, "_CGROUP", tmp_path)
    assert settings.machine_memory.__wrapped__() == 123456
