"""`ep.PBT` beside plain PBT and the best constant settings, at one budget.

    python -m bench.tuning.schedules [--members 16] [--seeds 32]

A cell is the winner's last score, as a geometric mean over seeds. Plain PBT is that of Jaderberg
and others, with the best of three intervals. The constant settings are the best of 256 random ones.
They are then trained by as many members as the others have; the best of them counts.
"""

import argparse
import functools

import jax
import jax.numpy as jnp

import evojax_pop as ep
from bench.common import real_trainings, training_runs
from bench.common.timing import geometric_mean, machine, print_header, print_row

NETWORKS = "Dense", "Convolutional", "Recurrent", "Gated"


def _draw(run, key, count):
    keys = jax.random.split(key, len(run.space))
    pairs = zip(run.space.items(), keys, strict=True)
    return {name: jax.vmap(own.decode)(own.sample(key, count)) for (name, own), key in pairs}


def _population(run, key, settings, interval):
    """The last scores. Every `interval` rounds, the worst quarter copies the best and perturbs."""
    count = len(settings["rate"])
    quarter, (init_key, key) = max(count // 4, 1), jax.random.split(key)

    def one_round(carry, row):
        (models, settings, scores), (number, key) = carry, row
        train_key, pick_key, *keys = jax.random.split(key, 2 + len(settings))
        order, members = jnp.argsort(scores), jnp.arange(count)
        best = order[jax.random.randint(pick_key, (quarter,), 0, quarter)]
        is_due = (number > 0) & (number % interval == 0)
        parents = jnp.where(is_due, members.at[order[-quarter:]].set(best), members)
        models, settings = jax.tree.map(lambda leaf: leaf[parents], (models, settings))
        for (name, own), key in zip(run.space.items(), keys, strict=True):
            moved = settings[name] * jax.random.choice(key, jnp.array([0.8, 1.25]), (count,))
            moved = jnp.clip(moved, own.lower, own.upper)
            settings[name] = jnp.where(parents != members, moved, settings[name])
        models, scores = jax.vmap(run.train)(models, settings, jax.random.split(train_key, count))
        return (models, settings, scores), None

    first = (
        jax.vmap(run.init)(settings, jax.random.split(init_key, count)),
        settings,
        jnp.zeros(count),
    )
    rows = jnp.arange(run.rounds), jax.random.split(key, run.rounds)
    return jax.lax.scan(one_round, first, rows)[0][2]


def _over_seeds(function, seeds, *args):
    return geometric_mean(_for_each(function, jax.random.split(jax.random.key(1), seeds), *args))


@functools.partial(jax.jit, static_argnums=0)
def _for_each(function, keys, *args):
    return jax.lax.map(lambda key: function(key, *args), keys)


def ours(run, members, seeds):
    tuned = lambda key: ep.tune(
        *run[:3], ep.PBT(members), rounds=run.rounds, budget=members * run.rounds, key=key
    )
    return _over_seeds(lambda key: tuned(key).fun, seeds)


def plain(run, members, seeds):
    def least(key, interval):
        return jnp.nanmin(_population(run, key, _draw(run, key, members), interval))

    return min(_over_seeds(least, seeds, interval) for interval in (1, 2, 5))


def constant(run, members, seeds):
    tried = _draw(run, jax.random.key(0), 256)
    scores = jax.jit(lambda: _population(run, jax.random.key(0), tried, run.rounds))()
    best = jax.tree.map(lambda leaf: jnp.full(members, leaf[jnp.nanargmin(scores)]), tried)
    return _over_seeds(lambda key: jnp.nanmin(_population(run, key, best, run.rounds)), seeds)


def main():
    from sklearn.datasets import load_digits

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=16)
    parser.add_argument("--seeds", type=int, default=32)
    parser.add_argument("--development", action="store_true", help="the networks that served it")
    options = parser.parse_args()
    images, labels = load_digits(return_X_y=True)
    runs = {
        "Noisy quadratic": training_runs.noisy_quadratic(50),
        "Short horizon": training_runs.short_horizon(50),
        "Network on digits": training_runs.network(50, images / 16, labels),
    }
    recipes = real_trainings.DEVELOPMENT if options.development else real_trainings.REPORTED
    networks = {name: make()[0] for name, make in recipes.items() if name.startswith(NETWORKS)}
    runs = networks if options.development else runs | networks
    print(machine())
    print_header("Task", "ep.PBT", "Plain PBT", "Best constant settings")
    for name, run in runs.items():
        print_row(
            name, *(own(run, options.members, options.seeds) for own in (ours, plain, constant))
        )


if __name__ == "__main__":
    main()
