"""What workers get from the caller: JAX's settings, and a share of the machine."""

import os
from typing import Any

import jax
import loky

# Those that a thread can set for itself, with JAX's defaults.
_OF_A_THREAD = {
    "enable_x64": False,
    "default_matmul_precision": None,
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "debug_nans": False,
    "debug_infs": False,
}
_OF_A_PROCESS = (
    "compilation_cache_dir",
    "disable_jit",
    "num_cpu_devices",
    "persistent_cache_min_compile_time_secs",
    "platform_name",
    "platforms",
    "random_seed_offset",
)
_BLAS = "OPENBLAS", "MKL", "BLIS"
_OTHER_THREADS = "OMP_NUM_THREADS", "NUMEXPR_NUM_THREADS", "NUMBA_NUM_THREADS"
_GPU_MEMORY = "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"


def _current() -> dict[str, Any]:
    values = {name: getattr(jax, name).value for name in _OF_A_THREAD}
    return {name: getattr(value, "value", value) for name, value in values.items()}


def unusual_settings() -> dict[str, Any]:
    """Those of JAX in this thread that differ from its defaults."""
    return {name: value for name, value in _current().items() if value != _OF_A_THREAD[name]}


def environment(workers: int) -> dict[str, str]:
    """The variables for one of so many processes. The user's own come first, except for JAX's."""
    cores = str(max(loky.cpu_count() // workers, 1))
    shares = dict.fromkeys((*_OTHER_THREADS, "VECLIB_MAXIMUM_THREADS"), cores)
    if "OMP_NUM_THREADS" not in os.environ:  # which these would overrule
        shares |= {f"{library}_NUM_THREADS": cores for library in _BLAS}
    if "NPROC" not in os.environ:
        shares["PJRT_NPROC"] = cores  # XLA's threads on the CPU
    if not any(name in os.environ for name in _GPU_MEMORY):
        shares["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    values = jax.config.values
    settings = _current() | {name: values.get(f"jax_{name}") for name in _OF_A_PROCESS}
    of_jax = {f"JAX_{name.upper()}": str(v) for name, v in settings.items() if v not in (None, "")}
    return shares | dict(os.environ) | of_jax
