"""The kernels and waits of one step, as XLA compiles it for an H100: python -m bench.gpu.census

It fails if a count is above its limit, or if a program has a hazard. A loop of unknown length
counts as one turn. --turns also counts with the turns that the same form takes on the CPU.
"""

import argparse
import multiprocessing
import sys

import jax

from bench.common.timing import print_header, print_row
from bench.gpu import compiler, portable
from bench.gpu.cases import CASES, QUICK
from bench.gpu.programs import Program

_EARLY, _CONVERGED, _WATCHED = 1, 300, 2  # steps


def _with_true_turns(program, start, step):
    """The greatest count among a few steps of a random population, and of a converged one."""
    count, plain, state, done, found = portable.turn_counter(step), jax.jit(step), start(), 0, []
    for first in _EARLY, _CONVERGED:
        counts = []
        for _ in range(done, first):
            state = plain(state)
        for _ in range(_WATCHED):
            turns, state = count(state)
            counts.append(program.count(turns))
        found.append(max(counts))
        done = first + _WATCHED
    return found


def row(job):
    """The cells, and what is wrong."""
    name, members, wants_turns = job
    case = CASES[name]
    start, step = case.made(members)
    traced = portable.with_labels(step) if wants_turns else step
    text, size = compiler.compiled(traced, jax.eval_shape(start))
    program = Program(text)
    counts = [program.count_of_a_turn() if case.is_a_whole_run else program.count()]
    faults = program.hazards()
    if counts[0].kernels > case.kernels or counts[0].waits > case.waits:
        faults.append(f"above {case.kernels} and {case.waits}")
    if wants_turns:
        has_loops = counts[0].waits and not case.is_a_whole_run
        counts += _with_true_turns(program, start, step) if has_loops else 2 * counts
    pairs = (f"{own.kernels:,.0f} and {own.waits:,.0f}" for own in counts)
    return (name, f"{members:,}", *pairs, f"{size / 1e6:,.0f}", program.copies(members)), faults


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="case")
    parser.add_argument("--members", type=int, nargs="+", help="instead of each case's own")
    parser.add_argument("--largest", action="store_true", help="only each case's largest size")
    parser.add_argument("--quick", action="store_true", help="the main cases, at their first size")
    parser.add_argument("--turns", action="store_true")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"no such case as {unknown}; there are {list(CASES)}")
    sizes = lambda name: options.members or CASES[name].sizes[-1 if options.largest else 0 :]
    jobs = [(name, size, options.turns) for name in options.names for size in sizes(name)]
    if options.quick:
        jobs = [(name, CASES[name].sizes[0], options.turns) for name in QUICK]
    print(f"JAX {jax.__version__}. These are a compiler's counts, and no times.")
    true = ("Random population", "Converged") if options.turns else ()
    print_header("Step", "Members", "Kernels and waits", *true, "MB", "Copies", "Faults")
    failures = 0
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        for cells, faults in pool.imap(row, jobs):
            print_row(*cells, ", ".join(faults))
            failures += bool(faults)
    sys.exit(f"{failures} steps have faults." if failures else 0)


if __name__ == "__main__":
    main()
