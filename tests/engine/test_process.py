"""The settings of the process hold while kernels run, and only then."""

import os
import platform
import subprocess
import sys

import pytest

THREADS = """
import time
from concurrent.futures import ThreadPoolExecutor
import dask, numpy as np
from threadpoolctl import threadpool_info, threadpool_limits
from dfwlearn.engine.partition import Source
from dfwlearn.engine.process import tuned_for_kernels
from dfwlearn.engine.session import open_engine

def counts():
    return [lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"]

def look(X):
    time.sleep(0.05 + 0.1 * X[0, 0])  # the first thread in is the first one out
    return counts()

def in_a_round():
    X = np.repeat([0.0, 1.0], 2**18)[:, None]
    with dask.config.set(num_workers=2), open_engine([Source("X", X, np.asarray)]) as engine:
        assert engine.n_blocks == 2
        return set(engine.sum(look))

def as_on_a_worker(delay):
    time.sleep(delay)
    with tuned_for_kernels():
        time.sleep(0.1)

before = counts()
assert in_a_round() == {1} and counts() == before
with threadpool_limits(3):
    assert set(counts()) == {3}
    assert in_a_round() == {1} and set(counts()) == {3}
with ThreadPoolExecutor(2) as pool:
    list(pool.map(as_on_a_worker, [0, 0.05]))
    assert counts() == before
    with threadpool_limits(3):
        assert set(counts()) == {3}
"""


def test_blas_has_one_thread_in_a_round_and_is_the_users_again_afterwards():
    subprocess.run(
        [sys.executable, "-c", THREADS], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, check=True
    )


FAULTS = """
import resource, numpy as np
from dfwlearn.engine.process import tuned_for_kernels
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(2**18)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
with tuned_for_kernels():
    print(faults())
import ctypes; ctypes.CDLL(None).malloc_trim(0)
print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="concerns glibc's allocator")
def test_kernels_reuse_their_work_space_on_a_worker_and_only_while_they_run():
    worker = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", FAULTS], env=worker, text=True)
    during, after = map(int, output.split())
    assert during < after / 10
