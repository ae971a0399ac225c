"""The examples, run as a user would."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from clusters import eventually

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(script, *arguments):
    command = [sys.executable, "-W", "error::UserWarning", EXAMPLES / script, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
    return result.stdout


def accuracy(output):
    return float(re.search(r"Test accuracy: ([\d.]+)%", output)[1])


def test_quickstart():
    output = run("quickstart.py")  # a grid that ends on its best value would warn, and so fail
    baseline, ours = map(float, re.findall(r"([\d.]+)% correct", output))
    assert ours > baseline + 10
    assert accuracy(output) > 95


@pytest.mark.slow
def test_the_readmes_picture(tmp_path):
    ridge, ours = figures(run("shared_directions.py", tmp_path / "picture.png"))
    assert ours > 1.5 * ridge > 0
    assert (tmp_path / "picture.png").exists()


@pytest.mark.slow
def test_a_cluster_started_from_the_shell(tmp_path):
    file, environment = tmp_path / "scheduler.json", os.environ | {"TMPDIR": str(tmp_path)}
    shared = ["--host", "127.0.0.1", "--scheduler-file", file]
    shared += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--nthreads", "1", "--no-nanny"]
    with ExitStack() as stack:
        for command in (["scheduler", "--port", "0"], worker, worker):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *command, *shared],
                env=environment,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
        assert eventually(lambda: file.exists() and file.read_text().endswith("}"), 60)
        assert accuracy(run("cluster.py", json.loads(file.read_text())["address"])) > 75


def figures(output):
    return [float(figure) for figure in re.findall(r"\d+\.\d+", output)]


@pytest.mark.slow
def test_trace_regression():
    assert figures(run("trace_regression.py"))[-1] < 2


@pytest.mark.parametrize(
    ("script", "better"),
    [
        ("huber.py", lambda ours, plain: ours < plain / 5),
        ("completion.py", lambda ours, means: ours < 0.85 * means),
        ("metric_learning.py", lambda plain, ours: ours > plain + 2),
    ],
)
@pytest.mark.slow
def test_the_example_beats_its_baseline(script, better):
    assert better(*figures(run(script))[-2:])
