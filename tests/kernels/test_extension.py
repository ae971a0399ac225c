"""That the C extension is there, since the installation succeeds without it."""

import os
import shlex
import shutil
import sysconfig
from pathlib import Path

import pytest

import dfwlearn
from dfwlearn.kernels import fused


def can_compile():
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "")
    headers = Path(sysconfig.get_path("include"), "Python.h")
    return bool(compiler) and shutil.which(compiler[0]) and headers.exists()


def test_the_extension_is_built_wherever_it_can_be():
    if not (os.environ.get("DFWLEARN_REQUIRE_EXTENSION") or can_compile()):
        pytest.skip("there is no C compiler, or no Python.h")
    assert fused.INSTRUCTION_SETS, "The extension is missing; `pip install -v -e .` shows why."


def test_the_files_for_type_checkers_are_installed():
    package = Path(dfwlearn.__file__).parent
    assert (package / "py.typed").exists()
    assert (package / "kernels/_fused.pyi").exists()
