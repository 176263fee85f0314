import os

import jax
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "agg")
# The tests spend their time compiling, and the library's results must not depend on the optimizer.
jax.config.update("jax_disable_most_optimizations", os.environ.get("FULL_XLA") != "1")
jax.config.update("jax_num_cpu_devices", 8)

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def x64():
    # Not the context manager: host callbacks run on other threads, which would not see it.
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of loaded programs would exhaust the process's memory mappings."""
    yield
    jax.clear_caches()
