"""Times of one step, at sizes that fill the device

The floor is the objective with one pass over the population; for a model it is inference on the
same rows. The peer is evosax, if that can be imported, and for the default it is our own CMA-ES.
"""

import functools
import importlib.util
import time

import jax
import jax.numpy as jnp

import evojax_pop as ep
from bench.common import models, timing
from bench.gpu.cases import CASES as STEPS
from bench.gpu.cases import bowls
from bench.speed import evosax_grid as grid
from bench.speed import models as model_steps

COLUMNS = (
    *("Ours, ms", "Floor, ms", "Ours / floor", "Peer, ms", "Peer / ours"),
    *("Compiling ours, s", "The peer's, s"),
)
# (runs, population, dimension, generations), and (width, members, rows for each member)
SHAPES = [(1, 8192, 1024, 100), (4096, 64, 32, 100), (1, 262_144, 32, 20)]
MODELS = [(1024, 512, 16), (1024, 8192, 16), (4096, 4096, 16)]
_SMALL_MODEL = 16, 8, 2
_HAS_EVOSAX = importlib.util.find_spec("evosax") is not None


def _compiled(make):
    """The call that `make` compiles, and the seconds that this took."""
    started = time.perf_counter()
    call = make()[0]
    return call, time.perf_counter() - started


def _cells(ours, floor, peer, steps, is_small):
    calls, seconds = map(list, zip(_compiled(ours), _compiled(floor), strict=True))
    theirs, compiling = "", ""
    try:
        if peer is not None:
            call, compiling = _compiled(peer)
            jax.block_until_ready(call())
            calls.append(call)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        theirs = "out of memory"
    own, least, *other = (1e3 * t / steps for t in timing.race(calls, 0 if is_small else 1))
    beside = (other[0], other[0] / own) if other else (theirs, "")
    return own, least, own / least, *beside, seconds[0], compiling


def _of_runs(shape, ours, peer, is_small):
    """`ours` and `peer` make a run of a population, a dimension and a number of generations."""
    runs, *sizes = (min(shape[0], 2), 64, 4, 5) if is_small else shape
    maker = lambda side: side and (lambda: grid.prepare(side(*sizes), runs))
    return _cells(*map(maker, (ours, grid.floor_run, peer)), sizes[-1], is_small)


def _named(kind):
    return lambda size, dimension, generations: grid.our_run(kind(size), dimension, generations)


def _beside_evosax(name, shape):
    peer = functools.partial(grid.evosax_run, name) if _HAS_EVOSAX else None
    return functools.partial(_of_runs, shape, _named(grid.PAIRS[name][0]), peer)


def _default(size, dimension, generations):
    space, options = ep.Box(-5.0, 5.0, shape=dimension), {"generations": generations}
    return lambda key: ep.minimize(grid.rosenbrock, space, key=key, parallel=size, **options).x


def _nsga2(size, dimension, generations):
    space, fun = ep.Box(-5.0, 5.0, shape=dimension), functools.partial(bowls, objectives=2)
    return lambda key: ep.pareto(fun, space, ep.NSGA2(size), key=key, generations=generations).fun


def _tuning(name, members, is_small):
    """A step is a call of `train`, and the floor is as many of those under `vmap` and `scan`."""
    members = 4 if is_small else members
    run = STEPS[f"A round of tune with {name}"].made(members)[1]

    def alone(key):
        rates = jax.random.uniform(key, (members, 1))
        one_round = lambda w, _: (w - rates * (w - 1), jax.vmap(bowls)(w - 1))
        return jax.lax.scan(one_round, jnp.zeros((members, 30)), length=80)

    ours, floor = (functools.partial(grid.prepare, own, 1) for own in (run, alone))
    return _cells(ours, floor, None, 80 * members, is_small)


def _of_a_model(model, members, count, has_a_peer, is_small):
    weights, loss, rows = model
    ours = lambda: model_steps.ours(ep.LowRankES(members), weights, loss, rows(count))
    floor = lambda: model_steps.compiled(loss, weights, rows(members * count))
    peer = lambda: model_steps.evosax(members, weights, loss, rows(count))
    return _cells(ours, floor, peer if has_a_peer else None, 1, is_small)


def _dense(sizes, is_small):
    width, members, count = _SMALL_MODEL if is_small else sizes
    return _of_a_model(models.dense(width), members, count, _HAS_EVOSAX, is_small)


def _transformer(is_small):
    sizes = {"width": 768, "words": 20_000, "length": 32, "depth": 12}
    weights, loss, rows = models.transformer(16) if is_small else models.transformer(**sizes)
    weights = jax.tree.map(lambda leaf: leaf.astype(jnp.bfloat16), weights)
    return _of_a_model((weights, loss, rows), 8 if is_small else 64, 16, False, is_small)


def _sized(name, shape):
    return "{}: {:,} runs of {:,} members in {:,} variables".format(name, *shape)


_WIDE, _SEEDS = (1, 4096, 32, 200), SHAPES[1]
# Those with a target of their own come first, in case the time runs out.
CASES = {
    "LowRankES: 100 million bfloat16 weights, 64 members, 16 rows": _transformer,
    _sized("The default beside CMAES", _WIDE): functools.partial(
        _of_runs, _WIDE, _default, _named(ep.CMAES)
    ),
    _sized("NSGA2", _WIDE): functools.partial(_of_runs, _WIDE, _nsga2, None),
    **{
        _sized(name, shape): _beside_evosax(name, shape)
        for shape in SHAPES
        for name in (*grid.HEADLINE, "OpenES")
    },
    _sized("The default beside CMAES", _SEEDS): functools.partial(
        _of_runs, _SEEDS, _default, _named(ep.CMAES)
    ),
    "tune, a call of train: PBT of 256": functools.partial(_tuning, "PBT", 256),
    "tune, a call of train: Halving of 32": functools.partial(_tuning, "Halving", 32),
    **{
        "LowRankES: width {:,}, {:,} members, {} rows".format(*own): functools.partial(_dense, own)
        for own in MODELS
    },
}
