"""The time to tune a Flax network on scikit-learn's digits, beside Optuna's TPE with Hyperband.

    python -m bench.tuning.network [--trials 100] [--seeds 5]

Both call the same jitted epoch, and each run is a new process, so its time includes all compiling.
`ep.tune` gets as many epochs as Optuna spent. The score is the cross-entropy on 450 other images.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time

import flax.linen as nn
import jax
import optax
from sklearn.datasets import load_digits

import evojax_pop as ep
from bench.common.timing import machine, print_header, print_row

EPOCHS, ROWS, HELD_OUT, WIDTHS = 30, 32, 450, [32, 128, 512]
IMAGES, LABELS = load_digits(return_X_y=True)
IMAGES = (IMAGES / 16).astype("float32")


class Network(nn.Module):
    width: int

    @nn.compact
    def __call__(self, x, dropout=None):
        x = nn.relu(nn.Dense(self.width)(x))
        if dropout is not None:  # nn.Dropout takes no traced rate
            x *= jax.random.bernoulli(self.make_rng("dropout"), 1 - dropout, x.shape) / (
                1 - dropout
            )
        return nn.Dense(10)(x)


@jax.jit(static_argnums=0)
def first_model(width, key):
    weights = Network(width).init(key, IMAGES[:1])
    return weights, optax.adamw(1.0).init(weights)


@jax.jit(static_argnums=0)
def epoch(width, model, rate, decay, dropout, key):
    optimizer, (order_key, key) = optax.adamw(rate, weight_decay=decay), jax.random.split(key)

    def loss(weights, rows, dropout=None, key=None):
        images, labels = (jax.numpy.asarray(own)[rows] for own in (IMAGES, LABELS))
        logits = Network(width).apply(weights, images, dropout, rngs=key)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    def step(model, batch):
        slopes = jax.grad(loss)(model[0], batch[0], dropout, batch[1])
        moves, state = optimizer.update(slopes, model[1], model[0])
        return (optax.apply_updates(model[0], moves), state), None

    steps = (len(LABELS) - HELD_OUT) // ROWS
    order = HELD_OUT + jax.random.permutation(order_key, len(LABELS) - HELD_OUT)[: steps * ROWS]
    model = jax.lax.scan(step, model, (order.reshape(steps, ROWS), jax.random.split(key, steps)))[0]
    return model, loss(model[0], slice(HELD_OUT))


def with_optuna(seed, trials):
    import optuna

    def objective(trial):
        width, key = (
            trial.suggest_categorical("width", WIDTHS),
            jax.random.key(1000 * seed + trial.number),
        )
        rate = trial.suggest_float("rate", 1e-4, 1, log=True)
        decay = trial.suggest_float("decay", 1e-5, 1, log=True)
        dropout, model = trial.suggest_float("dropout", 0, 0.8), first_model(width, key)
        for step, own in enumerate(jax.random.split(key, EPOCHS), 1):
            model, score = epoch(width, model, rate, decay, dropout, own)
            trial.report(float(score), step)
            if step < EPOCHS and trial.should_prune():
                raise optuna.TrialPruned
        found.append((time.perf_counter() - started, float(score)))
        return float(score)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    started, found, pruner = time.perf_counter(), [], optuna.pruners.HyperbandPruner(1, EPOCHS)
    sampler = optuna.samplers.TPESampler(seed=seed)
    study = optuna.create_study(sampler=sampler, pruner=pruner, study_name=str(seed))
    study.optimize(objective, trials)
    spent = sum(len(trial.intermediate_values) for trial in study.trials)
    return time.perf_counter() - started, spent, found


def with_ours(seed, budget):
    def note(result):
        if result.success:
            found.append((time.perf_counter() - started, float(result.fun)))

    started, found = time.perf_counter(), []
    space = {
        "width": ep.Choice(WIDTHS, static=True),
        "rate": ep.Box(1e-4, 1, log=True),
        "decay": ep.Box(1e-5, 1, log=True),
        "dropout": ep.Box(0, 0.8),
    }
    init = lambda s, key: first_model(s["width"], key)
    train = lambda model, s, key: epoch(s["width"], model, s["rate"], s["decay"], s["dropout"], key)
    result = ep.tune(init, train, space, rounds=EPOCHS, budget=budget, key=seed, callback=note)
    return time.perf_counter() - started, int(result.nfev), found


def in_a_new_process(*arguments):
    command = [sys.executable, "-m", "bench.tuning.network", "--one", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100, help="Optuna's")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        run = {"optuna": with_optuna, "ours": with_ours}[options.one[0]]
        print(json.dumps(run(*map(int, options.one[1:]))))
        return
    print(machine())
    names = "Optuna: seconds", "score", "Ours: seconds", "score", "Share of its time to its score"
    print_header("Seed", "Epochs", *names)
    rows = []
    for seed in range(options.seeds):
        theirs, epochs, found = in_a_new_process("optuna", seed, options.trials)
        goal = min(score for _, score in found)
        ours, _, found = in_a_new_process("ours", seed, epochs)
        reached = min((at for at, score in found if score <= goal), default=float("inf"))
        rows.append((epochs, theirs, goal, ours, found[-1][1], reached / theirs))
        print_row(seed, *rows[-1])
    print_row("Median", *map(statistics.median, zip(*rows, strict=True)))


if __name__ == "__main__":
    main()
