"""Bytes exchanged in one generation on a mesh, read from the compiled HLO.

    python -m bench.speed.communication

The devices are simulated and nothing is run, so the figures hold for the program, not a network.
"""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing

_COLLECTIVE = re.compile(
    r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


def compiled_run(algorithm, dimension, devices):
    mesh = devices and jax.sharding.Mesh(np.array(jax.devices()[:devices]), ("devices",))
    space, f = ep.Unbounded(np.zeros(dimension)), lambda x: jnp.sum((x - 1) ** 2)
    run = lambda key: ep.minimize(f, space, algorithm, key=key, generations=50, mesh=mesh).fun
    return jax.jit(run).lower(0).compile()


def collectives(program):
    """For each collective: its kind, the bytes of its result on a device, and where it runs."""
    found = []
    for line in program.as_text().splitlines():
        if match := _COLLECTIVE.search(line):
            arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", match[1])
            sizes = (
                int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
                for bits, shape in arrays
            )
            place = "rarely" if "/cond/" in line else "loop" if "/while/" in line else "once"
            found.append((match[2], sum(sizes), place))
    return found


def main():
    counts, size, dimension = (8, 64, 1024), 16_384, 1000
    jax.config.update("jax_num_cpu_devices", max(counts))
    print(f"Population {size}, {dimension} dimensions; result bytes of collectives on one device.")
    timing.print_header("Algorithm", *(f"{count} devices" for count in counts))
    algorithms = {kind.__name__: kind(size) for kind in (ep.DE, ep.OpenES, ep.PGPE, ep.SNES)}
    algorithms["Islands of DE(16)"] = ep.Islands(ep.DE(16), n_islands=size // 16)
    for name, algorithm in algorithms.items():
        cells = []
        for count in counts:
            found = collectives(compiled_run(algorithm, dimension, count))
            often = sum(size for _, size, place in found if place == "loop")
            rarely = sum(size for _, size, place in found if place == "rarely")
            cells.append(f"{often:,}" + (f" + {rarely:,} a migration" if rarely else ""))
        timing.print_row(name, *cells)


if __name__ == "__main__":
    main()
