"""A step of `minimize` on a Python loader, over one of a hand-written loop with a jitted `step`.

python -m bench.speed.loaders
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import timing

STEPS = 300


class Shuffled:
    """Gathers each batch from shuffled rows, as loaders do."""

    def __init__(self, rows):
        random = np.random.default_rng(0)
        self.inputs, self.rows = random.normal(size=(8192, 32)).astype("f"), rows

    def __iter__(self):
        order = np.random.default_rng(1).permutation(len(self.inputs))
        for chosen in order.reshape(-1, self.rows):
            yield self.inputs[chosen], self.inputs[chosen, 0]


def loss(weights, batch):
    return jnp.mean((jnp.tanh(batch[0] @ weights[0]) @ weights[1] - batch[1]) ** 2)


def milliseconds(width, rows):
    space, loader = ep.Unbounded((jnp.zeros((32, width)), jnp.zeros(width))), Shuffled(rows)
    es = ep.PGPE(64)
    step = jax.jit(lambda state, batch: es.step(state, loss, batch))

    def by_hand():
        state, passes = es.init(0, space), itertools.chain.from_iterable(itertools.repeat(loader))
        for batch in itertools.islice(passes, STEPS):
            state = step(state, batch)
        return es.mean(state)

    ours = lambda: ep.minimize(loss, space, es, data=loader, generations=STEPS, retest=0).x
    return [1e3 * each / STEPS for each in timing.race([ours, by_hand], least_rounds=9)]


if __name__ == "__main__":
    timing.print_header("Weights", "Rows", "`minimize`, ms", "By hand, ms", "Ratio")
    for width, rows in ((16, 32), (32, 32), (64, 64), (256, 128)):
        ours, by_hand = milliseconds(width, rows)
        timing.print_row(33 * width, rows, ours, by_hand, ours / by_hand)
