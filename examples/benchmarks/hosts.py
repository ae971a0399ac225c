"""Fits on five hosts: a driver, a scheduler and three workers. It needs Linux, iproute2 and root.

The hosts are network namespaces, and Dask's own commands start the cluster in them. The script
fails unless a fit that loses a worker's cable gives the same model as one that does not.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from dask import persist
from distributed import Client, wait
from switch import Switch
from timing import row

from dfwlearn import TraceNormMultinomialClassifier as Classifier
from dfwlearn.datasets import make_low_rank_classification

DRIVER, SCHEDULER, WORKERS = 0, 1, (2, 3, 4)
ADDRESS = f"tcp://{Switch.address(SCHEDULER)}:8786"
MU, EPOCHS = 20, 12
# By default, Dask gives a silent worker five minutes.
SETTINGS = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
    "OPENBLAS_NUM_THREADS": "1",
}


def ask(request):
    """Send the switch a request from the driver, and return the bytes that it has carried."""
    print(request, flush=True)
    return int(input())


def measured(name, model, X, y):
    before, started = ask("count"), time.perf_counter()
    history = model.set_params(random_state=0).fit(X, y).history_
    seconds, carried = time.perf_counter() - started, ask("count") - before
    figures = history["rounds"][-1], carried / 1e6, 8 * history["floats_sent"][-1] / 1e6, seconds
    row(name, *figures, f"{history['objective'][-1]:.5g}")
    return model


def drive():
    with Client(ADDRESS, timeout=60) as client:
        client.wait_for_workers(len(WORKERS), timeout=60)
        X, y = make_low_rank_classification(
            180_000, 200, 50, noise=0.1, chunks=15_000, random_state=0
        )
        wait(data := persist(X, y))
        Classifier(MU, tol=0, max_iter=1).fit(*data)  # the workers import the package
        row("solver", "rounds", "MB on the wire", "MB of floats_sent", "seconds", "objective")
        measured("default, automatic mu", Classifier(), *data)
        whole = measured("default", Classifier(MU), *data)
        for schedule in (1, 2, "log", "linear"):
            vanilla = Classifier(MU, solver="vanilla", power_iter=schedule, tol=0, max_iter=EPOCHS)
            measured(f"K={schedule}", vanilla, *data)

        def pull_cable(epoch):
            if epoch.number == 1:
                ask("cut")

        cut = measured("default, a worker cut off", Classifier(MU, callback=pull_cable), *data)
        difference = np.abs(cut.coef_ - whole.coef_).max() / np.abs(whole.coef_).max()
        row("workers left", len(client.nthreads()), "largest change of a weight", difference)
        objectives = [model.history_["objective"][-1] for model in (cut, whole)]
        assert len(client.nthreads()) == len(WORKERS) - 1
        assert np.ptp(objectives) <= max(cut.gap_, whole.gap_) and difference < 1e-2


def run(delay):
    row(f"{1e3 * delay:g} ms each way")
    with tempfile.TemporaryDirectory() as folder, Switch(2 + len(WORKERS), delay) as switch:
        options = {"env": os.environ | SETTINGS | {"TMPDIR": folder}, "text": True}
        for host in (SCHEDULER, *WORKERS):
            own = ["worker", ADDRESS, "--nthreads", "1", "--no-nanny"]
            command = [sys.executable, "-m", "dask", *(["scheduler"] if host == SCHEDULER else own)]
            command += ["--host", switch.address(host), "--no-dashboard"]
            switch.start(host, command, stderr=subprocess.DEVNULL, **options)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        driver = switch.start(DRIVER, [sys.executable, __file__, "drive"], **pipes, **options)
        for line in driver.stdout:
            if line.startswith("|"):
                print(line, end="", flush=True)
                continue
            if line == "cut\n":
                switch.cut_off.add(WORKERS[-1])
            print(switch.bytes, file=driver.stdin, flush=True)
        if driver.wait():
            sys.exit("The driver has failed.")


if __name__ == "__main__":
    if sys.argv[1:] == ["drive"]:
        drive()
    else:
        for seconds in (0, 0.005):
            run(seconds)
