"""Training runs whose every score has a closed form. Tests share them, and so their programs."""

import collections

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep

SPACE = {"rate": ep.Box(1e-3, 3.0, log=True), "shift": ep.Box(-1, 1), "name": "constant"}
METHODS = {"Halving": None, "PBT": ep.PBT(6)}
LIMITS = {"rounds": 10, "budget": 60}
seen = collections.Counter()


def init(settings, key, goal=1.0):
    return {"weights": jnp.zeros(2), "count": 0, "activation": jnp.tanh}


def train(model, settings, key, goal=1.0):
    """Descent toward the goal. Rates above 1.5 break down."""
    jax.debug.callback(lambda _: seen.update(["calls"]), model["weights"])
    weights = model["weights"] + settings["rate"] * (goal - model["weights"])
    score = jnp.sum((weights - goal) ** 2) + settings["shift"] ** 2
    model = model | {"weights": weights, "count": model["count"] + 1}
    return model, jnp.where(settings["rate"] > 1.5, jnp.nan, score)


def host_init(settings, key, goal=1.0):
    return {"weights": np.zeros(2), "count": 0}


def host_train(model, settings, key, goal=1.0):
    """The same in place, and it raises."""
    seen["calls"] += 1
    if settings["rate"] > 1.5:
        raise FloatingPointError("too fast")
    model["weights"] += settings["rate"] * (goal - model["weights"])
    model["count"] += 1
    return model, np.sum((model["weights"] - goal) ** 2) + settings["shift"] ** 2


FUNCTIONS = {
    "jax": (init, train),
    "host": (host_init, ep.on_host(host_train, catch=FloatingPointError)),
}


def replayed(schedule, goal=1.0):
    """The last weight and score, in float64."""
    gap = goal * np.prod(1 - np.asarray(schedule["rate"], float))
    return goal - gap, 2 * gap**2 + float(schedule["shift"][-1]) ** 2


def counted(run):
    """What `run` returns, and the calls of `train` that it took."""
    jax.effects_barrier()
    seen.clear()
    result = jax.block_until_ready(run())
    jax.effects_barrier()
    return result, seen["calls"]
