"""Our time beside pygmo's C++ and EvoX's PyTorch: python -m bench.speed.peers [pygmo] [evox]

Both are optional: `make bench-peers` installs them. Each side uses its own compiled objective,
and no side's compiling is timed. We run inside a box. From plain Python we also pay for the call's
checks and for the history, which XLA drops under `jit`.
"""

import argparse
import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing


def rosenbrock(xp, x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def rastrigin(xp, x):
    return (x * x + 10 - 10 * xp.cos(2 * np.pi * x)).sum(-1)


OURS = {
    "DE": lambda size: ep.DE(size, F=0.8, CR=0.9),
    "PSO": ep.PSO,
    "CMAES": lambda size: ep.CMAES(size, 0.3),
}
OUR_COLUMNS = "Ours under jit, us", "Speed-up", "From Python, us", "Speed-up"


def ours(name, fun, bounds, size, generations):
    f, space, algorithm = functools.partial(fun, jnp), ep.Box(*bounds), OURS[name](size)
    return lambda key=0: ep.minimize(f, space, algorithm, key=key, generations=generations).fun


def beside_pygmo():
    import pygmo

    # Few enough generations that neither side has converged, which would end pygmo's CMA-ES.
    theirs = {
        "DE": (2000, functools.partial(pygmo.de, F=0.8, CR=0.9, variant=7, ftol=0, xtol=0)),
        "PSO": (2000, functools.partial(pygmo.pso, neighb_type=1)),
        "CMAES": (2000, functools.partial(pygmo.cmaes, sigma0=0.3, ftol=0, xtol=0)),
    }
    print(f"\n{timing.version('pygmo')}, float64.")
    timing.print_header("Algorithm", "Function", "Shape", "pygmo, us", *OUR_COLUMNS)
    cases = (rosenbrock, 40, 10), (rastrigin, 40, 10), (rosenbrock, 200, 30)
    for name, (generations, maker) in theirs.items():
        for fun, size, dimension in cases:
            problem = pygmo.problem(getattr(pygmo, fun.__name__)(dimension))
            first = pygmo.population(problem, size, seed=0)
            evolve = lambda m=maker, g=generations, p=first: pygmo.algorithm(m(g, seed=0)).evolve(p)
            done = (evolve().problem.get_fevals() - size) // size
            with jax.enable_x64():
                run = ours(name, fun, problem.get_bounds(), size, generations)
                calls = [lambda e=evolve: e().champion_f, functools.partial(jax.jit(run), 0), run]
                other, *own = 1e6 * np.array(timing.race(calls, 2)) / [done, *[generations] * 2]
            cells = (cell for time in own for cell in (time, other / time))
            timing.print_row(name, fun.__name__, (size, dimension), other, *cells)


def evox_steps(name, fun, size, dimension, generations, compiles):
    import torch
    from evox import algorithms, core, workflows

    class Problem(core.Problem):
        def evaluate(self, xs):
            return fun(torch, xs)

    end = torch.full((dimension,), 5.0)
    algorithm = {
        "DE": lambda: algorithms.DE(size, -end, end, differential_weight=0.8),
        "PSO": lambda: algorithms.PSO(size, -end, end),
        "CMAES": lambda: algorithms.CMAES(0 * end, 3.0, size),
    }[name]()
    workflow = workflows.StdWorkflow(algorithm, Problem())
    workflow.init_step()
    torch.compiler.reset()
    step = core.compile(workflow.step) if compiles else workflow.step
    step()
    return lambda: [step() for _ in range(generations)]


def beside_evox():
    print(f"\n{timing.version('evox')}, {timing.version('torch')}, float32.")
    timing.print_header("Algorithm", "Shape", "EvoX eager, us", "Compiled, us", *OUR_COLUMNS)
    for name in OURS:
        for size, dimension, generations in (32, 10, 300), (1024, 128, 30):
            bounds = np.full(dimension, -5.0), np.full(dimension, 5.0)
            shape = size, dimension, generations
            run = ours(name, rosenbrock, bounds, size, generations)
            calls = [evox_steps(name, rosenbrock, *shape, flag) for flag in (False, True)]
            calls += [functools.partial(jax.jit(run), 0), run]
            eager, compiled, *own = 1e6 * np.array(timing.race(calls, 3)) / generations
            cells = (cell for time in own for cell in (time, min(eager, compiled) / time))
            timing.print_row(name, (size, dimension), eager, compiled, *cells)


PEERS = {"pygmo": beside_pygmo, "evox": beside_evox}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("peers", nargs="*", default=list(PEERS), metavar="|".join(PEERS))
    print(f"{timing.machine()}. Times are per generation; a shape is (population, dimension).")
    for peer in parser.parse_args().peers:
        if importlib.util.find_spec(peer) is None:
            print(f"\n{peer} is not installed.")
        else:
            PEERS[peer]()
