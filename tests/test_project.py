"""The rules that the package is laid out by."""

import ast
import configparser
import inspect
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from everyone import KINDS, new, required
from expected import distinct_ids
from sklearn.base import clone

import dfwlearn

ROOT = Path(__file__).parents[1]
NUMERICS = {"solvers", "objectives", "oracles", "engine", "kernels"}
SHARED = {"choice", "fitting", "base", "inputs"}
FAMILIES = ["linear", "completion", "metric", "sparse", "decentralized", "custom", "table"]
MAY_IMPORT = {
    "export": {"models", "kernels"},
    **{f"models.{family}": NUMERICS | SHARED for family in FAMILIES},
    "choice": NUMERICS | {"fitting"},
    "fitting": NUMERICS | {"base", "inputs"},
    "base": NUMERICS | {"inputs"},
    "inputs": {"engine", "kernels"},
    "solvers": NUMERICS,
    "objectives": {"oracles", "engine", "kernels"},
    "oracles": {"engine"},
    "engine": set(),
    "kernels": set(),
}


def imports(folder):
    for path in (ROOT / "dfwlearn" / folder.replace(".", "/")).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_follow_the_layers(folder):
    found = set(imports(folder))
    allowed = tuple(f"dfwlearn.{name}." for name in MAY_IMPORT[folder] | {folder})
    assert found
    assert not [n for n in found if n.startswith("dfwlearn") and not n.startswith(allowed)]
    on_dask = {name for name in found if name.partition(".")[0] in ("dask", "distributed")}
    assert folder == "engine" or on_dask <= {"dask.utils.format_bytes"}
    assert folder != "kernels" or not on_dask


def test_every_folder_is_in_the_table_and_has_its_tests():
    package = ROOT / "dfwlearn"
    folders = {path.parent.relative_to(package) for path in package.glob("*/**/__init__.py")}
    named = {".".join(folder.parts) for folder in folders if folder.parts[:-1] in ((), ("models",))}
    assert named - {"models"} == set(MAY_IMPORT)
    assert all(any((ROOT / "tests" / folder).rglob("test_*.py")) for folder in folders)


def test_penalties_are_built_in_one_place():
    """One that is built elsewhere would lose whatever else limits the model."""
    sources = (ROOT / "dfwlearn").rglob("*.py")
    builders = {
        path.name for path in sources if re.search(r"Norm(Bound|Penalty)", path.read_text())
    }
    assert builders == {"penalty.py"}


def test_the_oldest_environment_pins_the_declared_bounds():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    tox = configparser.ConfigParser()
    tox.read(ROOT / "tox.ini")
    pinned = {line for line in tox["testenv:oldest"]["deps"].split() if "==" in line}
    assert pinned == {line.replace(">=", "==") for line in declared}


OWN_DEFAULTS = {
    "DecentralizedMultiTaskRegressor": {"alpha", "solver"},  # it has no radius and no atoms
    "FrankWolfeBoostingClassifier": {"mu"},  # stumps have no scale to follow
}


def test_a_parameter_has_the_same_default_everywhere():
    defaults = {}
    for kind in KINDS:
        for name, value in new(kind).get_params().items():
            if name not in OWN_DEFAULTS.get(kind.__name__, ()):
                assert defaults.setdefault(name, value) == value, (kind, name)
    for name, parameter in inspect.signature(dfwlearn.frank_wolfe).parameters.items():
        assert name == "mu" or defaults.get(name, parameter.default) == parameter.default


@pytest.mark.parametrize("kind", KINDS)
@distinct_ids
def test_every_estimator_records_the_same_and_documents_all_it_has(kind):
    X = np.random.default_rng(0).standard_normal((30, 3))
    model = new(kind, **{"mus": 2, "cv": 2} if kind.__name__.endswith("CV") else {}).fit(
        X, X[:, 0] > 0
    )
    fields = {
        "objective",
        "gap",
        "rank",
        "power_iter",
        "seconds",
        "rounds",
        "floats_sent",
        "passes",
    }
    assert model.history_.keys() - {"disagreement"} == fields
    assert {len(column) for column in model.history_.values()} == {model.n_iter_}
    assert model.gap_ == model.history_["gap"][-1]
    for name in vars(model):
        assert name.startswith("_") or re.search(
            rf"^([\w, ]+, )?{name}[\w, ]* :", inspect.getdoc(kind), re.M
        )


def entries(function, section):
    """Return the text of each entry in a section of a docstring."""
    text = re.search(rf"^{section}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(function), re.M | re.S)[1]
    return {entry.split(" :")[0]: entry for entry in re.split(r"\n(?=\S)", text)}


# These mean something else in another family, and are compared within each.
BY_FAMILY = {"mu", "alpha", "solver", "step", "fit_intercept", "gap_", "history_", "mu_"}
# These mean something of their own, as a `scoring` whose default is not `score` does.
OWN_ENTRIES = {
    "TraceNormGroupedClassifier": {"tol", "gap_"},
    "TraceNormMultiLabelClassifier": {"target_names_in_", "missing_targets"},
    "FrankWolfeKernelSVC": {"tol"},
    "FrankWolfeBoostingClassifier": {"tol"},
    "DecentralizedMultiTaskRegressor": {"warm_start"},
    "TraceNormMultiLabelClassifierCV": {"scoring", "target_names_in_", "missing_targets"},
    "TraceNormMultiTaskRegressorCV": {"scoring"},
}
OWN_WORDS = {"classes_", "coef_", "intercept_", "components_", "singular_values_", "loadings_"}


@pytest.mark.parametrize("section", ["Parameters", "Attributes"])
def test_shared_entries_of_the_docstrings_are_worded_alike(section):
    wordings = {}
    for kind in KINDS:
        family = kind.__module__.split(".")[2]
        family = "trace norm" if family in ("linear", "completion", "metric") else family
        for name, text in entries(kind, section).items():
            own = {*OWN_DEFAULTS.get(kind.__name__, ()), *OWN_ENTRIES.get(kind.__name__, ())}
            if name not in OWN_WORDS | own:
                key = name, family if name in BY_FAMILY else None
                assert wordings.setdefault(key, text) == text, kind


@pytest.mark.parametrize("kind", KINDS)
def test_an_estimator_is_an_ordinary_documented_class(kind):
    source = inspect.getsource(kind)
    assert set(entries(kind, "Parameters")) == set(inspect.signature(kind).parameters)
    assert "References\n" in source
    assert "max_iter : int, default=200" in source
    annotated = {name for base in kind.__mro__ for name in inspect.get_annotations(base)}
    documented = {name for entry in entries(kind, "Attributes") for name in entry.split(", ")}
    assert not [name for name in documented - annotated if not hasattr(kind, name)]


@pytest.mark.parametrize("kind", KINDS)
@distinct_ids
def test_a_subclass_can_have_a_signature_of_its_own(kind):
    class Brief(kind):
        def __init__(self, epochs=2):
            options = {"mus": 1} if "CV" in kind.__name__ else required(kind)
            super().__init__(max_iter=epochs, tol=0, **options)
            self.epochs = epochs

    X = np.random.default_rng(0).standard_normal((30, 3))
    assert clone(Brief(3)).fit(X, X[:, 0] > 0).n_iter_ == 3


def test_the_changelog_begins_with_this_version():
    versions = re.findall(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.M)
    assert versions[0] == dfwlearn.__version__
