"""Host functions on workers, beside nevergrad: python -m bench.speed.executors [part ...]

- overhead: the time for each evaluation of a function that costs nothing, on 2 workers.
- busy: the share of the time in which 32 workers are in a function that sleeps.
"""

import argparse
import concurrent.futures
import contextlib
import tempfile
import time
import warnings

import distributed
import loky
import nevergrad as ng
import numpy as np

import evojax_pop as ep
from bench.common import timing

SIZE, WIDTH, ROUNDS = 10, 32, 8
SPACE = ep.Box(-5, 5, shape=SIZE)


@contextlib.contextmanager
def executors(count):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        concurrent.futures.ThreadPoolExecutor(count) as threads,
        loky.ProcessPoolExecutor(count) as processes,
        distributed.LocalCluster(n_workers=2, threads_per_worker=count // 2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield {
            "Threads": {"executor": threads},
            "A process pool": {"executor": processes},
            "Dask": {"executor": client},
            "processes=True": {"workers": count, "processes": True},
        }


def nevergrad(f, executor, evaluations):
    """Its differential evolution, which hands out a new point as soon as a worker is free."""
    space = ng.p.Array(shape=(SIZE,), lower=-5, upper=5)
    optimizer = ng.optimizers.TwoPointsDE(space, evaluations, num_workers=WIDTH)
    is_dask = isinstance(executor, distributed.Client)
    optimizer.minimize(f, executor=executor.get_executor(pure=False) if is_dask else executor)


def overhead():
    count, large = 5 * WIDTH, (np.zeros(25_000_000),)
    f = lambda x, *args: float(x @ x)
    timing.print_header("Workers", "DE(32), ms", "With 200 MB in args, ms", "nevergrad, ms")
    with executors(2) as kinds:
        for name, where in kinds.items():
            own = ep.on_host(f, **where)
            run = lambda *args, own=own, n=count: ep.minimize(
                own, SPACE, ep.DE(WIDTH), max_evals=n, args=args
            )
            calls = [run, lambda run=run: run(*large), lambda run=run: run(*large, n=5 * count)]
            if "executor" in where:
                calls.append(lambda where=where: nevergrad(f, where["executor"], count))
            plain, short, long, *peer = (1e3 * each / count for each in timing.race(calls, 0, 2))
            sending = f"{(long - short) / 4:.2g}, after {(5 * short - long) / 4e3 * count:.1g} s"
            timing.print_row(name, plain, sending, *(peer or [""]))


def sleeper(spread, pace=1):
    """A function whose time is log-normal around a second, and goes by the point."""

    def f(x, log):
        luck = np.random.default_rng(np.frombuffer(x.tobytes(), np.uint32)).normal()
        started = time.time()
        time.sleep(pace * np.exp(spread * luck))
        with open(log, "a") as file:
            file.write(f"{started} {time.time()}\n")
        return float(x @ x + 10 * np.sin(3 * x).sum())

    return f


def share(run, spread):
    """From the start of the first call to the end of the last, after a run that compiles."""
    with tempfile.TemporaryDirectory() as folder:
        run(sleeper(spread, pace=0), f"{folder}/first")
        run(sleeper(spread), f"{folder}/second")
        starts, ends = np.loadtxt(f"{folder}/second").T
    return f"{(ends - starts).sum() / (ends.max() - starts.min()) / WIDTH:.0%}"


def busy():
    def ours(where, algorithm, budget, steps=None):
        options = {"max_evals": budget, "callback": steps and (lambda s: s.generation >= steps)}
        return lambda f, log: ep.minimize(
            ep.on_host(f, **where), SPACE, algorithm, args=(log,), **options
        )

    timing.print_header("Workers", "Search", "A fixed second", "Times that vary")
    with executors(WIDTH) as kinds:
        threads, few = kinds["Threads"], ROUNDS * WIDTH
        runs = {(name, "The default, 256 trials"): ours(kinds[name], None, few) for name in kinds}
        runs["Threads", "The default, 224 trials"] = ours(threads, None, few - WIDTH)
        runs["Threads", "The default, 1,000 trials"] = ours(threads, None, 1000)
        runs["Threads", "The default, of 10,000"] = ours(threads, None, 10_000, ROUNDS)
        runs["Threads", "DE(32)"] = ours(threads, ep.DE(WIDTH), few)
        runs["Threads", "DE(128)"] = ours(threads, ep.DE(4 * WIDTH), few)
        runs["Threads", "nevergrad"] = lambda f, log: nevergrad(
            lambda x: f(x, log), threads["executor"], few
        )
        for (name, search), run in runs.items():
            is_varied = name == "Threads" and not search.endswith(("0", "224 trials", "0 trials"))
            timing.print_row(name, search, share(run, 0), share(run, 0.5) if is_varied else "")


PARTS = {"overhead": overhead, "busy": busy}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS), metavar="|".join(PARTS))
    warnings.filterwarnings("ignore", module="nevergrad|distributed")
    print(timing.machine(), *map(timing.version, ("nevergrad", "distributed")), sep="; ")
    for part in parser.parse_args().parts:
        PARTS[part]()
