import gc
import os
import signal

import dask
import numpy as np
import pytest
from clusters import local_cluster, start_workers_quickly
from distributed import Client
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
start_workers_quickly()
# pydata's `sparse` would take longer to compile its loops than they take on the tests' tiny arrays.
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell starts a background job with SIGINT ignored, and Python leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def shared_cluster():
    """Started by the first test of a file that needs it, and gone before the next file."""
    with local_cluster() as cluster:
        yield cluster


@pytest.fixture
def client(shared_cluster):
    """The default client, on two worker processes that tests share and must not harm."""
    with Client(shared_cluster) as client:
        yield client


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    return request.getfixturevalue("client") if request.param == "cluster" else None


@pytest.fixture
def unmerged(monkeypatch):
    """Keep even tiny chunks as blocks of their own."""
    monkeypatch.setattr("dfwlearn.engine.layout.SMALL_BLOCK_BYTES", 0)


@pytest.fixture
def in_rounds():
    """Let small problems stand for large ones: do not run a whole fit in one task."""
    with dask.config.set({"dfwlearn.task-limit": 0}):
        yield


def pytest_collection_finish():
    """Spare the garbage collector the modules and tests, which live as long as the process."""
    gc.freeze()


def pytest_runtest_protocol():
    """Seed NumPy's global generator, which seeds every fit that has no `random_state`.

    Unlike a fixture, this reaches the doctests too. Other seeds show whether a tolerance is luck.
    """
    np.random.seed(int(os.environ.get("DFWLEARN_TEST_SEED", "0")))  # noqa: NPY002


def pytest_collection_modifyitems(items):
    """Mark the tests that start worker processes, so that ``-m "not cluster"`` skips them."""
    for item in items:
        chosen = getattr(item, "callspec", None) and item.callspec.params.values()
        is_chosen = any(isinstance(value, str) and value == "cluster" for value in chosen or ())
        if is_chosen or "client" in item.fixturenames:
            item.add_marker(pytest.mark.cluster)
