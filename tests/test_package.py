"""The package as a whole: its layers, its exports and its documentation."""

import doctest
import importlib
import inspect
import pkgutil
import re
import tomllib

import jax
import jax.numpy as jnp
import pytest

import evojax_pop as ep
from tests.helpers import ROOT, output_of, start_python

MODULES = [module.name for module in pkgutil.walk_packages(ep.__path__, "evojax_pop.")]
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in path.read_text()
]


def test_importing_touches_no_device_no_setting_and_no_peer():
    source = """
        jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
        print(jax.device_count(), jax.config.jax_enable_x64)
        peers = {"evosax", "cma", "deap", "pymoo", "optuna", "matplotlib", "scipy.optimize"}
        print(*peers & set(sys.modules))
    """
    assert output_of(start_python(source)).split() == ["3", "False"]


def public(module=ep):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public(value) if inspect.ismodule(value) else [value]


def test_every_public_name_is_documented():
    for value in public():
        assert value.__doc__ and not value.__doc__.startswith(value.__name__ + "("), value
        if inspect.isclass(value) and ep.Algorithm in value.__mro__[1:]:
            assert ">>>" in value.__doc__ and "Reference:" in value.__doc__, value


@pytest.mark.parametrize(
    "name", [n for n in MODULES if ">>>" in inspect.getsource(importlib.import_module(n))]
)
def test_docstring_examples(name):
    outcome = doctest.testmod(
        importlib.import_module(name), globs={"ep": ep, "jax": jax, "jnp": jnp}
    )
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    """A page's blocks run in order, in one namespace. Those fenced as `py` need other machines."""
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    exec(compile("\n".join(blocks), str(page), "exec"), {"__name__": "__main__"})


def test_the_oldest_versions_that_are_tested_are_the_oldest_allowed():
    allowed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = re.findall(r"^(\w+)==(.*)", (ROOT / ".ci/oldest.txt").read_text(), re.MULTILINE)
    assert {name for name, _ in pins} >= {"jax", "jaxlib"}
    assert {f"{name}>={version}" for name, version in pins} <= {d.split(",")[0] for d in allowed}


def test_the_reference_names_every_export_without_being_built():
    table = (ROOT / "docs/api.md").read_text().partition(":::")[0]
    assert set(ep.__all__) <= set(re.findall(r"`(\w+)`", table))
