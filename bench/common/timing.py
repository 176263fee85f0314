"""What the benchmarks share: timing, and writing results."""

import importlib.metadata
import json
import os
import platform
import time
from pathlib import Path

import jax
import numpy as np

RESULTS = Path(__file__).parents[1] / "results"


def machine():
    """The device and the versions that a figure was measured with."""
    device = jax.devices()[0]
    name = device.device_kind
    if device.platform == "cpu":
        info = Path("/proc/cpuinfo")
        lines = info.read_text().splitlines() if info.exists() else []
        models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
        name = f"{os.cpu_count()} cores of {models[0] if models else platform.machine()}"
    return f"{device.platform}: {name}; JAX {jax.__version__}"


def version(package):
    return f"{package} {importlib.metadata.version(package)}"


def compile_program(function, *args):
    """The compiled function, and the seconds that tracing and compiling it took."""
    jax.clear_caches()
    started = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    return program, time.perf_counter() - started


def peak_bytes(program):
    """What XLA allocates for a compiled program: arguments, outputs and temporaries."""
    sizes = program.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def race(calls, seconds=1.0, least_rounds=3):
    """Each call's median time. They take turns, so that a noisy spell hits all of them."""
    times = [[] for _ in calls]
    for call in calls:
        jax.block_until_ready(call())
    deadline = time.perf_counter() + seconds
    while len(times[0]) < least_rounds or time.perf_counter() < deadline:
        for call, own in zip(calls, times, strict=True):
            started = time.perf_counter()
            jax.block_until_ready(call())
            own.append(time.perf_counter() - started)
    return [float(np.median(own)) for own in times]


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def row(*cells):
    """One line of a Markdown table."""
    text = lambda cell: f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell)
    return "| " + " | ".join(map(text, cells)) + " |"


def header(*names):
    return f"\n{row(*names)}\n|" + "---|" * len(names)


def print_row(*cells):
    print(row(*cells), flush=True)


def print_header(*names):
    print(header(*names))


def save(name, rows):
    RESULTS.mkdir(exist_ok=True)
    record = {"machine": machine(), "rows": rows}
    (RESULTS / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
