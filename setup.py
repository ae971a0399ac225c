"""Builds the C extension. Everything else is in pyproject.toml."""

import sysconfig
from glob import glob

from setuptools import Extension, setup

# With the stable ABI one wheel serves Python 3.11 and later. Free-threaded builds lack that ABI.
is_stable = not sysconfig.get_config_var("Py_GIL_DISABLED")

# These come after the user's CFLAGS, and so undo fast-math flags there. Reordered sums would break
# the exponential, and linking with such flags can make the whole process flush small numbers to 0.
exact_math = ["-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-associative-math"]

fused = Extension(
    "dfwlearn.kernels._fused",
    sources=sorted(glob("dfwlearn/kernels/c/*.c")),
    depends=sorted(glob("dfwlearn/kernels/c/*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if is_stable else [],
    py_limited_api=is_stable,
    extra_link_args=exact_math,
    extra_compile_args=[
        *exact_math,
        "-ffp-contract=fast",
        "-fvisibility=hidden",
        "-Wall",
        "-Wextra",
    ],
    libraries=["m"],
    optional=True,  # without GCC or Clang, the NumPy kernels do the work
)

setup(
    ext_modules=[fused], options={"bdist_wheel": {"py_limited_api": "cp311"}} if is_stable else {}
)
