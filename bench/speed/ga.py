"""The GA beside DEAP's and pymoo's, with matching operators: python -m bench.speed.ga

All use tournaments of 2, crossover at 0.9, and keep the best N of parents and children. Each
library's objective is written in the way that is fastest for it. Compile time is left out.
"""

import functools
import itertools
import random
import time

import jax
import jax.numpy as jnp
import numpy as np
from deap import algorithms, base, creator, tools
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.crossover.ux import UniformCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.mutation.pm import PM
from pymoo.operators.sampling import rnd
from pymoo.optimize import minimize

import evojax_pop as ep
from bench.common import timing

SIZE, SEEDS, RATE = 256, 7, 0.9
BITS, CITIES, REALS, WIDTH = 200, 30, 20, 5.12
POINTS = np.random.default_rng(0).random((CITIES, 2))
DISTANCES = np.linalg.norm(POINTS[:, None] - POINTS, axis=-1)
DISTANCE_LISTS = DISTANCES.tolist()


def zeros_left(xp, x):
    return BITS - x.sum(axis=-1)


def tour(xp, x):
    return xp.asarray(DISTANCES)[x, xp.roll(x, 1, axis=-1)].sum(axis=-1)


def rastrigin(xp, x):
    return ((x - 1) ** 2 + 10 - 10 * xp.cos(2 * np.pi * (x - 1))).sum(axis=-1)


bounded = functools.partial(functools.partial, low=-WIDTH, up=WIDTH)
TASKS = {
    "OneMax, 200 bits": {
        "generations": 40,
        "function": zeros_left,
        "ours": (ep.Bits(BITS), ep.crossover.Uniform(), ep.mutation.BitFlip()),
        "pymoo": (
            rnd.BinaryRandomSampling(),
            UniformCrossover(prob=RATE),
            BitflipMutation(prob_var=1 / BITS),
        ),
        "deap": (
            lambda: random.choices((0, 1), k=BITS),
            lambda x: BITS - sum(x),
            functools.partial(tools.cxUniform, indpb=0.5),
            functools.partial(tools.mutFlipBit, indpb=1 / BITS),
        ),
    },
    "Tour of 30 cities": {
        "generations": 150,
        "function": tour,
        "ours": (
            ep.Permutation(CITIES),
            ep.crossover.Order(),
            ep.mutation.Sometimes(ep.mutation.Inversion(), 0.3),
        ),
        "pymoo": (
            rnd.PermutationRandomSampling(),
            OrderCrossover(prob=RATE),
            InversionMutation(prob=0.3),
        ),
        "deap": (
            lambda: random.sample(range(CITIES), CITIES),
            lambda x: sum(DISTANCE_LISTS[a][b] for a, b in itertools.pairwise([x[-1], *x])),
            tools.cxOrdered,
            lambda x: tools.mutInversion(x) if random.random() < 0.3 else (x,),
        ),
    },
    "Rastrigin, 20-D": {
        "generations": 150,
        "function": rastrigin,
        "ours": (ep.Box(-WIDTH, WIDTH, REALS), ep.crossover.SBX(15), ep.mutation.Polynomial(20)),
        "pymoo": (
            rnd.FloatRandomSampling(),
            SBX(prob=RATE, eta=15),
            PM(prob=1, eta=20, prob_var=1 / REALS),
        ),
        "deap": (
            lambda: [random.uniform(-WIDTH, WIDTH) for _ in range(REALS)],
            lambda x: rastrigin(np, np.array(x)),
            bounded(tools.cxSimulatedBinaryBounded, eta=15),
            bounded(tools.mutPolynomialBounded, eta=20, indpb=1 / REALS),
        ),
    },
}


def ours(task):
    space, crossover, mutation = task["ours"]
    ga = ep.GA(SIZE, ep.selection.Tournament(2), crossover, mutation, RATE, ep.replacement.Plus())
    f = functools.partial(task["function"], jnp)
    run = jax.jit(
        lambda seed: ep.minimize(f, space, ga, key=seed, generations=task["generations"]).fun
    )
    run(0).block_until_ready()
    return run


def with_deap(task):
    make, evaluate, mate, mutate = task["deap"]
    toolbox = base.Toolbox()
    toolbox.register("mate", mate)
    toolbox.register("mutate", mutate)
    toolbox.register("clone", creator.Genome)  # far cheaper than the default deep copy

    def run(seed):
        random.seed(seed)
        parents, children = [], [creator.Genome(make()) for _ in range(SIZE)]
        for _ in range(task["generations"]):
            for child in children:
                child.fitness.values = (evaluate(child),)
            parents = tools.selBest(children + parents, SIZE)
            children = algorithms.varAnd(tools.selTournament(parents, SIZE, 2), toolbox, RATE, 1.0)
        return parents[0].fitness.values[0]

    return run


def with_pymoo(task):
    class Task(Problem):
        def _evaluate(self, x, out):
            out["F"] = task["function"](np, x)

    problem = Task(n_var=task["ours"][0].size, xl=-WIDTH, xu=WIDTH)
    sampling, crossover, mutation = task["pymoo"]
    ga = GA(SIZE, sampling, crossover=crossover, mutation=mutation, eliminate_duplicates=False)
    return lambda seed: minimize(problem, ga, ("n_gen", task["generations"]), seed=seed).F[0]


def main():
    creator.create("Cost", base.Fitness, weights=(-1.0,))
    creator.create("Genome", list, fitness=creator.Cost)
    print(f"{timing.machine()}; {timing.version('deap')}; {timing.version('pymoo')}.")
    timing.print_header(
        "Task", "Library", "Generations a second", "Our speed-up", "Best value: mean", "s.d."
    )
    for name, task in TASKS.items():
        runs = {"evojax_pop": ours(task), "DEAP": with_deap(task), "pymoo": with_pymoo(task)}
        measured = {library: [] for library in runs}
        for seed, (library, run) in itertools.product(range(SEEDS), runs.items()):
            started = time.perf_counter()
            measured[library].append((float(run(seed)), time.perf_counter() - started))
        rates = {
            k: task["generations"] / np.median(rows, axis=0)[1] for k, rows in measured.items()
        }
        for library, rate in rates.items():
            values = np.array(measured[library])[:, 0]
            timing.print_row(
                name, library, rate, rates["evojax_pop"] / rate, values.mean(), values.std()
            )


if __name__ == "__main__":
    main()
