"""The main algorithms and LowRankES beside evosax, at sizes that fill a GPU: make bench-gpu

With --small it runs on any device, which only shows that it works.
"""

import argparse
import contextlib
import functools
import io
import sys
from pathlib import Path

import jax

import evojax_pop as ep
from bench.common import models, timing
from bench.speed import evosax_grid as grid
from bench.speed import models as model_steps

# (runs, population, dimension, generations), and (width, members, rows for each member)
SHAPES = [(1, 8192, 1024, 100), (4096, 64, 32, 100), (1, 262_144, 32, 20)]
MODELS = [(1024, 512, 16), (1024, 8192, 16), (4096, 4096, 16)]
SMALL_SHAPES, SMALL_MODELS = [(2, 16, 4, 5)], [(16, 8, 2)]


def _if_it_fits(make):
    """The call that `make` compiles, or None if the device has no room for it."""
    try:
        call = make()[0]
        jax.block_until_ready(call())
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return None
    return call


def _cells(makers, steps, seconds):
    """Our milliseconds for a step, evosax's, and the speed-up."""
    calls = [_if_it_fits(make) for make in makers]
    found = iter(timing.race([call for call in calls if call], seconds))
    ours, theirs = (1e3 * next(found) / steps if call else "out of memory" for call in calls)
    return ours, theirs, theirs / ours if all(calls) else ""


def rows(names, is_small):
    seconds = 0 if is_small else 2
    for name in names:
        for runs, size, dimension, steps in SMALL_SHAPES if is_small else SHAPES:
            ours = grid.our_run(grid.PAIRS[name][0](size), dimension, steps)
            sides = ours, grid.evosax_run(name, size, dimension, steps)
            makers = [functools.partial(grid.prepare, run, runs) for run in sides]
            yield name, f"{runs:,}", f"{size:,}", f"{dimension:,}", *_cells(makers, steps, seconds)
    for width, members, count in SMALL_MODELS if is_small else MODELS:
        weights, loss, data = models.dense(width)
        sides = (model_steps.ours, ep.LowRankES(members)), (model_steps.evosax, members)
        makers = [functools.partial(*side, weights, loss, data(count)) for side in sides]
        sizes = f"{members:,}", f"{ep.Unbounded(weights).size:,}"
        yield "LowRankES, beside Open_ES", 1, *sizes, *_cells(makers, 1, seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="tiny sizes, on a CPU too")
    parser.add_argument(
        "--algorithms", nargs="*", choices=grid.PAIRS, default=[*grid.HEADLINE, "OpenES"]
    )
    parser.add_argument("--output", type=Path, default=Path("bench-gpu.md"))
    options = parser.parse_args()
    if jax.default_backend() == "cpu" and not options.small:
        sys.exit("JAX finds no GPU here. `make bench-gpu SMALL=1` runs tiny sizes on the CPU.")
    options.output.write_text("")

    def write(printer, *cells):
        """Line by line, so that an interrupted run keeps its rows."""
        with contextlib.redirect_stdout(io.StringIO()) as text:
            printer(*cells)
        print(text.getvalue(), end="", flush=True)
        with options.output.open("a") as file:
            file.write(text.getvalue())

    note = " The sizes are too small to tell anything." if options.small else ""
    write(print, f"{timing.machine()}; {timing.version('evosax')}. Times are for one step.{note}")
    sizes = "Algorithm", "Runs", "Members", "Variables"
    write(timing.print_header, *sizes, "Ours, ms", "evosax, ms", "Speed-up")
    for cells in rows(options.algorithms, options.small):
        write(timing.print_row, *cells)
    print(f"\nThe table is in {options.output}.")


if __name__ == "__main__":
    main()
