"""Training a network on scikit-learn's digits, beside OpenES and the other choices of the default.

    python -m bench.quality.digits [--width 1024] [--steps 150] [--one-batch]

The accuracy is that of the search's mean on a quarter of the images that training never reads.
Seconds leave out compiling. Nothing was tuned on these data.
"""

import argparse
import time

import jax
import numpy as np
from sklearn.datasets import load_digits

import evojax_pop as ep
from bench.common import models
from bench.common.timing import machine, print_header, print_row
from evojax_pop.default.noisy_es import NoisyES

LOOK_EVERY = 5


def digits():
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    images, labels = np.float32(images[order] / 16), labels[order]
    return (images[450:], labels[450:]), (images[:450], labels[:450])


def curve(algorithm, options):
    """The seconds so far and the accuracy, after every few steps."""
    (training, testing), (weights, loss, _) = digits(), models.dense(options.width)
    random, state = np.random.default_rng(1), algorithm.init(0, ep.Unbounded(weights))

    def batch():
        at = (
            np.arange(options.rows)
            if options.one_batch
            else random.choice(len(training[1]), options.rows)
        )
        return training[0][at], training[1][at]

    step = jax.jit(lambda state, rows: algorithm.step(state, loss, rows), donate_argnums=0)
    step, seconds, found = step.lower(state, batch()).compile(), 0.0, []
    for _ in range(options.steps // LOOK_EVERY):
        started = time.perf_counter()
        for _ in range(LOOK_EVERY):
            state = step(state, batch())
        jax.block_until_ready(state)
        seconds += time.perf_counter() - started
        guesses = models.dense_logits(algorithm.mean(state), testing[0]).argmax(axis=1)
        found.append((seconds, 100 * float(np.mean(guesses == testing[1]))))
    return np.array(found).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, usual in {"--width": 256, "--steps": 200, "--members": 256, "--rows": 32}.items():
        parser.add_argument(name, type=int, default=usual)
    parser.add_argument("--one-batch", action="store_true", help="an objective without noise")
    parser.add_argument("--algorithms", nargs="+", default=["OpenES", "LowRankES"])
    options = parser.parse_args()
    planned = lambda members: NoisyES(members, max_evals=float(members * options.steps))
    print(machine())
    print_header("Algorithm", "Accuracy, %", "Seconds", "Seconds to the first one's accuracy")
    goal = None
    for name in options.algorithms:
        kind = planned if name == "NoisyES" else getattr(ep, name)
        seconds, accuracy = curve(kind(options.members), options)
        goal = accuracy[-1] if goal is None else goal
        reached = seconds[accuracy >= goal]
        print_row(name, accuracy[-1], seconds[-1], reached[0] if len(reached) else "never")


if __name__ == "__main__":
    main()
