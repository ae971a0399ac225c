"""What a bug report or a benchmark should say of the installation."""

from __future__ import annotations

import platform
from importlib import metadata

from dfwlearn.engine import settings
from dfwlearn.kernels import fused

_PACKAGES = "dfwlearn", "numpy", "scipy", "scikit-learn", "dask", "distributed", "pandas"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _kernels() -> str:
    kind = settings.kernels()
    if kind == "numpy":
        return "numpy, as dfwlearn.kernels asks"
    if fused.INSTRUCTION_SETS:
        return f"compiled ({fused.INSTRUCTION_SETS[0]})"
    return f"{'numpy' if kind == 'auto' else 'none'}, because {fused.ABSENCE}"


def show_versions() -> None:
    """Print which kernels this process runs, and the versions of dfwlearn and what it uses.

    Workers can differ; ``client.run(dfwlearn.show_versions)`` prints it in the log of each.
    """
    lines = {
        "kernels": _kernels(),
        "python": platform.python_version(),
        "machine": platform.platform(),
        **{package: _version(package) for package in _PACKAGES},
    }
    for name, value in lines.items():
        print(f"{name:>12}: {value}")
