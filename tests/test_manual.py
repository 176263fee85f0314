"""The programs in the manual and in the docstrings run."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import pytest

import evojax_pop as ep
from tests.helpers import ROOT


def pages():
    """A page's blocks are one program. Those fenced as `py` need other machines."""
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        if blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S):
            yield page.name, "\n".join(blocks)


def docstrings():
    for found in pkgutil.walk_packages(ep.__path__, "evojax_pop."):
        for test in doctest.DocTestFinder().find(importlib.import_module(found.name)):
            if test.examples:
                yield test.name.removeprefix(found.name + "."), test


PAGES, DOCSTRINGS = dict(pages()), dict(docstrings())


def test_the_programs_are_found():
    assert {"README.md", "extending.md"} <= set(PAGES) and {"minimize", "CMAES"} <= set(DOCSTRINGS)


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.nnx] * ("nnx" in v)) for k, v in PAGES.items()]
)
def test_a_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(PAGES[name], name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DOCSTRINGS[name].globs = {"ep": ep, "jax": jax, "jnp": jnp}
    outcome = doctest.DocTestRunner().run(DOCSTRINGS[name])
    assert outcome.attempted and not outcome.failed
