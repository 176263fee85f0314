"""Fine-tunes all 82 million weights of distilgpt2 for a reward that has no gradient.

    python -m bench.quality.language_model [--steps 40]

A prompt is "The <noun> <verb>". Its reward is the share of the model's ten likeliest next tokens
that are words ending in "ly", which plain Python has marked. Nouns and verbs are split between
training and testing. The memory is the process's peak, less what it held before the model came.
"""

import argparse
import itertools
import re
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import gpt2
from bench.common.timing import machine, print_header, print_row, race

NOUNS = "man dog teacher girl king doctor team driver bird child woman horse judge boy army cat"
VERBS = "walked spoke moved waited played worked ran smiled answered left sang looked"


def prompts(words):
    """For training and for testing, with no noun and no verb in common."""
    nouns, verbs = NOUNS.split(), VERBS.split()
    parts = itertools.product(nouns[:10], verbs[:8]), itertools.product(nouns[10:], verbs[8:])
    encoded = lambda pair: [words.index(text) for text in ("The", f" {pair[0]}", f" {pair[1]}")]
    return [np.array(list(map(encoded, part))) for part in parts]


def reward(model, ids, is_wanted):
    return is_wanted[jax.lax.top_k(gpt2.next_logits(model, ids), 10)[1]].mean()


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, usual in {"--steps": 40, "--members": 32, "--rows": 4}.items():
        parser.add_argument(name, type=int, default=usual)
    options, words = parser.parse_args(), gpt2.tokens()
    is_wanted = jnp.array([bool(re.fullmatch(r" [a-z]{3,}ly", word)) for word in words])
    training, testing = prompts(words)
    batches = np.random.default_rng(0).permutation(training).reshape(-1, options.rows, 3)
    empty, model = peak_megabytes(), gpt2.weights()
    space, algorithm = ep.Unbounded(model), ep.LowRankES(options.members)

    def fine_tune(**more):
        start = time.perf_counter()
        limits = {"args": (is_wanted,), "generations": options.steps} | more
        result = ep.maximize(reward, space, algorithm, data=itertools.cycle(batches), **limits)
        return jax.block_until_ready(result.x), time.perf_counter() - start

    tuned, with_compiling = fine_tune()
    peak, size, score = peak_megabytes(), 4e-6 * space.size, jax.jit(reward)
    # Steps run behind Python's back, so only a whole run can be timed.
    step = fine_tune()[1] / options.steps
    fine_tune(retest=0, generations=1)
    bare_step = fine_tune(retest=0)[1] / options.steps
    rows = np.tile(batches[0], (options.members, 1))
    (inference,) = race([lambda: score(model, rows, is_wanted)], least_rounds=5)
    print(machine())
    print_header("Measurement", "Figure")
    for name, own in ("before", model), ("after", tuned):
        print_row(f"Reward on the test prompts, {name}", float(score(own, testing, is_wanted)))
    print_row("Seconds for the first run, with compiling", with_compiling)
    print_row("Seconds for a step", step)
    print_row("A step over inference", step / inference)
    print_row("The same, with retest=0", bare_step / inference)
    print_row("Peak memory over the weights", (peak - empty) / size)
    print_row("The same, with Python and JAX", peak / size)
    for own in model, tuned:
        likeliest = np.argsort(-jax.jit(gpt2.next_logits)(own, testing[:1])[0])[:10]
        print("".join(words[at] for at in testing[0]), [words[at] for at in likeliest])


if __name__ == "__main__":
    main()
