"""The demo: python -m evojax_pop"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import evojax_pop as ep

Batch = tuple[Any, Any]
ROWS = np.random.default_rng(0).normal(size=(60, 32, 2)).astype("float32")
LABELS = ROWS.prod(axis=-1) > 0
TRAINING, HELD_OUT = (ROWS[:50], LABELS[:50]), (ROWS[50:], LABELS[50:])


def _new_model(key: jax.Array) -> Any:
    return {"hidden": jax.random.normal(key, (2, 8)), "out": jnp.zeros(8)}


def _logits(model: Any, rows: Any) -> jax.Array:
    return jax.nn.relu(rows @ model["hidden"]) @ model["out"]


def _accuracy(model: Any, batch: Batch) -> jax.Array:
    return jnp.mean((_logits(model, batch[0]) > 0) == batch[1])


def _loss(model: Any, batch: Batch) -> jax.Array:
    return optax.sigmoid_binary_cross_entropy(_logits(model, batch[0]), batch[1]).mean()


def _epoch(model: Any, settings: Any, key: jax.Array) -> tuple[Any, jax.Array]:
    move = lambda weight, slope: weight - settings["rate"] * (slope + settings["decay"] * weight)
    step = lambda weights, batch: (
        jax.tree.map(move, weights, jax.grad(_loss)(weights, batch)),
        None,
    )
    model = jax.lax.scan(step, model, TRAINING)[0]
    return model, _loss(model, HELD_OUT)


def _evolve() -> None:
    print("1. Evolve a network on mini-batches, for its accuracy, which has no gradient.\n")
    space = ep.Unbounded(_new_model(jax.random.key(0)))
    result = ep.maximize(_accuracy, space, data=TRAINING, max_evals=20_000)
    print(f"Accuracy on the batches: {result.fun:.3f} +- {result.stderr:.3f}")
    print(f"Accuracy on other data:  {_accuracy(result.x, HELD_OUT):.3f}")


def _tune() -> None:
    print("2. Tune its training by gradient descent, and stop bad trials early.\n")
    space = {"rate": ep.Box(1e-4, 10, log=True), "decay": ep.Box(1e-6, 1, log=True)}
    print(ep.tune(lambda _, key: _new_model(key), _epoch, space, rounds=10, budget=100))


def _compare() -> None:
    print("3. Compare three algorithms on two functions of COCO's bbob suite, over 15 seeds.\n")
    problems = {f"f{number}": ep.problems.bbob(number, dimension=5) for number in (3, 10)}
    algorithms = {"CMA-ES": ep.CMAES(), "DE": ep.DE(), "PSO": ep.PSO()}
    print(ep.compare(problems, algorithms, seeds=15, max_evals=10_000, progress=False))


if __name__ == "__main__":
    for part in _evolve, _tune, _compare:
        started = time.perf_counter()
        part()
        print(f"\nThat took {time.perf_counter() - started:.0f} s, with compiling.\n")
