"""The rules that the package is laid out by."""

import ast
import configparser
import tomllib
from pathlib import Path

import pytest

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
