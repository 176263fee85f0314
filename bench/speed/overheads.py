"""The progress bar's cost, the default's compile time, and the memory of large runs.

python -m bench.speed.overheads
"""

import concurrent.futures
import contextlib
import io
import multiprocessing
import resource
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing


def progress_overhead():
    problem = ep.problems.rastrigin(30)

    def run(progress):
        with contextlib.redirect_stderr(io.StringIO()):
            return ep.minimize(
                problem, problem.space, ep.DE(), generations=50_000, progress=progress
            ).history

    plain, shown = timing.race([lambda: run(False), lambda: run(True)], least_rounds=15)
    return f"{plain:.2f} s without and {shown:.2f} s with the bar: {shown / plain - 1:+.1%}"


def default_compile_time():
    problem = ep.problems.rosenbrock(10)
    run = lambda key: ep.minimize(problem, problem.space, key=key, max_evals=100_000)
    alone, batched = (
        timing.compile_program(run, 0),
        timing.compile_program(jax.vmap(run), np.arange(64)),
    )
    return f"{alone[1]:.1f} s, and {batched[1]:.1f} s under vmap"


def open_es_on_a_million_weights():
    network = nn.Sequential([nn.Dense(1000), nn.tanh, nn.Dense(1000), nn.tanh, nn.Dense(1)])
    inputs = jnp.linspace(-1, 1, 16)[:, None]
    space = ep.Unbounded(network.init(jax.random.key(0), inputs), scale=0.01)
    loss = lambda weights: jnp.mean((network.apply(weights, inputs) - inputs**2) ** 2)
    es = ep.OpenES(256, sigma=0.1, learning_rate=0.1)
    result = ep.minimize(ep.chunked(loss, 16), space, es, generations=20)
    return f"{space.size:,} weights, loss {loss(space.x0):.3f} to {loss(result.mean):.3f}"


def niching_20000():
    problem = ep.problems.rastrigin(30)
    for method in (ep.niching.Sharing(5.0), ep.niching.Clearing(25.0), ep.niching.Crowding()):
        ga = ep.GA(20_000, niching=method)
        ep.minimize(problem, problem.space, ga, max_evals=40_000).fun.block_until_ready()
    return "sharing, clearing and crowding in 30-D"


def tell_with_and_without_donation():
    """The megabytes that one call allocates, for states of about 100 MB."""
    space, found = ep.Box(-1, 1, shape=96_000), []
    for algorithm in (ep.DE(128), ep.SNES(128), ep.OpenES(256), ep.PGPE(256)):
        state = jax.eval_shape(lambda own=algorithm: own.init(0, space))
        for donated in ((), (0,)):
            tell = jax.jit(algorithm.tell, donate_argnums=donated)
            used = tell.lower(state, np.zeros(algorithm.pop_size, "f")).compile().memory_analysis()
            new = used.temp_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
            found.append(f"{type(algorithm).__name__}{' donated' * len(donated)} {new // 10**6}")
    return ", ".join(found)


def with_peak_memory(measurement):
    text, peak = measurement(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{text}; peak memory {peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f} GB"


if __name__ == "__main__":
    spawn = multiprocessing.get_context("spawn")
    for each in (
        progress_overhead,
        default_compile_time,
        open_es_on_a_million_weights,
        niching_20000,
        tell_with_and_without_donation,
    ):
        with concurrent.futures.ProcessPoolExecutor(1, spawn) as fresh_process:
            print(
                f"{each.__name__}: {fresh_process.submit(with_peak_memory, each).result()}",
                flush=True,
            )
