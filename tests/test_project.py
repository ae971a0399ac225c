"""The rules that the package is laid out by."""

import ast
import configparser
import inspect
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import dfwlearn

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "estimators": {"solvers", "oracles", "engine", "tasks"},
    "solvers": {"oracles", "engine", "tasks"},
    "oracles": {"engine"},
    "engine": set(),
    "tasks": set(),
}


def imports(folder):
    for path in (ROOT / "dfwlearn" / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_follow_the_layers(folder):
    found = set(imports(folder))
    assert found
    own = {
        name.partition(".")[2].partition(".")[0] for name in found if name.startswith("dfwlearn")
    }
    assert own <= MAY_IMPORT[folder] | {folder}
    on_dask = {name for name in found if name.partition(".")[0] in ("dask", "distributed")}
    assert folder == "engine" or on_dask <= {"dask.utils"}  # which only formats sizes


def test_the_oldest_environment_pins_the_declared_bounds():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    tox = configparser.ConfigParser()
    tox.read(ROOT / "tox.ini")
    pinned = {line for line in tox["testenv:oldest"]["deps"].split() if "==" in line}
    assert pinned == {line.replace(">=", "==") for line in declared}


ESTIMATORS = [kind for name in dfwlearn.__all__ if hasattr(kind := getattr(dfwlearn, name), "fit")]
OWN_DEFAULTS = {
    "DecentralizedMultiTaskRegressor": {"alpha", "solver"},  # it has no radius and no atoms
    "FrankWolfeBoostingClassifier": {"mu"},  # stumps have no scale to follow
}


def test_a_parameter_has_the_same_default_everywhere():
    defaults = {}
    for kind in ESTIMATORS:
        for name, value in kind().get_params().items():
            if name not in OWN_DEFAULTS.get(kind.__name__, ()):
                assert defaults.setdefault(name, value) == value, (kind, name)
    for name, parameter in inspect.signature(dfwlearn.frank_wolfe).parameters.items():
        assert name == "mu" or defaults.get(name, parameter.default) == parameter.default


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_every_estimator_records_the_same_and_documents_all_it_has(kind):
    X = np.random.default_rng(0).standard_normal((30, 3))
    model = kind(**{"mus": 2, "cv": 2} if kind.__name__.endswith("CV") else {}).fit(X, X[:, 0] > 0)
    fields = {"objective", "gap", "rank", "power_iter", "seconds", "rounds", "floats_sent"}
    assert model.history_.keys() - {"disagreement"} == fields
    assert {len(column) for column in model.history_.values()} == {model.n_iter_}
    assert model.gap_ == model.history_["gap"][-1]
    for name in vars(model):
        assert name.startswith("_") or re.search(
            rf"^([\w, ]+, )?{name}[\w, ]* :", kind.__doc__, re.M
        )
