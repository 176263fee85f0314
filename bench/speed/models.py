"""A whole step on a model, over one forward pass of the same rows with the weights as they are.

    python -m bench.speed.models            # four kinds of model
    python -m bench.speed.models --peers    # beside OpenES and evosax, over widths and populations

Every member sees the same rows of data, so the forward pass gets that many for each member.
"""

import argparse
import itertools

import jax

import evojax_pop as ep
from bench.common import models
from bench.common.timing import machine, peak_bytes, print_header, print_row, race

MODELS = {
    "Dense": models.dense,
    "Transformer": models.transformer,
    "Convolutional": models.convolutional,
    "Recurrent": models.recurrent,
}


def compiled(function, *args):
    program = jax.jit(function).lower(*args).compile()
    return lambda: program(*args), peak_bytes(program) / 1e6


def ours(algorithm, weights, loss, rows):
    state = algorithm.init(0, ep.Unbounded(weights))
    return compiled(lambda state, rows: algorithm.step(state, loss, rows), state, rows)


def evosax(members, weights, loss, rows):
    from evosax.algorithms import Open_ES

    solver, key = Open_ES(members, weights), jax.random.key(0)
    params = solver.default_params

    def step(state, key, rows):
        points, state = solver.ask(key, state, params)
        return solver.tell(key, points, jax.vmap(loss, (0, None))(points, rows), state, params)[0]

    return compiled(step, solver.init(key, weights, params), key, rows)


def cells(forward, *steps):
    """The forward pass in milliseconds, and each step's ratio and megabytes."""
    base, *times = race([forward[0], *(step[0] for step in steps)], seconds=3, least_rounds=3)
    pairs = ((own / base, step[1]) for own, step in zip(times, steps, strict=True))
    return 1e3 * base, *itertools.chain(*pairs)


def kinds(names, members=256):
    print_header("Model", "Weights", "Rows", "Forward, ms", "Step over forward", "MB")
    for name, count in itertools.product(names, (1, 16)):
        weights, loss, rows = MODELS[name]()
        step = ours(ep.LowRankES(members), weights, loss, rows(count))
        forward = compiled(loss, weights, rows(members * count))
        print_row(name, f"{ep.Unbounded(weights).size:,}", count, *cells(forward, step))


def peers():
    names = "LowRankES", "MB", "OpenES", "MB", "evosax Open_ES", "MB"
    print_header("Width", "Members", "Rows", "Forward, ms", *names)
    for (width, members), count in itertools.product(
        [(256, 64), (256, 1024), (1024, 256)], (1, 16)
    ):
        weights, loss, rows = models.dense(width)
        problem = weights, loss, rows(count)
        steps = [ours(kind(members), *problem) for kind in (ep.LowRankES, ep.OpenES)]
        forward = compiled(loss, weights, rows(members * count))
        # In a race of their own, since freeing their gigabytes slows whatever runs next.
        found, others = cells(forward, steps[0]), [steps[1], evosax(members, *problem)]
        times = race([own[0] for own in others], least_rounds=1)
        pairs = ((1e3 * own / found[0], step[1]) for own, step in zip(times, others, strict=True))
        print_row(width, members, count, *found, *itertools.chain(*pairs))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--peers", action="store_true")
    options = parser.parse_args()
    print(machine())
    peers() if options.peers else kinds(options.models)


if __name__ == "__main__":
    main()
