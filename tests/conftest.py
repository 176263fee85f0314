import gc
import importlib.metadata
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from tests import tiers


def _set_environment():
    """The tests spend their time compiling. Their subprocesses inherit these settings."""
    usual = {
        "MPLBACKEND": "agg",
        # The workers of pytest-xdist fill the cores, so further threads would only wait.
        "OPENBLAS_NUM_THREADS": "1",
        # A program that another test, process or run has compiled comes from the disk.
        "JAX_COMPILATION_CACHE_DIR": str(Path(__file__).parents[1] / ".jax_cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    }
    if importlib.metadata.version("jax").startswith("0.10."):  # twice as quick, and then gone
        usual["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
    os.environ.update(usual | dict(os.environ))


_set_environment()
import jax  # noqa: E402

from tests.helpers import release_programs  # noqa: E402

signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit it ignored
jax.config.update("jax_num_cpu_devices", 8)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def x64():
    # Not the context manager: host callbacks run on other threads, which would not see it.
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def full_xla():
    """For tests that spend their time running."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(autouse=True)
def _real_compiler(request):
    if os.environ.get("FULL_XLA") == "1" and request.node.get_closest_marker("numerical"):
        request.getfixturevalue("full_xla")


@pytest.fixture(autouse=True)
def _small_heap():
    """JAX's check for leaks collects garbage dozens of times, which must not search its caches."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        tiers.mark(item)
    # Tracing makes objects by the million, which the collector would go through again and again.
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"JAX {jax.__version__}")


def pytest_sessionfinish():
    gc.freeze()  # or pytest would search them all, several times


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    yield
    release_programs()


@pytest.fixture
def nnx():
    """Flax's NNX reads JAX's private names, and does not import beside the newest JAX."""
    return importlib.import_module("flax.nnx")
