"""The package as a whole: its layers, its exports and its documentation."""

import inspect
import re
import tomllib

import evojax_pop as ep
from tests.helpers import ROOT, output_of, start_python


def test_importing_touches_no_device_no_setting_and_no_peer():
    source = """
        jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
        print(jax.device_count(), jax.config.jax_enable_x64)
        peers = {"evosax", "cma", "deap", "pymoo", "optuna", "matplotlib", "scipy.optimize", "dask"}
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


def test_the_oldest_versions_that_are_tested_are_the_oldest_allowed():
    allowed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = re.findall(r"^(\w+)==(.*)", (ROOT / ".ci/oldest.txt").read_text(), re.MULTILINE)
    assert {name for name, _ in pins} >= {"jax", "jaxlib"}
    assert {f"{name}>={version}" for name, version in pins} <= {d.split(",")[0] for d in allowed}


def test_the_reference_names_every_export_without_being_built():
    table = (ROOT / "docs/api.md").read_text().partition(":::")[0]
    assert set(ep.__all__) <= set(re.findall(r"`(\w+)`", table))
