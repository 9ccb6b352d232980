"""The manual's code runs. A block that needs a cluster is fenced as `py`, and is left out."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from jaxdescent import problems

ROOT = Path(__file__).parents[2]
README, CHANGELOG = ROOT / "README.md", ROOT / "CHANGELOG.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!https:)([^)#]*)#?([^)]*)\)")
JAX_DEFAULTS = {"jax_enable_x64": False, "jax_numpy_rank_promotion": "allow"}


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """An empty directory and JAX's defaults, set globally so that a page can change them."""
    monkeypatch.chdir(tmp_path)
    before = {name: getattr(jax.config, name) for name in JAX_DEFAULTS}
    for name, value in JAX_DEFAULTS.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    plt.close("all")


def prose_of(page):
    return re.sub(r"(?ms)^```.*?^```$", "", page.read_text(encoding="utf-8"))


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)$", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [README, CHANGELOG, *PAGES], ids=lambda page: page.name)
def test_the_links_on_a_page_lead_somewhere(page):
    def leads_somewhere(name, anchor):
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in anchors_of(target))

    links = LINK.findall(prose_of(page))
    assert [link for link in links if not leads_somewhere(*link)] == []


@pytest.mark.usefixtures("as_a_user")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.thorough
def test_the_code_on_a_page_runs(page):
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Padded so that a traceback gives the line of the page.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(page), "exec"), namespace)


REPORT = """
import json
minima = sweep.minima()
report = {
    "dtypes": [str(x.dtype) for x in (result.x, sweep.results.x, fit.stderr)],
    "successes": [bool(r.success.all()) for r in (result, sweep.results, fit.result)],
    "x": result.x.tolist(),
    "minima": sorted(minima.x.tolist()),
    "fit": [fit[0].tolist(), fit.stderr.tolist()],
}
print(json.dumps(report))
"""


def test_the_readme_gives_its_answers_as_users_compile_it(tmp_path):
    """In a new process, since XLA reads the suite's flags once and for all."""
    script = "".join(BLOCK.findall(README.read_text(encoding="utf-8"))) + REPORT
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    output = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-c", script], env=environment, cwd=tmp_path
    )
    report = json.loads(output.splitlines()[-1])
    assert report["dtypes"] == ["float64", "float32", "float64"]
    assert report["successes"] == [True] * 3
    assert_allclose(report["x"], [3, 2], atol=1e-4)
    assert_allclose(report["minima"], sorted(problems.himmelblau().minimizers.tolist()), atol=1e-4)
    assert_allclose(report["fit"], [[5.064, 0.517], [0.079, 0.015]], atol=5e-4)
