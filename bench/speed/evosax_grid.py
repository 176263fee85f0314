"""Our time beside evosax's: jitted scans on float32 Rosenbrock with the same operators and sizes.

    python -m bench.speed [--algorithms DE PSO] [--shapes grid|large] [--save]

We run `minimize` inside Box(-5, 5); evosax has no bounds. Both return the best value and point,
so XLA drops our history and evosax's metrics alike. The floor is the same scan with only the
objective and one pass over the population.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import optax

import evojax_pop as ep
from bench.common import timing

# (runs, population, dimension, generations)
SHAPES = {
    "grid": [(1, 32, 10, 1000), (256, 32, 10, 100), (1, 1024, 128, 50)],
    "large": [(1, 65_536, 10, 10), (1, 64, 1000, 40), (4096, 32, 10, 20)],
}
HEADLINE = ["DE", "PSO", "GA", "CMAES"]
SIGMA = 0.1  # of the box's width: evosax's default standard deviation of 1


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def textbook_ga(size):
    return ep.GA(
        size,
        selection=ep.selection.Truncation(size // 2),
        crossover=ep.crossover.Uniform(),
        mutation=ep.mutation.Gaussian(SIGMA, rate=1.0),
        crossover_rate=1.0,
        replacement=ep.replacement.Generational(),
    )


# Our algorithm for a population size; evosax's class and its arguments; evosax's parameters.
PAIRS = {
    "DE": (lambda n: ep.DE(n, F=0.8, CR=0.9), ("DifferentialEvolution", {}), {"elitism": False}),
    "PSO": (lambda n: ep.PSO(n, 0.75, 1.5, 2.0), ("PSO", {}), {}),
    "GA": (textbook_ga, ("SimpleGA", {}), {"crossover_rate": 0.5}),
    "CMAES": (lambda n: ep.CMAES(n, SIGMA), ("CMA_ES", {}), {}),
    "SepCMAES": (lambda n: ep.SepCMAES(n, SIGMA), ("Sep_CMA_ES", {}), {}),
    "LMMAES": (lambda n: ep.LMMAES(n, SIGMA), ("LM_MA_ES", {}), {}),
    "SNES": (lambda n: ep.SNES(n, SIGMA), ("SNES", {}), {}),
    "OpenES": (
        lambda n: ep.OpenES(n, SIGMA, learning_rate=0.01),
        ("Open_ES", {"optimizer": optax.adam(0.1)}),
        {},
    ),
    "PGPE": (
        lambda n: ep.PGPE(n, SIGMA, learning_rate=1.0),
        ("PGPE", {"optimizer": optax.sgd(1.0)}),
        {},
    ),
}


def our_run(algorithm, dimension, generations):
    def run(key):
        space = ep.Box(-5.0, 5.0, shape=(dimension,))
        result = ep.minimize(rosenbrock, space, algorithm, key=key, generations=generations)
        return result.fun, result.x

    return run


def evosax_run(name, size, dimension, generations):
    import evosax.algorithms as evosax  # our own side is also timed where it is missing
    from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

    _, (kind, arguments), settings = PAIRS[name]
    solver = getattr(evosax, kind)(population_size=size, solution=jnp.zeros(dimension), **arguments)
    params = solver.default_params.replace(**settings)

    def generation(state, key):
        ask_key, tell_key = jax.random.split(key)
        xs, state = solver.ask(ask_key, state, params)
        return solver.tell(tell_key, xs, jax.vmap(rosenbrock)(xs), state, params)[0], None

    def run(key):
        points_key, init_key, loop_key = jax.random.split(key, 3)
        uniform = functools.partial(jax.random.uniform, points_key, minval=-5, maxval=5)
        if isinstance(solver, PopulationBasedAlgorithm):  # its init takes the first generation
            xs = uniform((size, dimension))
            state = solver.init(init_key, xs, jax.vmap(rosenbrock)(xs), params)
            steps = generations - 1
        else:
            state, steps = solver.init(init_key, uniform((dimension,)), params), generations
        state, _ = jax.lax.scan(generation, state, jax.random.split(loop_key, steps))
        return state.best_fitness, state.best_solution

    return run


def floor_run(size, dimension, generations):
    def generation(xs, _):
        return 0.999 * xs + 1e-9 * jax.vmap(rosenbrock)(xs)[:, None], None

    def run(key):
        xs = ep.Box(-5.0, 5.0, shape=(dimension,)).sample(key, size)
        return jax.lax.scan(generation, xs, length=generations)[0]

    return run


def prepare(run, runs):
    """A call of the compiled program, the seconds to compile it, and its memory."""
    keys = jax.random.split(jax.random.key(0), runs) if runs > 1 else jax.random.key(0)
    program, seconds = timing.compile_program(jax.vmap(run) if runs > 1 else run, keys)
    return functools.partial(program, keys), seconds, timing.peak_bytes(program) / 1e6


def compare(name, shape):
    runs, size, dimension, generations = shape
    sides = {
        "ours": our_run(PAIRS[name][0](size), dimension, generations),
        "floor": floor_run(size, dimension, generations),
    }
    if not (name == "DE" and size > 10_000):  # evosax's DE needs population^2 numbers: 17 GB each
        sides["evosax"] = evosax_run(name, size, dimension, generations)
    calls, compiles, megabytes = zip(*(prepare(run, runs) for run in sides.values()), strict=True)
    row = {"algorithm": name, "shape": shape}
    for side, *figures in zip(sides, timing.race(calls), compiles, megabytes, strict=True):
        row[side] = {"us": 1e6 * figures[0] / generations, "compile": figures[1], "mb": figures[2]}
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--algorithms", nargs="+", choices=PAIRS, default=list(PAIRS))
    parser.add_argument("--shapes", choices=SHAPES, default="grid")
    parser.add_argument("--save", action="store_true", help="write bench/results")
    options = parser.parse_args()
    print(f"{timing.machine()}; {timing.version('evosax')}. Times are per generation.")
    timing.compile_program(floor_run(2, 2, 2), 0)  # so that neither side pays for start-up
    timing.print_header(
        *("Algorithm", "Shape", "Ours, us", "evosax, us", "Speed-up", "Floor, us", "Ours / floor"),
        *("Compile, s: ours", "evosax", "Memory, MB: ours", "evosax"),
    )
    rows, gains = [], {}
    for name in options.algorithms:
        for shape in SHAPES[options.shapes]:
            rows.append(row := compare(name, shape))
            ours, floor = row["ours"], row["floor"]["us"]
            theirs = row.get("evosax", dict.fromkeys(ours, "n/a"))
            gain = theirs["us"] / ours["us"] if "evosax" in row else "n/a"
            gains.setdefault(name, []).extend([gain] * ("evosax" in row))
            timing.print_row(
                *(name, shape, ours["us"], theirs["us"], gain, floor, ours["us"] / floor),
                *(ours["compile"], theirs["compile"], ours["mb"], theirs["mb"]),
            )
    if set(HEADLINE) <= set(gains):
        gains[", ".join(HEADLINE)] = [gain for name in HEADLINE for gain in gains[name]]
    timing.print_header("Algorithm", "Speed-up, geometric mean")
    for name, own in gains.items():
        timing.print_row(name, timing.geometric_mean(own))
    if options.save:
        timing.save(f"speed-{options.shapes}", rows)


if __name__ == "__main__":
    main()
