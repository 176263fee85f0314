"""What a user waits for outside `jit`, beside pycma: python -m bench.speed.latency [part ...]

- first: the first answer to 1e-8, in a fresh process after imports, with and without a disk cache.
- limits: what the same call compiles and takes when only its limit has changed.
- ask: one round of ask and tell from plain Python.
- host: the library's own time for a step of a host function.
- default: the compiled default's time for each evaluation, over that of CMAES.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import tempfile
import time

import cma
import jax
import numpy as np

import evojax_pop as ep
from bench.common import timing

TARGET, BUDGET, SEEDS = 1e-8, 100_000, 7
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(axis=-1)


def ellipsoid(x):
    return (np.logspace(0, 6, 10) * (ROTATION @ (x - 1.5)) ** 2).sum()


def ridge(x):
    """Not smooth, so the descent may not finish it, and then the portfolio is compiled too."""
    return abs(ROTATION @ (x - 1.5)).sum() ** 2


def sphere(x):
    return (x * x).sum(axis=-1)


def seconds_of(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def our_answer(fun, seed, max_evals=BUDGET):
    result = ep.minimize(fun, ep.Box(-5, 5, shape=10), key=seed, target=TARGET, max_evals=max_evals)
    return np.asarray(result.x), float(result.fun)


def first_answer(side, fun, seed, cache=None):
    if side == "float64, cached":
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    started = time.perf_counter()
    if side == "pycma":
        rng = np.random.default_rng(seed)
        options = {"bounds": [-5, 5], "ftarget": TARGET, "seed": seed + 1, "verbose": -9}
        value = cma.fmin2(fun, lambda: rng.uniform(-4, 4, 10), 2, options, restarts=9)[1].best.f
    else:
        jax.config.update("jax_enable_x64", side != "float32")
        value = our_answer(fun, seed)[1]
    return time.perf_counter() - started, value <= TARGET


def in_a_fresh_process(*call):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(*call).result()


def first():
    timing.print_header("Function", "Side", "Median, s", "Worst, s", "Over pycma", "Solved")
    sides = "pycma", "float64", "float32", "float64, cached"
    for fun, seeds in (rosenbrock, SEEDS), (ellipsoid, 3), (ridge, 3):
        with tempfile.TemporaryDirectory() as cache:
            answer = functools.partial(in_a_fresh_process, first_answer)
            answer(sides[-1], fun, seeds, cache)
            runs = [[answer(side, fun, seed, cache) for side in sides] for seed in range(seeds)]
        medians = np.median(runs, axis=0)[:, 0]
        for side, median, own in zip(sides, medians, np.swapaxes(runs, 0, 1), strict=True):
            figures = median, own[:, 0].max(), median / medians[0], f"{own[:, 1].mean():.0%}"
            timing.print_row(fun.__name__, side, *figures)


def limits():
    compiles = []
    note = lambda event, *_, **__: compiles.append("backend_compile" in event)
    jax.monitoring.register_event_duration_secs_listener(note)
    steps = lambda count: ep.minimize(sphere, ep.Box(-5, 5, 10), ep.DE(), generations=count).x
    timing.print_header("Call", "Programs compiled", "ms")
    for name, call in {
        "The default, max_evals": lambda count: our_answer(rosenbrock, 1, 100 * count),
        "DE, generations": steps,
    }.items():
        call(1000)
        compiles.clear()
        times = [seconds_of(functools.partial(call, count)) for count in (300, 700, 2000)]
        timing.print_row(name, sum(compiles), 1e3 * float(np.median(times)))


def our_rounds(fun, size, count):
    algorithm = ep.CMAES()
    first = algorithm.init(0, ep.Box(-5, 5, shape=size))

    def rounds():
        state = first
        for _ in range(count):
            state = algorithm.tell(state, fun(np.asarray(algorithm.ask(state), float)))
        return state

    return rounds


def pycma_rounds(fun, size, count, **options):
    def rounds():
        search = cma.CMAEvolutionStrategy(np.zeros(size), 3, {"verbose": -9, "seed": 1} | options)
        for _ in range(count):
            points = search.ask()
            search.tell(points, fun(np.array(points)).tolist())

    return rounds


def ask():
    peers = "pycma in the box, us", "Speed-up", "pycma unbounded, us", "Speed-up"
    timing.print_header("Function", "Dimension", "Ours, us", *peers)
    for case in (rosenbrock, 10, 300), (sphere, 10, 150), (rosenbrock, 40, 300):
        calls = [our_rounds(*case), pycma_rounds(*case, bounds=[-5, 5]), pycma_rounds(*case)]
        ours, boxed, free = (1e6 * each / case[2] for each in timing.race(calls, seconds=5))
        timing.print_row(case[0].__name__, case[1], ours, boxed, boxed / ours, free, free / ours)


def host():
    mixed = {"x": ep.Box(-5, 5, shape=8), "n": ep.Integer(1, 99), "c": ep.Choice(["a", "b", "c"])}
    box, norm, count = ep.Box(-5, 5, shape=10), lambda x: float(x @ x), 2000
    timing.print_header("Algorithm", "Space", "Points a step", "Our own time, us")
    for name, algorithm, space, fun in [
        ("CMAES", ep.CMAES(), box, norm),
        ("DE", ep.DE(), box, norm),
        ("The default", None, box, norm),
        ("CMAES", ep.CMAES(), mixed, lambda p: norm(p["x"]) + p["n"] + (p["c"] == "a")),
    ]:
        run = functools.partial(ep.minimize, ep.on_host(fun), space, algorithm, generations=count)
        result = run()
        point, calls = result.x, int(result.nfev)
        whole, own = timing.race([run, lambda f=fun, x=point, n=calls: sum(f(x) for _ in range(n))])
        label = "10 reals" if space is box else "mixed"
        timing.print_row(name, label, calls // count, 1e6 * (whole - own) / count)


def default():
    timing.print_header("Function", "Dimension", "Default, ns", "CMAES, ns", "Ratio", "Under jit")
    for problem in ep.problems.rosenbrock(10), ep.problems.rastrigin(10), ep.problems.sphere(30):
        space, cmaes = problem.space, ep.CMAES()
        steps = BUDGET // cmaes.batch_size(space)
        solve = lambda key, *a, p=problem, **k: ep.minimize(p, p.space, *a, key=key, **k).fun
        runs = [
            functools.partial(solve, max_evals=BUDGET),
            functools.partial(solve, algorithm=cmaes, generations=steps),
        ]
        calls = [functools.partial(run, 0) for run in (*runs, *map(jax.jit, runs))]
        own, plain, *jitted = (1e9 / BUDGET * each for each in timing.race(calls, seconds=4))
        timing.print_row(problem.name, space.size, own, plain, own / plain, jitted[0] / jitted[1])


PARTS = {part.__name__: part for part in (first, limits, ask, host, default)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="|".join(PARTS))
    print(f"{timing.machine()}; {timing.version('cma')}.")
    for name in parser.parse_args().parts:
        PARTS[name]()
