"""Time and memory for each individual as the population grows: python -m bench.scaling"""

from bench import speed, timing

DIMENSION, GENERATIONS = 10, 20

if __name__ == "__main__":
    print(f"{timing.machine()}. {DIMENSION}-D Rosenbrock, operators as in bench.speed.")
    timing.print_header("Algorithm", "Population", "ms a generation", "ns each", "Bytes each")
    for name in ("DE", "PSO", "GA"):
        for size in (10_000, 100_000, 1_000_000):
            run = speed.our_run(speed.PAIRS[name][0](size), DIMENSION, GENERATIONS)
            call, _, megabytes = speed.prepare(run, runs=1)
            seconds = timing.race([call])[0] / GENERATIONS
            timing.print_row(
                name, f"{size:,}", 1e3 * seconds, 1e9 * seconds / size, 1e6 * megabytes / size
            )
