"""That the C extension is there, since the installation succeeds without it."""

import os
import shlex
import shutil
import subprocess
import sys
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


@pytest.mark.skipif(not can_compile(), reason="no compiler")
@pytest.mark.parametrize("flag", ["-O2", "-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_the_c_refuses_to_compile_under_fast_math(flag):
    source = Path(__file__).parents[2] / "dfwlearn" / "kernels" / "c" / "baseline_single.c"
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    run = subprocess.run([*compiler, flag, "-E", source], capture_output=True, text=True)
    assert ("need IEEE arithmetic" in run.stderr) == bool(run.returncode) == (flag != "-O2")


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="Python has a GIL")
def test_the_extension_leaves_the_gil_off():
    code = "import sys, dfwlearn; sys.exit(sys._is_gil_enabled())"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
