"""The steps that are counted: every exported algorithm, in 30 variables unless a name says more."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import evojax_pop as ep
from bench.common import models

BOX = ep.Box(-2, 2, shape=30)


class Case(NamedTuple):
    """`made(members)` gives `start()` and `step(state)`. The limits hold for all `sizes`."""

    made: Callable[[int], tuple[Callable, Callable]]
    kernels: int
    waits: int
    sizes: tuple[int, ...] = (1024, 4096)
    is_a_whole_run: bool = False  # of which one turn of the outermost loop counts


def bowls(x, objectives=1):
    if objectives == 1:
        return jnp.sum(x**2)
    return jnp.sum((x[None] - 2 * jnp.eye(objectives, len(x), dtype=x.dtype)) ** 2, axis=1)


def tour(order):
    towns = jnp.sin(order[:, None] * jnp.array([[1.0, 2.7]]))
    return jnp.linalg.norm(towns - jnp.roll(towns, 1, axis=0), axis=1).sum()


def planes(x):
    return jnp.stack([0.5 - x[-1], x[2:].sum() - 3])


def stepping(kind, objectives=1, *, space: Any = BOX, fun=None, constraints=None):
    """`kind` takes the members, and None stands for the default with so many in parallel."""
    fun = fun or functools.partial(bowls, objectives=objectives)
    options = {"constraints": constraints and ep.Constraints(constraints)}
    options |= {"objectives": objectives} if objectives > 1 else {}

    def made(members):
        wide = {"parallel": members, "objectives": objectives}
        algorithm = kind(members) if kind else ep.default_algorithm(space, 1000 * members, **wide)
        return lambda: algorithm.init(0, space, **options), lambda state: algorithm.step(state, fun)

    return made


def low_rank(members):
    weights, loss, rows = models.dense(256)

    def exact(weights):  # so that any product in TF32 is one of ours
        with jax.default_matmul_precision("highest"):
            return loss(weights, rows(16))

    return stepping(ep.LowRankES, space=ep.Unbounded(weights), fun=exact)(members)


def tuning(method):
    def train(weights, settings, key):
        weights -= settings["rate"] * (weights - 1 + settings["decay"] * weights)
        return weights, bowls(weights - 1)

    def made(members):
        space = {"rate": ep.Box(1e-4, 1.0, log=True), "decay": ep.Box(0, 1)}
        options = {"method": method(members), "rounds": 20, "budget": 80 * members}
        init = lambda settings, key: jnp.zeros(30)
        return lambda: jnp.int32(0), lambda key: ep.tune(init, train, space, key=key, **options).x

    return made


def _clearing(members):
    return ep.GA(members, niching=ep.niching.Clearing(1.0))


def _memetic(members):
    return ep.Memetic(ep.DE(members))


_TOURS = {"space": ep.Permutation(30), "fun": tour}
_BITS = {"space": ep.Bits(30), "fun": lambda bits: jnp.sin(jnp.arange(30) * bits).sum()}
CASES = {
    "DE": Case(stepping(ep.DE), 8, 0),
    "PSO": Case(stepping(ep.PSO), 11, 0),
    "GA": Case(stepping(ep.GA), 21, 0),
    "Default": Case(stepping(None), 100, 0),
    "Default, 2 objectives": Case(stepping(None, 2), 400, 3, (512, 1024, 4096)),
    "Default, no parallel": Case(stepping(None), 357, 15, (1,)),
    "NSGA2, 2 objectives": Case(stepping(ep.NSGA2, 2), 300, 2),
    "Surrogate": Case(stepping(ep.Surrogate), 400, 0, (32, 128)),
    "SHADE": Case(stepping(ep.SHADE), 40, 0),
    "ES": Case(stepping(ep.ES), 14, 0),
    "Cuckoo": Case(stepping(ep.Cuckoo), 30, 0),
    "Firefly": Case(stepping(ep.Firefly), 19, 0),
    "CMAES": Case(stepping(ep.CMAES), 36, 0),
    "SepCMAES": Case(stepping(ep.SepCMAES), 23, 0),
    "LMMAES": Case(stepping(ep.LMMAES), 30, 0),
    "SNES": Case(stepping(ep.SNES), 21, 0),
    "OpenES": Case(stepping(ep.OpenES), 27, 0),
    "PGPE": Case(stepping(ep.PGPE), 25, 0),
    "LSHADE": Case(stepping(ep.LSHADE), 66, 4),
    "OnePlusOneES": Case(stepping(lambda _: ep.OnePlusOneES()), 9, 0, (1,)),
    "LowRankES, 85,000 weights": Case(low_rank, 84, 0),
    "Annealing, an order": Case(stepping(ep.Annealing, **_TOURS), 51, 0),
    "GA, an order": Case(stepping(ep.GA, **_TOURS), 29, 0),
    "GA with Clearing": Case(stepping(_clearing), 153, 2),
    "Restart of CMAES": Case(stepping(lambda n: ep.Restart(ep.CMAES(n))), 74, 2),
    "Islands of DE": Case(stepping(lambda n: ep.Islands(ep.DE(32), n_islands=n // 32)), 25, 1),
    "Memetic of DE": Case(stepping(_memetic), 184, 6),
    "DE, constraints": Case(stepping(ep.DE, constraints=planes), 19, 0),
    "CMAES, constraints": Case(stepping(ep.CMAES, constraints=planes), 66, 0),
    "Default, constraints": Case(stepping(None, constraints=planes), 512, 14),
    "Default, bits and constraints": Case(stepping(None, **_BITS, constraints=planes), 395, 5),
    "NSGA2, 3 objectives": Case(stepping(ep.NSGA2, 3), 240, 1),
    "NSGA2, 5 objectives": Case(stepping(ep.NSGA2, 5), 253, 1),
    "NSGA2, 2 objectives, constraints": Case(stepping(ep.NSGA2, 2, constraints=planes), 250, 1),
    "NSGA3, 2 objectives": Case(stepping(ep.NSGA3, 2), 257, 1),
    "NSGA3, 5 objectives": Case(stepping(ep.NSGA3, 5), 249, 1),
    "MOEAD, 3 objectives": Case(stepping(ep.MOEAD, 3), 149, 1),
    "SMSEMOA, 3 objectives": Case(stepping(ep.SMSEMOA, 3), 272, 2, (1024,)),
    "SMSEMOA, 5 objectives": Case(stepping(ep.SMSEMOA, 5), 272, 2, (1024,)),
    "Default, 3 objectives": Case(stepping(None, 3), 313, 2, (4096,)),
    # Small fronts are thinned by their hypervolume, which takes more kernels than distances do.
    "Small SMSEMOA, 3 objectives": Case(stepping(ep.SMSEMOA, 3), 370, 3, (256,)),
    "Small SMSEMOA, 5 objectives": Case(stepping(ep.SMSEMOA, 5), 296, 3, (256,)),
    "Small default, 3 objectives": Case(stepping(None, 3), 417, 2, (512,)),
    "Default, 5 objectives": Case(stepping(None, 5), 314, 2, (512, 4096)),
    "Default, 2 objectives, constraints": Case(stepping(None, 2, constraints=planes), 511, 2),
    "Surrogate, 2 objectives, constraints": Case(
        stepping(ep.Surrogate, 2, constraints=planes), 820, 2, (32, 128)
    ),
    "A round of tune with PBT": Case(tuning(ep.PBT), 48, 3, (64, 256), True),
    "A round of tune with Halving": Case(
        tuning(lambda n: ep.Halving(parallel=n)), 371, 3, (32, 128), True
    ),
}
# The others take several times as long to compile as all of these together.
QUICK = [name for name, case in CASES.items() if case.kernels <= 100]
QUICK += ["NSGA2, 2 objectives", "NSGA2, 3 objectives", "Default, 2 objectives", "Surrogate"]
