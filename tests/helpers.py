"""What several test files share."""

import contextlib
import gc
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import evojax_pop as ep
from evojax_pop.support.precision import is_key

ROOT = Path(__file__).parents[1]

# Every exported algorithm with its defaults, and the default choice.
ALGORITHMS = {
    "DE": ep.DE(),
    "PSO": ep.PSO(),
    "GA": ep.GA(),
    "CMAES": ep.CMAES(),
    "SHADE": ep.SHADE(),
    "LSHADE": ep.LSHADE(),
    "Firefly": ep.Firefly(),
    "Cuckoo": ep.Cuckoo(),
    "OnePlusOneES": ep.OnePlusOneES(),
    "ES": ep.ES(),
    "SepCMAES": ep.SepCMAES(),
    "LMMAES": ep.LMMAES(),
    "SNES": ep.SNES(),
    "OpenES": ep.OpenES(),
    "PGPE": ep.PGPE(),
    "LowRankES": ep.LowRankES(),
    "Surrogate": ep.Surrogate(3, memory=32),
    "Annealing": ep.Annealing(),
    "Memetic": ep.Memetic(ep.DE(), optax.adam(0.01), steps=2),
    "Restart": ep.Restart(ep.CMAES(), "bipop", max_growth=8),
    "Islands": ep.Islands(ep.DE(10), n_islands=3, interval=3),
    "default": ep.default_algorithm(ep.Box(0, 1, shape=4)),
    "noisy-default": ep.default_algorithm(ep.Box(0, 1, shape=4), 2000, noisy=True),
    "long-noisy-default": ep.default_algorithm(ep.Box(0, 1, shape=40), 20_000, noisy=True),
}

# The same for several objectives.
FOR_FRONTS = {
    "NSGA2": ep.NSGA2(40),
    "NSGA3": ep.NSGA3(40),
    "SMSEMOA": ep.SMSEMOA(40),
    "MOEAD": ep.MOEAD(40),
    "Surrogate": ep.Surrogate(3, memory=32),
    "default": ep.default_algorithm(ep.Box(0, 1, shape=4), 4000, objectives=2),
}


def on_each_device(function):
    """`function(number)` inside `shard_map`, as a function of the numbers of four devices."""
    mesh, spec = jax.make_mesh((4,), ("d",), (jax.sharding.AxisType.Auto,)), jax.P("d")
    one = lambda own: jax.tree.map(lambda leaf: leaf[None], function(own[0]))
    return jax.jit(jax.shard_map(one, mesh=mesh, in_specs=spec, out_specs=spec))


def sphere(x):
    return jnp.sum(x**2)


def over_seeds(run, count, first=0):
    """`run(seed)` for many seeds in one program."""
    return jax.jit(jax.vmap(run))(jnp.arange(first, first + count))


def best_values(problem, algorithm, seeds, **limits):
    run = lambda key: ep.minimize(problem, problem.space, algorithm, key=key, **limits).fun
    return np.asarray(over_seeds(run, seeds))


def assert_identical(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        x, y = (jax.random.key_data(each) if is_key(each) else each for each in (x, y))
        np.testing.assert_array_equal(x, y, strict=True)


def named(prefix, tree):
    """The leaves by the names that they have in a checkpoint."""
    text = lambda path: jax.tree_util.keystr(path, simple=True, separator="/")
    return {f"{prefix}/{text(path)}": leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def assert_frequencies(counts, probabilities):
    """Every count is within six standard deviations, which fails once in 500 million."""
    counts, probabilities = np.asarray(counts), np.asarray(probabilities, float)
    expected = counts.sum() * probabilities
    assert np.all(np.abs(counts - expected) <= 6 * np.sqrt(expected * (1 - probabilities)) + 1e-6)


@contextlib.contextmanager
def counting_compiles():
    compiles = []

    def listen(event, *_, **__):
        if event == "/jax/core/compile/backend_compile_duration":
            compiles.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiles
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def count_equations(function, *args):
    """Those that the compiler is given."""
    return jax.jit(function).lower(*args).as_text().count(" = stablehlo.")


def release_programs():
    """Keep compiled programs for later tests, until they near the limit on memory mappings."""
    mappings = Path("/proc/self/maps")
    if not mappings.exists() or mappings.read_text().count("\n") > 30_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


def start_python(source, *arguments):
    """A new interpreter that runs `source` with `ep`, `jax`, `jnp` and `sys` imported."""
    preamble = "import sys, jax, jax.numpy as jnp, evojax_pop as ep\n"
    command = [sys.executable, "-c", preamble + textwrap.dedent(source), *map(str, arguments)]
    folders = os.environ.get("PYTHONPATH"), str(ROOT)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, folders))}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=environment)


def output_of(process):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


class Drawn(ep.Unbounded):
    """A space whose center is not tried first, so that each row is a draw, as in the papers."""

    @property
    def has_given_center(self):
        return np.zeros(self.size, bool)


def transitions(algorithm, space, count, x0=None, fun=None):
    """For each step, the state before, its points and values in NumPy, and the state after."""
    state = algorithm.init(1, space, x0)
    for _ in range(count):
        xs = np.asarray(algorithm.ask(state))
        values = fun(xs) if fun else np.sum(np.cumsum(xs - 0.5, axis=1) ** 2, axis=1)
        following = algorithm.tell(state, values)
        yield state, xs, values, following
        state = following


def on_a_sphere(count, objectives, seed=0):
    """Values of which none dominates another."""
    values = np.abs(np.random.default_rng(seed).normal(size=(count, objectives)))
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def plain_ranks(values):
    """Pareto ranks, straight from the definition."""
    beats = (values[:, None] <= values).all(axis=2) & (values[:, None] < values).any(axis=2)
    ranks, is_left = np.zeros(len(values), int), np.ones(len(values), bool)
    while (is_left := beats[is_left].any(axis=0)).any():
        ranks += is_left
    return ranks


def plain_crowding(values):
    """Deb's crowding distances, for values without ties."""
    ranks, total = plain_ranks(values), np.zeros(len(values))
    for rank in range(ranks.max() + 1):
        for column in values.T:
            order = sorted(np.flatnonzero(ranks == rank), key=column.__getitem__)
            total[order[1:-1]] += (column[order[2:]] - column[order[:-2]]) / np.ptp(column[order])
            total[[order[0], order[-1]]] = np.inf
    return total
