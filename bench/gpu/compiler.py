"""XLA's GPU compiler, for an H100 that need not be there. Nothing is run on it.

It needs the `census` extra and JAX 0.12 or later, and must be imported before JAX picks a backend.
"""

import importlib.util
import os
from pathlib import Path

import jax
from jax.experimental import topologies

jax.config.update("jax_platforms", "cpu")

# From NVIDIA's description of the H100 SXM5.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# The kernels are settled before their machine code, which is most of the compiler's time.
_UNPOLISHED = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}


def _offer_the_assembler():
    """The wheel of `ptxas` puts it on no path."""
    wheels = importlib.util.find_spec("nvidia")
    for folder in wheels.submodule_search_locations if wheels else ():
        for assembler in Path(folder).glob("*/bin/ptxas"):
            os.environ["PATH"] += os.pathsep + str(assembler.parent)


def _on_the_gpu():
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 7 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {fields} }}"
    )
    machine = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    return jax.sharding.NamedSharding(jax.sharding.Mesh(machine.devices[:1], "gpu"), jax.P())


def compiled(function, *args):
    """The optimized program as text, and the bytes that it needs on the device."""
    there = _on_the_gpu()
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), args)
    program = jax.jit(function).lower(*shapes).compile(_UNPOLISHED)
    sizes = program.memory_analysis()
    kinds = "argument", "temp", "output"
    return program.as_text(), sum(getattr(sizes, f"{kind}_size_in_bytes") for kind in kinds)


_offer_the_assembler()
