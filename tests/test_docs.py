"""The manual's code samples, and its coverage of the public names."""

import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import dfwlearn

ROOT = Path(__file__).parents[1]
SAMPLES = {
    path.name: code
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := "\n".join(re.findall(r"^```python\n(.*?)^```", path.read_text(), re.M | re.S)))
}


@pytest.mark.parametrize("page", SAMPLES)
def test_the_samples_of_a_page_run_and_their_assertions_hold(page):
    matplotlib.use("Agg")
    exec(compile(SAMPLES[page], page, "exec"), {"__name__": "__main__"})
    plt.close("all")


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: dfwlearn\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert set(listed) == {*dfwlearn.__all__, "datasets", "plotting"}


def test_ci_runs_the_readmes_test_command():
    assert (ROOT / ".ci/run").read_text().splitlines()[-1] in (ROOT / "README.md").read_text()
