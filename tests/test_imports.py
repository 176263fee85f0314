"""Imports point down the layers and form no circle, those for annotations included."""

import ast
import graphlib
import importlib
import re
import sys

import evojax_pop as ep
from tests.helpers import ROOT

LAYERS = (
    "kernels support core spaces operators algorithms wrappers default storage run study tuning"
)
LAYERS += " indicators problems plot integrations"
REQUIRED = {
    "cloudpickle",
    "jax",
    "loky",
    "numpy",
    "optax",
    "safetensors",
    "tqdm",
    "filelock",
    "evojax_pop",
}
EXTRAS = {"matplotlib": "evojax_pop.plot", "distributed": "evojax_pop.support.pools.dask_clients"}
EXTRAS["scipy"] = "evojax_pop.study.result"  # required, but also a peer
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("evojax_pop/**/*.py")
}


def imports(module):
    """The modules that any statement imports, be it in a function or under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(SOURCES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in SOURCES else node.module


GRAPH = {module: set(imports(module)) for module in SOURCES}


def layer(module):
    name = module.partition(".")[2].partition(".")[0]
    return len(LAYERS) if name in ("", "__main__") else LAYERS.split().index(name)


def test_imports_point_down():
    for module, imported in GRAPH.items():
        for other in imported & set(SOURCES):
            assert layer(other) <= layer(module), f"{module} imports {other}"


def test_there_is_no_circle():
    assert set(SOURCES) <= set(graphlib.TopologicalSorter(GRAPH).static_order())


def test_only_integrations_import_peers():
    for module, imported in GRAPH.items():
        others = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names - REQUIRED
        if not module.startswith("evojax_pop.integrations"):
            assert all(module.startswith(EXTRAS.get(name, ())) for name in others), module
        assert not any(name.startswith("jax._") for name in imported), module


def test_only_the_migrations_know_of_earlier_releases():
    for module, path in SOURCES.items():
        if not module.startswith("evojax_pop.storage.migrations"):
            source = path.read_text().replace(f'__version__ = "{ep.__version__}"', "")
            assert not re.search(r"\b0[._]\d[._]0\b", source), module


def test_no_hook_of_an_algorithm_is_found_by_its_name():
    for module, path in SOURCES.items():
        found = re.findall(
            r"(?:has|get)attr\(\s*[\w.]*(?:algorithm|inner|member)\b", path.read_text()
        )
        assert not found, module


def test_the_run_knows_no_algorithm_by_name():
    for module in (name for name in SOURCES if name.startswith("evojax_pop.run")):
        for value in vars(importlib.import_module(module)).values():
            if isinstance(value, type) and issubclass(value, ep.Algorithm):
                assert value.batch_size is ep.Algorithm.batch_size, f"{module} imports {value}"
