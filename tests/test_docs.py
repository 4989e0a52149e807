"""The examples in the README, the docs and the docstrings run, and the pages agree with the library."""

import doctest
import importlib
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.special import ndtri

import ruq_jax as ruq
from ruq_kernels import draws
from tests.support.methods import with_slow

ROOT = pathlib.Path(__file__).parent.parent
GUIDES = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *GUIDES, *sorted((ROOT / "docs").glob("*/*.md"))]
SLOW_PAGES = [
    ROOT / "docs" / f"{name}.md"
    for name in ("calibration", "dynamics", "exceedance", "own-methods", "planning", "sensitivity")
]
# Other tests make the same calls.
SLOW_MODULES = [
    "ruq_jax.methods.sequential.method",
    "ruq_jax.planning.plan_inspections",
    "ruq_jax.planning.result",
    "ruq_jax.plots.planning",
    "ruq_jax.studies.calibration",
    "ruq_jax.studies.design",
]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
    for package in (ROOT / "ruq_jax", ROOT / "kernels" / "ruq_kernels")
    for path in sorted(package.rglob("*.py"))
    if ">>>" in path.read_text()
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.filterwarnings("error::ruq_jax.EstimateWarning")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page in SLOW_PAGES)) for page in PAGES if examples(page)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), str(page), "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert not [page.name for page in GUIDES if page.stem != "index" and f"(docs/{page.name})" not in readme]


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    exports = [*ruq.__all__, *ruq.plots.__all__, *ruq.catalog.__all__, *ruq.spectra.__all__]
    assert not [name for name in exports if not re.search(rf"`(\w+\.)?{name}\b", text)]


def test_the_normal_draws_have_the_documented_range_and_error():
    tail = np.unique(np.geomspace(1, 2**31, 20_000).astype(np.uint32) - 1)
    bits = np.concatenate([tail, ~tail])
    normals = np.asarray(jax.jit(draws.normal_from_bits)(bits))
    assert np.abs(normals - ndtri((bits + 0.5) / 2**32)).max() < 2e-5
    assert round(-normals.min(), 1) == round(normals.max(), 1) == 6.3


@pytest.mark.xdist_group("docstrings")  # On one worker the examples share their compiled stages.
@pytest.mark.filterwarnings("error::ruq_jax.EstimateWarning")
@pytest.mark.parametrize("name", with_slow(MODULES_WITH_EXAMPLES, *SLOW_MODULES))
def test_the_docstring_examples_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(name), globs={"ruq": ruq, "jax": jax, "jnp": jnp})
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed
