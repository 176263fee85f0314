"""Time and memory for each individual as the population grows: python -m bench.speed.scaling"""

from bench.common import timing
from bench.speed import evosax_grid

DIMENSION, GENERATIONS = 10, 20

if __name__ == "__main__":
    print(f"{timing.machine()}. {DIMENSION}-D Rosenbrock, operators as in bench.speed.")
    timing.print_header("Algorithm", "Population", "ms a generation", "ns each", "Bytes each")
    for name in ("DE", "PSO", "GA"):
        for size in (10_000, 100_000, 1_000_000):
            run = evosax_grid.our_run(evosax_grid.PAIRS[name][0](size), DIMENSION, GENERATIONS)
            call, _, megabytes = evosax_grid.prepare(run, runs=1)
            seconds = timing.race([call])[0] / GENERATIONS
            timing.print_row(
                name, f"{size:,}", 1e3 * seconds, 1e9 * seconds / size, 1e6 * megabytes / size
            )
