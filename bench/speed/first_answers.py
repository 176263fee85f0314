"""The time to a first answer, in a fresh process after its imports, beside the simplest peer.

    python -m bench.speed.first_answers [job ...] [--beside REVISION] [--programs]

`--beside` also times the package of another commit. `--programs` lists what was compiled.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing

SIZE, BUDGET = 8, 20_000
SETTINGS = {"rate": (1e-4, 1.0), "dropout": (0.0, 0.8), "layers": (1, 8)}


def rugged(x, xp=jnp):
    return xp.sum((x - 1) ** 2 - 3 * xp.cos(2 * np.pi * (x - 1)))


def two_goals(x, xp=jnp):
    distance = 1 + 9 * xp.mean(x[1:])
    return xp.stack([x[0], distance - xp.sqrt(x[0] * distance)])


def trial(p):
    return (np.log10(p["rate"]) + 2) ** 2 + (p["dropout"] - 0.3) ** 2 + abs(p["layers"] - 3) / 4


def slow_trial(p):
    time.sleep(1)
    return trial(p)


def _box():
    return ep.Box(-5, 5, shape=SIZE)


def _settings():
    rate, dropout, layers = SETTINGS.values()
    return {
        "rate": ep.Box(*rate, log=True),
        "dropout": ep.Box(*dropout),
        "layers": ep.Integer(*layers),
    }


def _deep_model(depth=120, width=32):
    draws = np.random.default_rng(0).normal(size=(depth + 1, width, width)).astype("float32")

    def loss(layers):
        signal = draws[0]
        for layer in layers:
            signal = signal + jnp.tanh(signal @ layer) / depth
        return jnp.mean(signal**2)

    return loss, list(map(jax.device_put, draws[1:] / width**0.5))


def cmaes():
    return ep.minimize(rugged, _box(), ep.CMAES(), max_evals=BUDGET)


def default():
    return ep.minimize(rugged, _box(), max_evals=BUDGET)


def constrained():
    ball = ep.Constraints(inequality=lambda x: x @ x - 4)
    return ep.minimize(rugged, _box(), max_evals=BUDGET, constraints=ball)


def pipeline():
    solve = lambda key: ep.minimize(rugged, _box(), max_evals=BUDGET, key=key).fun
    return jax.jit(jax.vmap(solve))(np.arange(8))


def front():
    return ep.pareto(two_goals, ep.Box(0, 1, shape=SIZE), max_evals=BUDGET).fun


def host():
    return ep.minimize(ep.on_host(trial), _settings(), max_evals=40)


def tune():
    def train(weight, p, key):
        return weight * (1 - p["rate"]), weight**2 + p["dropout"]

    return ep.tune(lambda p, key: jnp.ones(()), train, _settings(), rounds=20, budget=200)


def model():
    loss, layers = _deep_model()
    return ep.minimize(loss, ep.Unbounded(layers), max_evals=320).x


def slow_host():
    """Its 12 trials take 12 seconds, which do not count."""
    ep.minimize(ep.on_host(slow_trial), _settings(), max_evals=12)


def pycma(function=rugged):
    import cma

    options = {"bounds": [-5, 5], "maxfevals": BUDGET, "seed": 1, "verbose": -9}
    return lambda: cma.fmin2(lambda x: function(x, np), np.zeros(SIZE), 3, options, restarts=9)[0]


def scipy_de():
    from scipy import optimize

    ball = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 4)
    options = {"constraints": ball, "maxiter": BUDGET // (15 * SIZE) - 1, "polish": False, "tol": 0}
    return lambda: optimize.differential_evolution(rugged, [(-5, 5)] * SIZE, (np,), **options).x


def pymoo():
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    return lambda: minimize(get_problem("zdt1", n_var=SIZE), NSGA2(), ("n_eval", BUDGET)).F


def optuna():
    import optuna

    def objective(own):
        point = {"rate": own.suggest_float("rate", *SETTINGS["rate"], log=True)}
        point["dropout"] = own.suggest_float("dropout", *SETTINGS["dropout"])
        return trial(point | {"layers": own.suggest_int("layers", *SETTINGS["layers"])})

    optuna.logging.disable_default_handler()
    return lambda: optuna.create_study().optimize(objective, 40)


def plain_jit():
    loss, layers = _deep_model()
    return lambda: jax.jit(loss)(layers)


JOBS = {
    job.__name__: (job, peer)
    for job, peer in [
        (cmaes, pycma),
        (default, pycma),
        (constrained, scipy_de),
        (pipeline, None),
        (front, pymoo),
        (host, optuna),
        (tune, None),
        (model, plain_jit),
        (slow_host, None),
    ]
}


def measure(name, is_peer):
    """Print the seconds of one job, and those of each step in making its programs."""
    job, steps = JOBS[name][1]() if is_peer else JOBS[name][0], []

    def note(event, start, end, fun_name="", **_):
        steps.append((start, end, event.rsplit("/")[-1].removesuffix("_duration"), fun_name))

    jax.monitoring.register_event_time_span_listener(note)
    jax.devices()
    warnings.simplefilter("ignore")
    started = time.time()
    jax.block_until_ready(job())
    seconds = time.time() - started - 12 * (job is slow_host)
    print(json.dumps([seconds, [(a - started, b - a, *rest) for a, b, *rest in sorted(steps)]]))


def in_a_fresh_process(name, *flags, package=""):
    # With -P, the folder of the other commit's package comes before this one.
    command = [sys.executable, "-P", "-m", "bench.speed.first_answers", name, "--here", *flags]
    path = {"PYTHONPATH": os.pathsep.join([package or os.getcwd(), os.getcwd()])}
    return json.loads(subprocess.check_output(command, env=os.environ | path).splitlines()[-1])


def report(options, other):
    columns = ["Job", "Seconds", "Peer", "Its seconds"] + [options.beside, "Ratio"] * bool(other)
    timing.print_header(*columns)
    ratios = []
    for name in options.jobs:
        sides = [((), ""), *[(("--peer",), "")] * bool(JOBS[name][1]), *[((), other)] * bool(other)]
        runs = [
            [in_a_fresh_process(name, *flags, package=package) for flags, package in sides]
            for _ in range(options.repeats)
        ]
        own, *others = np.median([[run[0] for run in each] for each in runs], axis=0)
        peer = (JOBS[name][1].__name__, others[0]) if JOBS[name][1] else ("", "")
        ratios += [own / others[-1]] * (bool(other) and name != "slow_host") if others else []
        timing.print_row(name, own, *peer, *((others[-1], own / others[-1]) if other else ()))
        for start, length, step, program in runs[0][0][1] if options.programs else ():
            if length > 0.04:
                print(f"    {start:5.2f} s + {length:5.2f} s  {step} {program}")
    if ratios:
        print(f"The geometric mean of the ratios is {timing.geometric_mean(ratios):.2f}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=list(JOBS), metavar="|".join(JOBS))
    parser.add_argument("--beside", metavar="REVISION")
    parser.add_argument("--programs", action="store_true")
    parser.add_argument("--repeats", type=int, default=3)
    for flag in "--here", "--peer":
        parser.add_argument(flag, action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return measure(options.jobs[0], options.peer)
    print(timing.machine())
    with tempfile.TemporaryDirectory() as folder:
        if options.beside:
            archive = subprocess.check_output(["git", "archive", options.beside, "evojax_pop"])
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return report(options, options.beside and folder)


if __name__ == "__main__":
    main()
