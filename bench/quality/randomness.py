"""Write the library's random words to stdout, in the order in which runs consume them.

    python -m bench.quality.randomness | dieharder -a -g 200 -Y 1

Sixteen runs with the seeds 0..15 advance side by side. Every generation folds each run's key
and splits it twice over, as an algorithm and its operators do; each stream gives 32 x 10 words.
"""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.kernels import random

RUNS, GENERATIONS_PER_BLOCK, SHAPE = 16, 64, (32, 10)


def generation(key, index):
    streams = [leaf for branch in random.split(key) for leaf in random.split(branch)]
    return random.fold(key, index), jnp.stack([random.bits(stream, SHAPE) for stream in streams])


@jax.jit
def block(keys, first):
    indices = first + jnp.arange(GENERATIONS_PER_BLOCK)
    return jax.lax.scan(jax.vmap(generation, (0, None)), keys, indices)


def main():
    keys = jax.vmap(lambda seed: random.fold(seed, 0))(jnp.arange(RUNS))
    with contextlib.suppress(BrokenPipeError):
        for first in range(0, 2**31 - GENERATIONS_PER_BLOCK, GENERATIONS_PER_BLOCK):
            keys, words = block(keys, first)
            sys.stdout.buffer.write(np.asarray(words).data)


if __name__ == "__main__":
    main()
