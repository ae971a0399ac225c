"""Which kernels run: the `dfwlearn.kernels` setting, with and without the extension."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import sklearn
from clusters import local_cluster
from distributed import Client
from numpy.testing import assert_allclose

import dfwlearn
from dfwlearn.kernels import fused

needs_extension = pytest.mark.skipif(not fused.INSTRUCTION_SETS, reason="it is not built")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((200, 5))
y = (X[:, :3] + RNG.standard_normal((200, 3))).argmax(axis=1)
WHOLE = X[:, :2] @ RNG.standard_normal((2, 40))
GAPPY = np.where(RNG.random(WHOLE.shape) < 0.2, WHOLE, np.nan)


def classify(rows=X):
    return dfwlearn.TraceNormMultinomialClassifier(2, tol=1e-7, random_state=0).fit(rows, y).coef_


def complete(**options):
    model = dfwlearn.TraceNormMatrixCompletion(random_state=0, **options)
    return model.fit_transform(da.from_array(GAPPY, (70, -1))).compute()


def using(kind):
    return dask.config.set({"dfwlearn.kernels": kind})


@pytest.fixture
def passes(monkeypatch):
    """Gains an item for each call of the extension, which still does the work."""
    calls, run = [], fused.extension.run

    def counted(*arguments):
        calls.append(1)
        return run(*arguments)

    monkeypatch.setattr(fused.extension, "run", counted)
    return calls


@needs_extension
@pytest.mark.parametrize(
    "fit",
    [
        classify,
        lambda: complete(mu=30, tol=1e-8),
        lambda: complete(mu=30, solver="vanilla", max_iter=5, tol=0, standardize=True),
    ],
    ids=["classifier", "completion", "vanilla completion"],
)
def test_the_setting_picks_the_kernels_and_both_give_one_model(fit, passes, unmerged):
    with using("numpy"):
        expected = fit()
    assert not passes
    for kind in ("auto", "compiled"):
        with using(kind):
            assert_allclose(fit(), expected, atol=2e-3)
        assert passes
        passes.clear()


def test_without_the_extension_only_compiled_is_an_error(monkeypatch):
    expected = classify()
    monkeypatch.setattr(fused, "INSTRUCTION_SETS", ())
    assert_allclose(classify(), expected, atol=2e-3)
    with using("compiled"), pytest.raises(RuntimeError, match="without its C extension"):
        classify()


def test_an_unknown_kind_is_refused_before_any_row_is_read():
    unreadable = da.from_array(X).map_blocks(lambda _: pytest.fail("It was read."), meta=X)
    with using("c"), pytest.raises(ValueError, match="is 'c'; it must be 'auto', 'numpy' or"):
        classify(unreadable)


@pytest.mark.parametrize(
    ("kind", "sets", "shown"),
    [
        ("auto", ("avx2", "baseline"), "compiled (avx2)"),
        ("numpy", ("avx2",), "numpy, as dfwlearn.kernels asks"),
        ("auto", (), "numpy, because the C extension was not built"),
        ("compiled", (), "none, because the C extension was not built"),
    ],
)
def test_show_versions_says_which_kernels_run(kind, sets, shown, monkeypatch, capsys):
    monkeypatch.setattr(fused, "INSTRUCTION_SETS", sets)
    with using(kind):
        dfwlearn.show_versions()
    lines = dict(line.strip().split(": ", 1) for line in capsys.readouterr().out.splitlines())
    assert lines["kernels"] == shown
    assert (lines["numpy"], lines["scikit-learn"]) == (np.__version__, sklearn.__version__)


@needs_extension
@pytest.mark.cluster
def test_a_worker_without_the_extension_works_beside_one_with_it(unmerged):
    def hide_extension():  # before dfwlearn is imported there, so that its import really fails
        assert "dfwlearn" not in sys.modules
        sys.modules["dfwlearn.kernels._fused"] = None

    def has_extension():
        return bool(sys.modules["dfwlearn.kernels.fused"].INSTRUCTION_SETS)

    expected, rows = classify(), da.from_array(X, (50, -1))
    # Otherwise so small a fit would run in one task, on one of the workers.
    spread = dask.config.set({"dfwlearn.task-limit": 0})
    unforked = dask.config.set({"distributed.worker.multiprocessing-method": "spawn"})
    with unforked, local_cluster() as cluster, Client(cluster) as client, spread:
        client.run(hide_extension, workers=[min(client.nthreads())])
        assert_allclose(classify(rows), expected, atol=2e-3)
        assert sorted(client.run(has_extension).values()) == [False, True]
        with using("compiled"), pytest.raises(RuntimeError, match="without its C extension"):
            classify(rows)


@pytest.mark.parametrize(
    ("file", "shown"),
    [
        (None, "was not built"),
        ("_fused.so", "cannot be loaded: .*_fused"),
        ("_fused.cpython-27-other.so", "cannot be loaded: .* was built for another Python"),
    ],
)
@pytest.mark.slow
def test_an_absent_extension_is_told_from_a_broken_one(file, shown, tmp_path):
    package = Path(dfwlearn.__file__).parent
    shutil.copytree(package, tmp_path / "dfwlearn", ignore=shutil.ignore_patterns("*.so", "c"))
    if file:
        (tmp_path / "dfwlearn" / "kernels" / file).write_text("no library")
    command = [sys.executable, "-c", "import dfwlearn; dfwlearn.show_versions()"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert re.search(f"numpy, because the C extension {shown}", output.stdout)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
@pytest.mark.parametrize("kind", ["auto", "numpy"])
def test_the_unit_of_standardised_targets_matters_to_neither_kernel(kind, unit):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 60))
    Y = X[:, :5] @ rng.standard_normal((5, 12))
    options = {"standardize_targets": True, "representation": "low_rank", "random_state": 0}
    model = dfwlearn.TraceNormMultiTaskRegressor(2, **options)
    with using(kind):
        scaled = model.fit(X, unit * Y).coef_ / unit
        np.testing.assert_allclose(scaled, model.fit(X, Y).coef_, atol=0.05)


@pytest.mark.parametrize("is_multilabel", [False, True])
def test_both_kernels_agree_on_weights_below_the_range_of_singles(is_multilabel):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 60))
    scores, w = X[:, :12] + rng.standard_normal((3000, 12)), np.geomspace(1e-60, 1, 3000)
    model = dfwlearn.TraceNormMultiLabelClassifier(5)
    if not is_multilabel:
        model = dfwlearn.TraceNormMultinomialClassifier(5)
    objectives = []
    for kind in "auto", "numpy":
        with using(kind):
            model.fit(X, scores > 0 if is_multilabel else scores.argmax(axis=1), w)
        objectives.append(model.history_["objective"][-1])
    np.testing.assert_allclose(*objectives, rtol=1e-3)
